"""One measurement update of the extended Kalman filter, for m rows:

    y = h(demands, heads, theta) + offsets + v,    demand_j = base_j multiplier_g(j) + noise_j

S, M, H and G are the derivatives of h by the junctions' demands, the groups' multipliers, the heads
of tanks and reservoirs, and the links' parameters. The innovation e has the covariance

    C = R + S' D S + M' Q M + G' T G  +  M' P M + H' V H.

The first four terms, C0, are noise that is new at each step. P and V are what is known beforehand
of the multipliers and heads. With u = C^-1 e, an input of covariance X and derivative J moves by
X J u. Reference: Bar-Shalom, Li and Kirubarajan (2001), Estimation with Applications, chapter 10.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from streamd.core.plain import Floats, Mask
from streamd.core.timebase import HOUR_SECONDS, SECOND, Micros
from streamd.estimators.detection import measurement_test
from streamd.models.network.filter.instruments import Instruments
from streamd.models.network.filter.switches import Positions, Switches
from streamd.models.network.filter.zones import groups_of
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.inp.elements import Network, Pattern
from streamd.models.network.steady.solver import Guess, Loading, Solver

WEEK_HOURS = 168
GATE = 5.0
"""Standard deviations from what the other rows predict, beyond which a reading is left out."""
MOST_MULTIPLIER = 20.0
_MOST_GATED, _FEWEST_TO_GATE = 4, 4
_MOST_SAMPLES = 12
_ROUNDING = (1e-12, 1e-9, 1e-6)
_LINEAR_MULTIPLIER, _LINEAR_HEAD = 0.07, 0.2
"""A larger correction is followed by another solve."""

# Once glibc has freed a block this large it keeps smaller ones, and does not return them to the
# system. Without that, page faults on the temporary arrays take a quarter of each step.
np.empty(2**21)


@dataclass(frozen=True)
class Parameters:
    """How the network differs from its file."""

    theta: Floats
    """Each link has one parameter: see `steady.devices`."""
    nodes: Floats
    """The logarithm of a multiple of a junction's demand, or the rise of a reservoir's head."""
    offsets: Floats
    """A row's offset is its reading less the truth."""
    profile: Floats
    """(groups, hours of a week on the file's clock): a multiple of the demands."""


@dataclass(frozen=True)
class Noise:
    """Variances of what is new in each snapshot."""

    rows: Floats
    """R."""
    junction: Floats | float
    """A junction's demand varies by this, as a share of itself."""
    groups: Floats
    """The diagonal of Q."""
    flows: Floats | None = None
    """Each junction's outflow has this variance besides."""
    theta: Floats | None = None
    """The diagonal of T, for a network that was not calibrated."""
    town: float = 0.0
    """All groups share a multiplier of this variance. The filter of single steps adds it to P."""


@dataclass(frozen=True)
class OperatingPoint:
    """All that it takes to solve and linearise a snapshot again."""

    time: Micros
    count: int
    multipliers: Floats
    heads: Floats
    head_variance: Floats
    positions: Positions
    limits: Mapping[int, int]
    leaks: Mapping[int, float]
    metered: Mapping[int, float]
    """Demands that a meter reads."""
    row_variance: Floats
    """R. It is infinite for a row with no reading."""


class Observer:
    def __init__(self, plant: Plant, step: Micros) -> None:
        self.plant, self.step = plant, step
        self.solver, self.instruments = Solver(plant), Instruments(plant)
        self.switches = Switches(plant, self.instruments, self.solver.usual)
        self.group = groups_of(plant)
        self.groups = max(int(self.group.max()) + 1, 1)
        self.members = (self.group == np.arange(self.groups)[:, None]).astype(float)
        self.parameters = Parameters(
            np.zeros(len(plant.start)),
            np.zeros(len(self.group)),
            np.zeros(self.instruments.rows),
            np.ones((self.groups, WEEK_HOURS)),
        )
        self._patterns, self._bases = _by_pattern(plant.network)

    def seconds(self, time: Micros, count: int = 1) -> float:
        """Return the middle of some steps, on the file's clock."""
        return self.plant.schedule.stretch(time + (count - 1) * self.step // 2).first

    def hour(self, time: Micros, count: int = 1) -> int:
        return int(self.seconds(time, count) // HOUR_SECONDS % WEEK_HOURS)

    def expected(self, time: Micros, count: int) -> tuple[Floats, Floats]:
        """Return the mean demand of each node over some steps, and the head of each reservoir."""
        parameters, network = self.parameters, self.plant.network
        first, taken = self.seconds(time), min(count, _MOST_SAMPLES)
        steps = ((2 * k + 1) * count // (2 * taken) for k in range(taken))
        periods = [network.period(first + k * self.step / SECOND) for k in steps]
        factors = [sum(each[k % len(each)] for k in periods) / taken for each in self._patterns]
        nominal = self._bases @ np.array(factors)
        reservoirs = self.plant.reservoirs
        heads = nominal[reservoirs] + parameters.nodes[reservoirs]
        nominal[reservoirs] = 0.0
        shape = np.append(parameters.profile[:, self.hour(time, count)], 1.0)
        return nominal * np.exp(parameters.nodes) * shape[self.group], heads


def _by_pattern(network: Network) -> tuple[list[Pattern], Any]:
    """Return the patterns, and a matrix from their factors to the demands and reservoirs' heads."""
    patterns: dict[int, Pattern] = {}
    terms = []
    for index, node in enumerate(network.nodes):
        bases = [(demand.base, demand.pattern) for demand in node.demands]
        for base, pattern in (
            [(node.elevation, node.pattern)] if node.kind == "reservoir" else bases
        ):
            patterns[id(pattern)] = pattern
            terms.append((base, index, list(patterns).index(id(pattern))))
    values, rows, columns = np.reshape(terms, (-1, 3)).T
    shape = len(network.nodes), len(patterns)
    matrix = sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape=shape)
    return list(patterns.values()), matrix


class Linearised:
    """The model at an operating point. `base` is the demand that `Observer.expected` gives."""

    def __init__(
        self, observer: Observer, point: OperatingPoint, base: Floats, guess: Guess | None = None
    ) -> None:
        self.observer, self.point, self.base = observer, point, base.copy()
        self.base[list(point.metered)] = 0.0
        self.demand = self.base * np.append(point.multipliers, 1.0)[observer.group]
        outflow = np.zeros(len(base))
        for flows in (point.leaks, point.metered):
            outflow[list(flows)] += list(flows.values())
        theta = observer.parameters.theta
        loading = Loading(self.demand, outflow, point.heads, point.positions, point.limits, theta)
        self.solution = observer.solver.solve(loading, guess)
        if guess is not None and not self.solution.converged:
            self.solution = observer.solver.solve(loading)
        outputs = observer.instruments.outputs
        self.predicted = (
            outputs.of(self.solution.head, self.solution.flow) + observer.parameters.offsets
        )
        self.sensitivity = self.solution.tangent.adjoint(outputs)
        self.S, self.H = self.sensitivity.to_demand, self.sensitivity.to_heads
        self.M = (observer.members * self.base) @ self.S

    def demand_variance(self, noise: Noise) -> Floats:
        """Return the diagonal of D."""
        variance = noise.junction * self.demand**2
        return np.asarray(variance if noise.flows is None else variance + noise.flows)

    def model_noise(self, noise: Noise) -> Floats:
        """Return C0 - R."""
        root = self.S * np.sqrt(self.demand_variance(noise))[:, None]
        covariance = root.T @ root
        covariance += (self.M.T * noise.groups) @ self.M
        if noise.theta is not None:
            G = self.sensitivity.to_theta
            covariance += G.T @ (G * noise.theta[:, None])
        return np.asarray(covariance)


@dataclass(frozen=True)
class Prior:
    multipliers: Floats
    covariance: Floats
    """P."""
    heads: Floats
    noise: Noise


class Update:
    """The update at one operating point. Rows that are not used are zero in `inverse`."""

    def __init__(self, model: Linearised, prior: Prior, readings: Floats) -> None:
        self.model, self.prior, point = model, prior, model.point
        M, H = model.M, model.H
        self.used: Mask = np.isfinite(readings + point.row_variance) & model.sensitivity.is_defined
        moved = (point.multipliers - prior.multipliers) @ M + (point.heads - prior.heads) @ H
        self.innovation = np.where(self.used, readings - model.predicted + moved, 0.0)
        self.model_noise = model.model_noise(prior.noise)
        R = np.where(self.used, point.row_variance, model.observer.instruments.finest**2)
        self.C0 = self.model_noise + np.diag(R)
        self._C = self.C0 + M.T @ prior.covariance @ M + (H.T * point.head_variance) @ H
        self.inverse, self._log_determinant = _inverted(self._C, self.used)
        self.excess = np.zeros(len(R))
        """The score of each row that stood out at the gate, or zero."""

    @property
    def gated(self) -> Mask:
        return self.excess > 0

    def scores(self, shift: Floats | float = 0.0) -> Floats:
        """Return how many standard deviations each reading is from what the others predict."""
        return measurement_test(self.inverse, self.innovation - shift) * self.used

    def gate(self, shift: Floats | float, exempt: Mask | None) -> None:
        """Leave out the readings that stand out, the worst first. `shift` is their usual misfit."""
        for _ in range(min(_MOST_GATED, len(self.used))):
            scores = np.abs(self.scores(shift))
            worst = int(scores.argmax())
            if scores[worst] < GATE or self.used.sum() < _FEWEST_TO_GATE:
                return
            self.excess[worst] = scores[worst]
            if exempt is not None and exempt[worst]:
                return
            self.used[worst] = False
            self.inverse = _inverted(self._C, self.used)[0]

    @cached_property
    def u(self) -> Floats:
        return np.asarray(self.inverse @ self.innovation)

    @property
    def misfit(self) -> float:
        """The normalised innovation squared, with each row that was left out at the gate."""
        return float(self.innovation @ self.u + GATE**2 * (self.gated & ~self.used).sum())

    @property
    def cost(self) -> float:
        """Minus twice the log-likelihood, by which positions are compared."""
        return self.misfit + self._log_determinant

    @cached_property
    def multipliers(self) -> Floats:
        pull = self.model.M @ self.u
        moved = self.prior.covariance @ pull + self.prior.noise.groups * pull
        return np.asarray(self.prior.multipliers + moved)

    @cached_property
    def heads(self) -> Floats:
        return np.asarray(
            self.prior.heads + self.model.point.head_variance * (self.model.H @ self.u)
        )

    @property
    def residual(self) -> Floats:
        """C0 u: the innovation less what P and V explain. It is NaN in rows that are not used."""
        return np.where(self.used, self.C0 @ self.u, np.nan)

    def better_point(self) -> OperatingPoint | None:
        """Return where to linearise next, or None if this point was near enough."""
        point, weights = self.model.point, self.model.observer.members @ np.abs(self.model.base)
        multipliers = np.clip(self.multipliers, 0.0, MOST_MULTIPLIER)
        change = np.abs(multipliers - point.multipliers) / np.maximum(point.multipliers, 0.5)
        matters = weights > 0.01 * weights.sum()
        heads = point.heads + np.clip(self.heads - point.heads, -10.0, 10.0)
        if (change * matters).max() < _LINEAR_MULTIPLIER and np.abs(
            heads - point.heads
        ).max() < _LINEAR_HEAD:
            return None
        return replace(point, multipliers=multipliers, heads=heads)


def _inverted(C: Floats, used: Mask) -> tuple[Floats, float]:
    """Return the inverse of a covariance's used rows and columns, and its log determinant.

    The diagonal is raised until rounding no longer keeps the matrix from being positive definite.
    """
    both = np.outer(used, used)
    for share in _ROUNDING if used.any() else ():
        raised = np.where(both, C, 0.0) + np.diag(np.where(used, share * C.diagonal(), 1.0))
        root, failure = lapack.dpotrf(raised, lower=True, overwrite_a=True)
        if not failure:
            whitener = lapack.dtrtri(root, lower=True)[0] * used
            return whitener.T @ whitener, 2 * float(np.log(root.diagonal()).sum())
    return np.full_like(C, np.nan if used.any() else 0.0), 0.0
