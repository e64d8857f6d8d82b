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
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from streamd.core.plain import Floats, Indices
from streamd.core.timebase import Micros
from streamd.estimators.detection import log_bayes_factor
from streamd.estimators.robust import column_medians, mad_sigma
from streamd.models.network.calibration.history import SampledHistory
from streamd.models.network.calibration.laws import (
    Moment,
    learn_habits,
    learn_laws,
    learn_profile,
    unseen,
)
from streamd.models.network.calibration.noise import Innovation, large_customers, learn_noise
from streamd.models.network.calibration.unknowns import Unknowns
from streamd.models.network.filter.hourly import (
    HourlyFilter,
    HourlyNoise,
    steps_in_hour,
)
from streamd.models.network.filter.observer import Faults, Noise, Observer, Update
from streamd.models.network.filter.priors import SAMPLES, Errors, stated_noise
from streamd.models.network.filter.snapshots import Snapshot
from streamd.models.network.inp.variables import REGULATORS

Events = Callable[[Micros], Faults]
"""It gives the faults that are known to have been there at a time."""
_MOST_ROWS, _MOST_ENTRIES = 1100, 12_000_000
_JACOBIANS = 6
"""Of a class's hours, at most this many have their Jacobian taken."""
_MODEL_ERROR = 0.01
"""What no number of hours averages out has at least this variance, in an hour's noise."""
_GROSS = 6.0
"""An entry gets its wide prior at these log odds."""
_MOST_GROSS, _LONGEST_STEP = 12, 2.5


@dataclass(frozen=True)
class Sweep:
    """The filter's run over some snapshots. Each array has a row for each that could be solved."""

    snapshots: list[Snapshot]
    residuals: Floats
    """These are the readings less what the model and the other readings give, or NaN."""
    misses: Floats
    """These are the readings less the estimates."""
    moments: list[Moment]
    innovations: list[Innovation]


class Calibrator:
    def __init__(
        self, observer: Observer, history: SampledHistory, tick: Callable[[], None]
    ) -> None:
        self._observer, self._tick, instruments = observer, tick, observer.instruments
        self.unknowns = Unknowns(observer, history)
        self.events: Events = lambda _: Faults()
        spread = np.zeros(instruments.rows)
        spread[: instruments.gauged] = history.spread[: instruments.gauged]
        rows, boundaries = np.full(instruments.rows, 0.1**2), observer.boundaries
        self._stated = stated_noise(observer).inputs[observer.groups :]
        # Until the readings show otherwise, every boundary is taken to move.
        inputs = np.r_[np.full(observer.groups, 0.003), boundaries.scale**2]
        self.noise = HourlyNoise(Noise(rows, 0.02, inputs, np.zeros(len(observer.group))), spread)
        laws = boundaries.at_rest(np.ones(boundaries.count, bool))
        habits = learn_habits(observer, history.hours)
        observer.parameters = replace(observer.parameters, laws=laws, habits=habits)
        self._shift: Floats | float | None = None
        self._model_error, self._averaged = _MODEL_ERROR, 1.0
        self._system: tuple[Floats, Floats] | None = None

    def sweep(
        self, snapshots: Sequence[Snapshot], each: Callable[[int, Update], None] | None = None
    ) -> Sweep:
        hourly = HourlyFilter(self._observer, self.noise)
        solved, residuals, misses, moments, innovations = [], [], [], [], []
        for place, snapshot in enumerate(snapshots):
            self._tick()
            if (update := hourly.update(snapshot, self.events(snapshot.time), self._shift)) is None:
                continue
            solved.append(snapshot)
            misses.append(update.residual - update.model_noise @ update.u)
            left_out = update.u / np.where(update.used, update.inverse.diagonal(), 1.0)
            residuals.append(np.where(update.used, left_out, misses[-1]))
            moments.append(Moment.of(update))
            innovations.append(Innovation.of(update, self.noise.noise))
            if each:
                each(place, update)
        shape = -1, self._observer.instruments.rows
        return Sweep(
            solved, np.reshape(residuals, shape), np.reshape(misses, shape), moments, innovations
        )

    def begin(self, snapshots: Sequence[Snapshot]) -> Sweep:
        """Find how far the file is from the readings, by medians, which spikes do not move."""
        observer = self._observer
        for count in range(2):
            sweep = self.sweep(snapshots)
            if sweep.moments and not count:
                laws = unseen(observer.parameters.laws, sweep.moments)
                observer.parameters = replace(observer.parameters, laws=laws)
            self._shift = shift = column_medians(sweep.misses)
            spread = 1.5 * column_medians(np.abs(sweep.misses - shift)) + 0.2 * np.abs(shift)
            rows = np.where(spread > 0, spread**2, self.noise.noise.rows)
            inputs = np.clip(self.noise.noise.inputs, *self._limits())
            noise = replace(
                self.noise.noise, rows=rows + observer.instruments.finest**2, inputs=inputs
            )
            self.noise = replace(self.noise, noise=noise)
        return sweep

    def _limits(self) -> Floats:
        """Return the range of each input's variance. One that is not seen keeps what was stated."""
        observer = self._observer
        is_seen, scale = observer.parameters.laws.is_seen, observer.boundaries.scale
        limits = np.where(is_seen, np.outer([1e-6, 100], scale**2), self._stated + 1e-12)
        return np.hstack([np.outer([1e-6, 1.0], np.ones(observer.groups)), limits])

    def iterate(self, snapshots: Sequence[Snapshot], *, suspicious: bool) -> float:
        """Take one step, and return its length in prior sigmas.

        If `suspicious`, the priors follow the evidence first.
        """
        J, e, sweep = self._linearise(snapshots)
        if not sweep.snapshots:
            return 0.0
        unknowns, observer = self.unknowns, self._observer
        target = e + J @ unknowns.x
        if suspicious:
            self._widen(J, target)
        factor = self._factor(J)
        step = unknowns.sigma**2 * (J.T @ linalg.cho_solve((factor, True), target)) - unknowns.x
        self._system = J, factor
        is_log = [link.kind not in REGULATORS for link in observer.plant.network.links]
        logs = np.r_[step[unknowns.spans["theta"]][is_log], step[unknowns.spans["groups"]]]
        longest = np.abs(logs).max()
        unknowns.x += step * min(1.0, _LONGEST_STEP / max(longest, 1e-9))
        least = observer.instruments.finest**2 * 4 / min(steps_in_hour(observer), 4.0)
        noise = learn_noise(sweep.innovations, self.noise.noise, least, self._limits())
        self.noise, self._shift = replace(self.noise, noise=noise), 0.0
        observer.parameters = replace(
            unknowns.parameters(observer.parameters),
            profile=learn_profile(observer, sweep.moments),
            laws=learn_laws(observer, sweep.moments, noise.inputs[observer.groups :]),
        )
        return float(max(longest, np.abs(step / np.maximum(unknowns.sigma, 1e-9)).max()))

    def find_customers(self, snapshots: Sequence[Snapshot]) -> None:
        samples: list[tuple[Floats, Floats, Floats]] = []

        def keep(_: int, update: Update) -> None:
            samples.append((update.model.S.astype(np.float32), update.inverse, update.innovation))

        self.sweep(snapshots, keep)
        if samples:
            flows = large_customers(samples, self._observer.plant.junctions)
            noise = replace(self.noise.noise, flows=self.noise.noise.flows + flows)
            self.noise = replace(self.noise, noise=noise)

    def _factor(self, J: Floats) -> Floats:
        scaled = J * self.unknowns.sigma
        K = scaled @ scaled.T + np.eye(len(J))
        return np.asarray(linalg.cholesky(K, lower=True, check_finite=False))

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
        precision = (1 / weights[kept] + self._model_error) ** -0.5
        self._averaged = float(np.median(1 / weights[kept])) if kept.any() else 1.0
        return (
            J[kept] * (precision / taken[kept])[:, None],
            e[kept] * precision / weights[kept],
            sweep,
        )

    def _classes(self, snapshots: Sequence[Snapshot], count: int) -> Indices:
        """Split the snapshots again and again, along what differs most: a position, or a demand."""
        observer = self._observer
        demands = np.array(
            [observer.members @ observer.expected(s.time, s.count).demand for s in snapshots]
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

    def _widen(self, J: Floats, target: Floats) -> None:
        """Learn the usual priors, and then give the wide one to one entry after another."""
        unknowns = self.unknowns
        root = linalg.solve_triangular(self._factor(J), np.eye(len(J)), lower=True)
        whitened = root @ np.column_stack([J, target])
        X, y = whitened[:, :-1], whitened[:, -1]
        added = np.maximum(unknowns.wide**2 - unknowns.usual**2, 0.0)
        while True:
            g, N = y @ X, np.einsum("ij,ij->j", X, X)
            # Where the rest fits worse than it should, the scores are too large by as much.
            odds = log_bayes_factor(g / math.sqrt(max(float(y @ y) / len(y), 1.0)), N, added)
            odds = np.where(unknowns.is_gross, -np.inf, odds + unknowns.log_odds)
            leaks = unknowns.spans["outflows"]
            odds[leaks] = np.where(g[leaks] > 0, odds[leaks], -np.inf)
            if odds[best := int(odds.argmax())] < _GROSS or unknowns.is_gross.sum() >= _MOST_GROSS:
                break
            unknowns.is_gross[best] = True
            unknowns.rivals[best] = np.flatnonzero(odds > 0.8 * odds[best] - _GROSS).tolist()
            unit = X[:, best] / math.sqrt(N[best])
            shrink = 1 - (1 + added[best] * N[best]) ** -0.5
            whitened -= np.outer(unit, shrink * (unit @ whitened))
            root -= np.outer(unit, shrink * (unit @ root))
            if unknowns.where(best)[0] in ("theta", "outflows"):
                g, N = y @ X, np.einsum("ij,ij->j", X, X)
                break  # It is far from linear, so what it leaves shows only after a step.
        unknowns.learn_priors(g, N)
        ratio = float(((y @ root) ** 2).sum() / (root**2).sum())
        excess = ratio * (self._averaged + self._model_error) - self._averaged
        self._model_error = min(max(excess, _MODEL_ERROR), 1.0)

    def errors(self) -> Errors:
        """Return a sample of what the last step leaves unknown."""
        assert self._system is not None
        (J, factor) = self._system
        sigma = self.unknowns.sigma[:, None]
        rng = np.random.default_rng(1)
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
        scales = np.sqrt(hourly.noise.inputs / first.inputs)[:, None]
        innovations = [
            replace(
                each,
                row_scale=each.used.astype(float),
                junctions=each.junctions / steps_in_hour(observer),
                M=each.M * scales,
            )
            for each in sweep.innovations
        ]
        first, least = replace(first, rows=first.rows + 1e-9), 4 * observer.instruments.finest**2
        noise = learn_noise(innovations, first, least, self._limits())
        # The town's own noise is free in those innovations. It shows in its multiplier's jumps.
        town = np.array([each.town for each in sweep.moments])
        return replace(noise, town=mad_sigma(town - np.median(town)) ** 2 + 1e-4)
