"""The best estimate of every variable at one step, with its standard deviation.

The filter's state is the groups' multipliers and the slow part of the boundaries' unknowns. They
drift about their usual values x0 as a first-order Gauss-Markov process,

    x(k) = x0 + a (x(k-1) - x0) + w,    a = exp(-step / memory),

and may jump. `observer` gives the measurement update.
 As in the filter of `linear`, a correction factor
scales the model's noise up for as long as the innovations show it to be too small.

A sigma for thousands of variables comes from a fixed sample of errors. Each is drawn from the
prior, corrected by the filter's own gain, and carried through the hydraulics with one back-solve
(Burgers, van Leeuwen and Evensen 1998). It includes what a calibration leaves unknown.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack

from streamd.core.persistent import Persistent
from streamd.core.plain import Floats, Plain
from streamd.core.timebase import SECOND, WEEK_SECONDS
from streamd.estimators.kernels.compiling import kernel
from streamd.estimators.kernels.lanes import WIDTH, get, put
from streamd.models.base import Frame
from streamd.models.network.filter.observer import Faults, Noise, Observer, Update
from streamd.models.network.filter.priors import SAMPLES, Errors, stated_noise, stated_rows
from streamd.models.network.filter.snapshots import Averager, Snapshot
from streamd.models.network.filter.tracker import Beliefs, Tracker
from streamd.models.network.hydraulics.laws import REACH

_MEMORY = WEEK_SECONDS
_TOWN_DRIFT, _GROUP_DRIFT = 0.15, 0.08
_UNSEEN_MISTAKES = 1.2
"""Pipes that are shut and customers that no gauge shows give the flows' errors long tails. With
this factor on a fitted sigma, two sigma hold about 95% of them."""
_CORRECTION_GAIN, _MOST_CORRECTION = 0.1, 400.0


@dataclass(frozen=True)
class Known:
    """What diagnosis has found."""

    faults: Faults = field(default_factory=Faults)
    doubt: Floats | float = 0.0
    """The leaks' outflow at each node has this variance."""
    excluded: Collection[str] = ()


@dataclass(frozen=True)
class State:
    """Each array has the estimate in its first column and the sample of errors in the others."""

    head: Floats
    flow: Floats
    demand: Floats
    theta: Floats
    next_head: Floats
    expected: Floats
    """Each node's demand by its pattern alone."""
    inflation: float
    """A factor on the errors, for readings that fit far worse than they should."""
    rivals: list[tuple[float, Floats, Floats]]
    """The probability, heads and flows of the other positions that links may have."""
    gated: tuple[str, ...]
    local: float
    """The model leaves this variance unexplained at a typical gauge, and so at any junction."""


class NetworkFilter(Persistent):
    KEYS = "mean covariance correction"

    def __init__(self, observer: Observer, noise: Noise | None, errors: Errors | None) -> None:
        """With no fit, `noise` and `errors` are None, and the stated bounds give the noise."""
        self._observer, self._errors, self._is_fitted = observer, errors, noise is not None
        plant, groups = observer.plant, observer.groups
        stated, laws = stated_noise(observer), observer.parameters.laws
        self._noise = noise or stated
        self._tracker = Tracker(observer)
        self._averager = Averager(plant, observer.instruments, observer.switches, observer.step, 0)
        self._drift = _TOWN_DRIFT**2 * observer.town + np.diag(
            _GROUP_DRIFT**2 * observer.usual_inputs
        )
        if noise is None:
            self._drift *= min(1.0, stated.inputs[:groups].max() / _GROUP_DRIFT**2)
        self._drift[groups:, groups:] = np.diag(self._noise.inputs[groups:] * laws.is_seen)
        self._mean, self._covariance = observer.usual_inputs, self._drift.copy()
        self._correction = 1.0
        self._may_jump = np.r_[np.full(groups, noise is not None), np.ones(len(laws.spread), bool)]
        rows, inputs = observer.instruments.rows, len(self._mean)
        sizes = len(plant.elevation), inputs, len(observer.solver.sources), len(plant.start), rows
        rng = np.random.default_rng(0)
        self._draws = [_unit_draws(rng, size) for size in sizes]
        heads = noise.rows[observer.instruments.is_head] if noise else ()
        self._local = float(np.median(heads)) if len(heads) else 0.0

    @property
    def correction(self) -> float:
        return self._correction

    def step(self, frame: Frame, known: Known) -> State | None:
        """Return None if the hydraulics have no solution."""
        instruments = self._observer.instruments
        dry = instruments.dry(values := instruments.values(frame))
        values = instruments.without_nil(values)
        if known.excluded:
            values[[gauge.sensor in known.excluded for gauge in instruments.gauges]] = np.nan
        nothing = np.full(len(instruments.tanks), np.nan)
        closed = self._averager.add(frame.time, values)
        snapshot = closed[-1] if closed else Snapshot(frame.time, 1, values, nothing, nothing)
        a = math.exp(-(1 + frame.skipped) * self._observer.step / SECOND / _MEMORY)
        usual = self._observer.usual_inputs
        self._mean = usual + a * (self._mean - usual)
        self._covariance = a * a * self._covariance + (1 - a * a) * self._drift
        noise = self._corrected_noise(frame, snapshot, known)
        covariance = self._covariance + self._noise.town * self._observer.town
        beliefs = Beliefs(
            self._mean, covariance, noise, known.faults, None, 0.0, self._may_jump, True
        )
        update = self._tracker.update(snapshot, beliefs)
        if not update.model.solution.converged or not np.isfinite(update.u).all():
            return None
        state = self._state(update)
        if dry.any():
            state.head[dry] = np.nan
        else:
            self._learn(update)
        return state

    def _corrected_noise(self, frame: Frame, snapshot: Snapshot, known: Known) -> Noise:
        noise, scale = self._noise, self._correction
        rows = noise.rows
        if not self._is_fitted:
            rows = stated_rows(self._observer, self._observer.instruments.stated(frame), snapshot)
        theta = None if noise.theta is None else scale * noise.theta
        inputs = noise.inputs * np.where(self._observer.usual_inputs, scale, 1.0)
        flows = noise.flows + known.doubt
        return Noise(rows, scale * noise.junction, inputs, flows, theta)

    def _learn(self, update: Update) -> None:
        """x += P M u, and P -= P M C^-1 M' P. With B = C0 - R, u' B u should average tr(C^-1 B)."""
        observer, groups = self._observer, self._observer.groups
        # A boundary stays where it has jumped to, and a demand does not.
        P = self._covariance.copy()
        jumps = update.P - self._covariance - self._noise.town * observer.town
        P[groups:, groups:] += np.diag(np.maximum(jumps.diagonal()[groups:], 0.0))
        PM = P @ update.model.M
        self._mean = self._mean + PM @ update.u
        self._mean[:groups] = np.clip(self._mean[:groups], 0.0, 10.0)
        lessened = P - PM @ update.inverse @ PM.T
        self._covariance = (lessened + lessened.T) / 2
        B = update.model_noise
        if (expected := float((update.inverse * B).sum())) > 0.05:
            ratio = min(float(update.u @ B @ update.u) / expected, 10.0)
            ratio = max(ratio, float(update.gated.sum()))
            corrected = self._correction * (1 + _CORRECTION_GAIN * (ratio - 1))
            self._correction = min(max(corrected, 1.0), _MOST_CORRECTION)

    def _state(self, update: Update) -> State:
        model, noise, observer = update.model, update.prior.noise, self._observer
        plant, point, solution = observer.plant, model.point, model.solution
        at_nodes, at_inputs, at_sources, at_links, at_rows = self._draws
        D, V = model.demand_variance(noise), point.head_variance[:, None]
        P, groups = update.P + np.diag(noise.inputs), observer.groups
        inputs = lapack.dpotrf(P + 1e-12 * np.eye(len(P)), lower=True)[0] @ at_inputs
        inputs[:, 0] = update.prior.inputs - point.inputs
        demand, heads = np.sqrt(D)[:, None] * at_nodes, np.sqrt(V) * at_sources
        heads[:, 0] = update.prior.heads - point.heads
        rows = np.sqrt(np.where(update.used, point.row_variance, 0.0))[:, None] * at_rows
        if errors := self._errors:
            theta = errors.theta.copy()
            _add_rows(demand, model.demand, errors.nodes)
            demand += errors.outflows
            heads[len(plant.tanks) :] += errors.nodes[plant.reservoirs]
            rows += errors.offsets + model.true[:, None] * errors.gains
        else:
            assert noise.theta is not None
            theta = np.sqrt(noise.theta)[:, None] * at_links
        rows += model.sensitivity.along(demand, heads, theta) + model.M.T @ inputs
        w = -update.inverse @ rows
        w[:, 0] = update.u
        _add_rows(demand, D, model.S @ w)
        inputs += P @ (model.M @ w)
        _add_rows(demand, model.base * (observer.group >= 0), inputs.take(observer.group, 0))
        heads += V * (model.H @ w)
        if noise.theta is not None:
            theta += noise.theta[:, None] * (model.sensitivity.to_theta @ w)
        moves = inputs[groups:] + observer.coupling() @ inputs[:groups]
        observer.boundaries.add(moves, model.by_theta, theta, heads)
        head, flow = solution.tangent.forward(demand, heads, theta)
        head[:, 0] += solution.head
        flow[:, 0] += solution.flow
        flow[:, 1:] *= _UNSEEN_MISTAKES if self._is_fitted else 1.0
        for shut in np.flatnonzero(solution.flow == 0).tolist():
            flow[shut, np.abs(flow[shut]) <= 1e-5] = 0.0
        for valve in point.two_way:
            flow[valve, 0] = max(flow[valve, 0], 0.0)
        theta[:, 0] += model.theta
        head[np.flatnonzero(solution.head < plant.elevation.min() - REACH)] = np.nan
        demand[:, 0] += solution.delivered + observer.parameters.outflows
        demand[list(point.metered), 0] += list(point.metered.values())
        rows_used = update.used.sum()
        gauges = observer.instruments.gauges
        left_out = np.flatnonzero(update.gated[: observer.instruments.gauged])
        return State(
            head,
            flow,
            demand,
            theta,
            self._next_heads(head[plant.tanks], flow),
            model.base,
            math.sqrt(max(1.0, update.innovation @ update.u / (4 + 2 * rows_used))),
            [
                (chance, r.model.solution.head, r.model.solution.flow)
                for chance, r in self._tracker.rivals
            ],
            tuple(gauges[row].sensor for row in left_out),
            self._local,
        )

    def _next_heads(self, heads: Floats, flow: Floats) -> Floats:
        """Each tank goes on at its inflow, which may change by a third within the step."""
        inflow, seconds = self._tracker.inflows(flow), self._observer.step / SECOND
        rise = self._tracker.rise(heads[:, 0], np.ones(len(heads)), seconds)[:, None] * inflow
        later = heads + rise + rise[:, :1] / 3 * self._draws[0][: len(heads), :]
        later[:, 0] = np.clip(later[:, 0], *self._observer.plant.tank_limits)
        return np.asarray(later)

    def save(self) -> Plain:
        return super().save() | {"tracker": self._tracker.save(), "averager": self._averager.save()}

    def restore(self, state: Plain) -> None:
        super().restore(state)
        # The second release had no boundaries in the state, and joined groups across shut links.
        usual, known = self._observer.usual_inputs, len(self._mean)
        if known != len(usual):
            mean, covariance = usual.copy(), self._drift.copy()
            if known == self._observer.groups:
                mean[:known], covariance[:known, :known] = self._mean, self._covariance
            self._mean, self._covariance = mean, covariance
        self._tracker.restore(state["tracker"])
        self._averager.restore(state["averager"])


def _unit_draws(rng: np.random.Generator, count: int) -> Floats:
    """Return rows with a mean square of one, after a first column of zeros."""
    draws = rng.standard_normal((count, SAMPLES))
    draws /= np.sqrt((draws**2).mean(axis=1, keepdims=True))
    return np.hstack([np.zeros((count, 1)), draws])


@kernel
def _add_rows(total: Floats, factors: Floats, rows: Floats) -> None:
    width = total.shape[1] // WIDTH
    for row in range(len(factors)):
        for k in range(row * width, (row + 1) * width):
            put(total, k, get(total, k) + factors[row] * get(rows, k))
