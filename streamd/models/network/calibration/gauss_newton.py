"""Calibration by Gauss-Newton steps, with a Gaussian prior and robust weights.

Each hour's innovation e and its Jacobian J are whitened by the filter's own covariance, which
allows for that hour's demands. Hours in like conditions are then averaged, so a few thousand rows
hold weeks of data. With the prior covariance P and K = J P J' + I, a step is

    x <- P J' K^-1 (e + J x).

An entry with the score g = J' K^-1 (e + J x) and information N = J' K^-1 J is grossly wrong if a
wide prior on it has a high likelihood ratio. Errors are sampled from the posterior by fitting
draws from the prior (Oliver, He and Reynolds 1996, randomised maximum likelihood).
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from streamd.core.plain import Floats, Indices
from streamd.core.timebase import Micros
from streamd.estimators.detection import log_bayes_factor
from streamd.estimators.robust import column_medians
from streamd.models.network.calibration.history import SampledHistory
from streamd.models.network.calibration.noise import Innovation, learn_noise
from streamd.models.network.calibration.unknowns import Unknowns
from streamd.models.network.filter.hourly import (
    HourlyFilter,
    HourlyNoise,
    steps_in_hour,
    town_multiplier,
)
from streamd.models.network.filter.observer import WEEK_HOURS, Noise, Observer, Update
from streamd.models.network.filter.priors import SAMPLES, Errors
from streamd.models.network.filter.snapshots import Snapshot

Events = Callable[[Micros], tuple[Mapping[int, float], Floats | float]]
"""Gives the leaks and biases that are known to have been there at a time."""
_MOST_ROWS, _MOST_ENTRIES = 1100, 12_000_000
_JACOBIANS = 6
"""Of a class's hours, at most this many have their Jacobian taken."""
_MODEL_ERROR = 0.01
"""The variance, in an hour's noise, of what no number of hours averages out."""
_GROSS = 6.0
"""The log odds at which an entry gets its wide prior."""
_MOST_GROSS, _LONGEST_STEP = 12, 2.5
_PROFILE_PRIOR = 1.0
"""Hours of data that the file's own patterns count for."""


@dataclass(frozen=True)
class Sweep:
    """The filter's run over some snapshots. Each array has a row for each that could be solved."""

    snapshots: list[Snapshot]
    residuals: Floats
    """NaN where there was no reading. The rows that were gated are here too."""
    multipliers: Floats
    """The town's multiplier comes first, and then each group's."""
    innovations: list[Innovation]


class Calibrator:
    def __init__(
        self, observer: Observer, history: SampledHistory, tick: Callable[[], None]
    ) -> None:
        self._observer, self._tick, instruments = observer, tick, observer.instruments
        self.unknowns = Unknowns(observer, history.stated)
        self.events: Events = lambda _: ({}, 0.0)
        spread = np.zeros(instruments.rows)
        spread[: instruments.gauged] = history.spread[: instruments.gauged]
        rows = np.where(instruments.is_head, 0.1, 1.0) ** 2
        self.noise = HourlyNoise(Noise(rows, 0.02, np.full(observer.groups, 0.003)), spread)
        self._shift: Floats | float | None = None
        self._system: tuple[Floats, Floats] | None = None

    def sweep(
        self, snapshots: Sequence[Snapshot], each: Callable[[int, Update], None] | None = None
    ) -> Sweep:
        hourly, old = HourlyFilter(self._observer, self.noise), self.unknowns.old_leaks()
        solved, residuals, multipliers, innovations = [], [], [], []
        for place, snapshot in enumerate(snapshots):
            leaks, biases = self.events(snapshot.time)
            leaks = {node: old.get(node, 0.0) + leaks.get(node, 0.0) for node in (*old, *leaks)}
            self._tick()
            if (update := hourly.update(snapshot, leaks, biases, self._shift)) is None:
                continue
            solved.append(snapshot)
            explained = (update.multipliers - update.prior.multipliers) @ update.model.M
            gated = np.where(update.gated, update.innovation - explained, np.nan)
            residuals.append(np.where(update.used, update.residual, gated))
            multipliers.append([town_multiplier(update), *update.multipliers])
            innovations.append(Innovation.of(update, self.noise.noise))
            if each:
                each(place, update)
        rows = self._observer.instruments.rows
        return Sweep(solved, np.reshape(residuals, (-1, rows)), np.array(multipliers), innovations)

    def begin(self, snapshots: Sequence[Snapshot]) -> Sweep:
        """Find how far the file is from the readings, by medians, which spikes do not move."""
        for _ in range(2):
            sweep = self.sweep(snapshots)
            self._shift = shift = column_medians(sweep.residuals)
            spread = 1.5 * column_medians(np.abs(sweep.residuals - shift)) + 0.2 * np.abs(shift)
            rows = (
                np.where(spread > 0, spread**2, self.noise.noise.rows)
                + self._observer.instruments.finest**2
            )
            self.noise = replace(self.noise, noise=replace(self.noise.noise, rows=rows))
        return sweep

    def iterate(self, snapshots: Sequence[Snapshot], *, suspicious: bool) -> float:
        """Take one step, and return its length in prior sigmas of the gross entries.

        If `suspicious`, entries that are grossly wrong get their wide prior first.
        """
        J, e, sweep = self._linearise(snapshots)
        if not sweep.snapshots:
            return 0.0
        unknowns = self.unknowns
        target, scaled = e + J @ unknowns.x, J * unknowns.sigma
        K = scaled @ scaled.T + np.eye(len(e))
        if suspicious:
            self._widen(J, K, target)
        factor = linalg.cholesky(K, lower=True, check_finite=False)
        step = unknowns.sigma**2 * (J.T @ linalg.cho_solve((factor, True), target)) - unknowns.x
        self._system, links = (J, factor), unknowns.spans["theta"]
        is_log = np.array(
            [
                link.kind in ("pipe", "pump", "tcv", "gpv", "pcv")
                for link in self._observer.plant.network.links
            ]
        )
        longest = max(
            np.abs(step[links] * is_log).max(), np.abs(step[unknowns.spans["groups"]]).max()
        )
        unknowns.x += step * min(1.0, _LONGEST_STEP / max(longest, 1e-9))
        parameters = unknowns.parameters(self._observer.parameters)
        self._observer.parameters = replace(parameters, profile=self._profile(sweep))
        least = self._observer.instruments.finest**2 * 4 / min(steps_in_hour(self._observer), 4.0)
        self.noise = replace(
            self.noise, noise=learn_noise(sweep.innovations, self.noise.noise, least)
        )
        self._shift = 0.0
        return float(max(longest, np.abs(step / np.maximum(unknowns.sigma, 1e-9)).max()))

    def _linearise(self, snapshots: Sequence[Snapshot]) -> tuple[Floats, Floats, Sweep]:
        rows, entries = self._observer.instruments.rows, len(self.unknowns.x)
        count = max(min(_MOST_ROWS, _MOST_ENTRIES // entries) // rows, 4)
        classes = self._classes(snapshots, min(count, len(snapshots)))
        J = np.zeros((classes.max() + 1, rows, entries), dtype=np.float32)
        e, weights, taken = np.zeros((3, len(J), rows))
        seen, strides = np.zeros(len(J), dtype=int), np.bincount(classes) // _JACOBIANS + 1
        typical = [float(rows)]

        def add(place: int, update: Update) -> None:
            k, used = classes[place], update.used
            W = np.zeros((rows, rows))
            inverse = update.inverse[np.ix_(used, used)]
            scale = np.sqrt(inverse.diagonal())
            # The symmetric root changes smoothly with the conditions, so its rows can be averaged.
            sizes, axes = np.linalg.eigh(inverse / np.outer(scale, scale))
            W[np.ix_(used, used)] = (axes * np.sqrt(np.maximum(sizes, 0.0))) @ axes.T * scale
            typical[0] *= 1.1 if update.misfit > typical[0] else 1 / 1.1
            weight = min(1.0, 3 * max(typical[0], rows) / max(update.misfit, 1e-9)) * used
            e[k] += weight * (W @ update.innovation)
            weights[k] += weight
            if seen[k] % strides[k] == 0 or (used & (taken[k] == 0)).any():
                J[k] += (weight[:, None] * W).astype(np.float32) @ self.unknowns.jacobian(
                    update.model
                ).T
                taken[k] += weight
            seen[k] += 1

        sweep = self.sweep(snapshots, add)
        kept = (weights > 0) & (taken > 0)
        precision = (1 / weights[kept] + _MODEL_ERROR) ** -0.5
        return (
            J[kept] * (precision / taken[kept])[:, None],
            e[kept] * precision / weights[kept],
            sweep,
        )

    def _classes(self, snapshots: Sequence[Snapshot], count: int) -> Indices:
        """Split the snapshots again and again, along what differs most: a position, or a demand."""
        observer = self._observer
        demands = np.array(
            [observer.members @ observer.expected(s.time, s.count)[0] for s in snapshots]
        )
        positions = [[bool(each) for each in observer.switches.shown(s.values)] for s in snapshots]
        features = np.hstack(
            [demands / np.maximum(np.abs(demands).mean(axis=0), 1e-9), 3.0 * np.array(positions)]
        )
        features[:, : observer.groups] *= np.sqrt(
            demands.mean(axis=0).clip(0) / max(demands.mean(axis=0).max(), 1e-9)
        )
        features = np.column_stack([features, np.linspace(0.0, 0.01, len(snapshots))])
        parts = [np.arange(len(snapshots))]
        spreads = [features.var(axis=0)]
        while len(parts) < count:
            k = int(
                np.argmax(
                    [
                        each.max() * math.sqrt(len(part))
                        for each, part in zip(spreads, parts, strict=True)
                    ]
                )
            )
            values = features[parts[k], spreads.pop(k).argmax()]
            part, low = parts.pop(k), values <= values.mean()
            parts += [part[low], part[~low]]
            spreads += [features[each].var(axis=0) for each in parts[-2:]]
        classes = np.zeros(len(snapshots), dtype=int)
        for k, part in enumerate(parts):
            classes[part] = k
        return classes

    def _widen(self, J: Floats, K: Floats, target: Floats) -> None:
        """Give the wide prior to one entry after another, and add each to K."""
        unknowns = self.unknowns
        root = linalg.cholesky(K, lower=True, check_finite=False)
        whitened = linalg.solve_triangular(
            root, np.column_stack([J, target]), lower=True, check_finite=False
        )
        X, y = whitened[:, :-1], whitened[:, -1]
        added = np.maximum(unknowns.wide**2 - unknowns.usual**2, 0.0)
        while unknowns.is_gross.sum() < _MOST_GROSS:
            g, N = y @ X, np.einsum("ij,ij->j", X, X)
            odds = log_bayes_factor(g, N, added) + unknowns.log_odds
            odds[unknowns.is_gross] = -np.inf
            leaks = unknowns.spans["outflows"]
            odds[leaks] = np.where(g[leaks] > 0, odds[leaks], -np.inf)
            if odds[best := int(odds.argmax())] < _GROSS:
                return
            unknowns.is_gross[best] = True
            K += added[best] * np.outer(J[:, best], J[:, best])
            if unknowns.where(best)[0] in ("theta", "outflows"):
                return  # It is far from linear, so what it leaves shows only after a step.
            unit = X[:, best] / math.sqrt(N[best])
            whitened -= np.outer(
                unit, (1 - (1 + added[best] * N[best]) ** -0.5) * (unit @ whitened)
            )

    def _profile(self, sweep: Sweep) -> Floats:
        """Learn the town's demand by hour of the week, and each group's by hour of the day."""
        observer, profile = self._observer, self._observer.parameters.profile
        hours = np.array([observer.hour(each.time, each.count) for each in sweep.snapshots])
        weights = np.array([each.count for each in sweep.snapshots]) / steps_in_hour(observer)
        found = np.clip(sweep.multipliers, 0.05, 20.0)

        def by_hour(ratios: Floats, period: int, prior: float) -> Floats:
            totals = np.bincount(hours % period, weights * (ratios - 1), period)
            shape = 1 + totals / (np.bincount(hours % period, weights, period) + prior)
            return np.tile(shape, WEEK_HOURS // period)

        town = np.median(found[:, 0]) * by_hour(
            found[:, 0] / np.median(found[:, 0]), 24, _PROFILE_PRIOR
        )
        town *= by_hour(found[:, 0] / town[hours], WEEK_HOURS, 8 * _PROFILE_PRIOR)
        shares = np.array(
            [by_hour(each / found[:, 0], 24, 4 * _PROFILE_PRIOR) for each in found.T[1:]]
        )
        return np.asarray(
            np.clip(profile * town * shares / shares.mean(axis=1, keepdims=True), 1e-3, 1e3)
        )

    def errors(self) -> Errors:
        """Return a sample of what the last step leaves unknown."""
        assert self._system is not None
        (J, factor), sigma, rng = (
            self._system,
            self.unknowns.sigma[:, None],
            np.random.default_rng(1),
        )
        draws = sigma * rng.standard_normal((len(sigma), SAMPLES))
        seen = J @ draws + rng.standard_normal((len(J), SAMPLES))
        return self.unknowns.errors(
            draws - sigma**2 * (J.T @ linalg.cho_solve((factor, True), seen))
        )

    def step_noise(self, steps: Sequence[Snapshot]) -> Noise:
        """Return the noise of single steps."""
        observer, hourly = self._observer, self.noise
        sweep = self.sweep(steps)
        first = hourly.of(observer, 1, np.ones(observer.instruments.rows))
        if not sweep.snapshots:
            return first
        innovations = [
            replace(each, row_scale=each.used.astype(float), scale=1.0)
            for each in sweep.innovations
        ]
        noise = learn_noise(
            innovations, replace(first, rows=first.rows + 1e-9), 4 * observer.instruments.finest**2
        )
        # The town's own noise is free in those innovations. It shows in its multiplier's jumps.
        jumps = np.abs(sweep.multipliers[:, 0] - np.median(sweep.multipliers[:, 0]))
        return replace(noise, town=float(1.5 * np.median(jumps)) ** 2 + 1e-4)
