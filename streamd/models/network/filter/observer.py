"""One measurement update of the extended Kalman filter, for m rows:

    y = (1 + gains) h(demands, boundaries, heads, theta) + offsets + v,
    demand_j = base_j multiplier_g(j) + noise_j.

The inputs are the groups' multipliers, followed by the unknowns u of `boundaries`. S, M, H and G
are the derivatives of h by the junctions' demands, the inputs, the heads of tanks and reservoirs,
and the links' parameters. The innovation e has the covariance

    C = R + S' D S + M' Q M + G' T G  +  M' P M + H' V H.

The first four terms, C0, are noise that is new at each step. P and V are what is known beforehand
of the inputs and heads. With u = C^-1 e, whatever has the covariance X and the derivative J moves
by X J u. Reference: Bar-Shalom, Li and Kirubarajan (2001), Estimation with Applications, ch. 10.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from streamd.core.plain import Floats, Mask
from streamd.core.timebase import HOUR_SECONDS, SECOND, Micros
from streamd.estimators.detection import measurement_test
from streamd.models.network.filter.boundaries import Boundaries, Laws
from streamd.models.network.filter.instruments import Instruments
from streamd.models.network.filter.switches import Positions, Switches
from streamd.models.network.filter.zones import always_shut, groups_of, mean_demands
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.inp.elements import Network, Pattern
from streamd.models.network.steady.solver import Guess, Loading, Solver
from streamd.models.network.steady.tangent import Sensitivity

WEEK_HOURS = 168
GATE = 5.0
"""A reading so many standard deviations from what the other rows predict is left out."""
MOST_MULTIPLIER = 20.0
_JUMP, _AS_GOOD = 4.0, 0.9
"""An input has jumped if its score is this large, and this share of that of any one reading."""
_FURTHEST = 30.0
"""No input jumps by more than this many of its usual moves."""
_MOST_GATED, _FEWEST_TO_GATE = 4, 4
_MOST_SAMPLES = 12
_ROUNDING = (1e-12, 1e-9, 1e-6)
_LINEAR_MULTIPLIER, _LINEAR_HEAD, _LINEAR_LOSS = 0.07, 0.2, 0.004
"""Another solve follows a larger correction, or one that bends some pipe's loss by more."""

# Once glibc has freed a block this large it keeps smaller ones, and does not return them to the
# system. Without that, page faults on the temporary arrays take a quarter of each step.
np.empty(2**21)


@dataclass(frozen=True)
class Habit:
    """What the gauge of a source, a setting, a speed or a demand read in the history."""

    by_hour: Floats
    variance: float


@dataclass(frozen=True)
class Parameters:
    """How the network differs from its file."""

    theta: Floats
    """Each link has one parameter: see `steady.devices`."""
    nodes: Floats
    """A junction has the logarithm of a multiple of its demand, and a reservoir a rise."""
    outflows: Floats
    """Each node loses this all the time, in background leakage or an old leak."""
    offsets: Floats
    gains: Floats
    """With `offsets`, these give each row's reading less the truth."""
    profile: Floats
    """Each group has a multiple of its demands for each hour of the week, on the file's clock."""
    laws: Laws
    habits: Mapping[int, Habit] = field(default_factory=dict)
    """These stand in for the gauges that fall silent."""


@dataclass(frozen=True)
class Faults:
    """What diagnosis has put into the model."""

    leaks: Mapping[int, float] = field(default_factory=dict)
    biases: Mapping[int, float] = field(default_factory=dict)
    links: Mapping[int, float] = field(default_factory=dict)
    """These are changes of theta."""
    heads: Mapping[int, float] = field(default_factory=dict)
    """These are changes of reservoirs' heads, by their places among the solver's sources."""


@dataclass(frozen=True)
class Noise:
    """Variances of what is new in each snapshot."""

    rows: Floats
    """R."""
    junction: Floats | float
    """A junction's demand varies by this, as a share of itself."""
    inputs: Floats
    """This is the diagonal of Q."""
    flows: Floats
    """Each junction's outflow has this variance besides, as a large customer's does."""
    theta: Floats | None = None
    """This is the diagonal of T, for a network that was not calibrated."""
    town: float = 0.0
    """All groups share a multiplier of this variance. The filter of single steps adds it to P."""


@dataclass(frozen=True)
class OperatingPoint:
    """All that it takes to solve and linearise a snapshot again."""

    time: Micros
    count: int
    inputs: Floats
    heads: Floats
    head_variance: Floats
    positions: Positions
    limits: Mapping[int, int]
    two_way: frozenset[int]
    faults: Faults
    metered: Mapping[int, float]
    """A meter reads these demands."""
    row_variance: Floats
    """This is R. It is infinite for a row with no reading."""


class Observer:
    def __init__(self, plant: Plant, step: Micros) -> None:
        self.plant, self.step = plant, step
        self.solver, self.instruments = Solver(plant), Instruments(plant)
        self.switches = Switches(plant, self.instruments, self.solver.usual)
        self.group = groups_of(plant, always_shut(plant))
        self.groups = max(int(self.group.max()) + 1, 1)
        self.members = (self.group == np.arange(self.groups)[:, None]).astype(float)
        self.boundaries = Boundaries(plant, self.members, mean_demands(plant))
        self.usual_inputs = np.r_[np.ones(self.groups), np.zeros(self.boundaries.count)]
        self.scale = np.r_[np.full(self.groups, 0.3), self.boundaries.scale]
        """This is a usual move of each input."""
        self.town = np.outer(self.usual_inputs, self.usual_inputs)
        """This is P for a multiplier of unit variance that all groups share."""
        self.parameters = Parameters(
            np.zeros(len(plant.start)),
            np.zeros(len(self.group)),
            np.zeros(len(self.group)),
            np.zeros(self.instruments.rows),
            np.zeros(self.instruments.rows),
            np.ones((self.groups, WEEK_HOURS)),
            self.boundaries.at_rest(),
        )
        self._patterns, self._bases = _by_pattern(plant.network)

    def seconds(self, time: Micros, count: int = 1) -> float:
        """Return the middle of some steps, on the file's clock."""
        return self.plant.schedule.stretch(time + (count - 1) * self.step // 2).first

    def hour(self, time: Micros, count: int = 1) -> int:
        return int(self.seconds(time, count) // HOUR_SECONDS % WEEK_HOURS)

    def expected(self, time: Micros, count: int) -> "Expected":
        """Return the means that the fitted network has over some steps."""
        parameters, network = self.parameters, self.plant.network
        first, taken, hour = self.seconds(time), min(count, _MOST_SAMPLES), self.hour(time, count)
        steps = ((2 * k + 1) * count // (2 * taken) for k in range(taken))
        periods = [network.period(first + k * self.step / SECOND) for k in steps]
        factors = [sum(each[k % len(each)] for k in periods) / taken for each in self._patterns]
        nominal = self._bases @ np.array(factors)
        reservoirs = self.plant.reservoirs
        heads = nominal[reservoirs] + parameters.nodes[reservoirs]
        nominal[reservoirs] = 0.0
        shape = np.append(parameters.profile[:, hour], 1.0)
        return Expected(nominal * np.exp(parameters.nodes) * shape[self.group], heads, hour % 24)

    def coupling(self) -> Floats:
        """Return the derivatives of the boundaries' departures by the groups' multipliers."""
        return self.parameters.laws.by_demand[:, None] * self.boundaries.shares

    def departures(self, inputs: Floats, hour: int) -> Floats:
        by_demand = self.coupling() @ (inputs[: self.groups] - 1)
        return np.asarray(self.parameters.laws.by_hour[:, hour] + by_demand + inputs[self.groups :])


@dataclass(frozen=True)
class Expected:
    demand: Floats
    reservoirs: Floats
    hour: int
    """This is the hour of the day."""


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
    """The model at an operating point."""

    def __init__(
        self,
        observer: Observer,
        point: OperatingPoint,
        expected: Expected,
        guess: Guess | None = None,
    ) -> None:
        self.observer, self.point, self.expected = observer, point, expected
        parameters, boundaries, faults = observer.parameters, observer.boundaries, point.faults
        self.base = expected.demand.copy()
        self.base[list(point.metered)] = 0.0
        self.demand = self.base * np.append(point.inputs[: observer.groups], 1.0)[observer.group]
        outflow = parameters.outflows.copy()
        heads = point.heads.copy()
        theta = parameters.theta.copy()
        offsets, links = parameters.offsets.copy(), boundaries.links
        changes = faults.leaks, point.metered, faults.links, faults.heads, faults.biases
        for array, amounts in zip((outflow, outflow, theta, heads, offsets), changes, strict=True):
            if amounts:
                array[list(amounts)] += list(amounts.values())
        departures, is_loss = observer.departures(point.inputs, expected.hour), boundaries.is_loss
        theta[links] += np.where(is_loss, 0.0, departures[: len(links)])
        heads[boundaries.sources] += departures[len(links) :]
        losses = dict(zip(links[is_loss].tolist(), departures[: len(links)][is_loss], strict=True))
        loading = Loading(
            self.demand, outflow, heads, point.positions, point.limits, theta, losses, point.two_way
        )
        self.theta, self.solution = theta, observer.solver.solve(loading, guess)
        if guess is not None and not self.solution.converged:
            self.solution = observer.solver.solve(loading)
        self.true = observer.instruments.outputs.of(self.solution.head, self.solution.flow)
        self.predicted = (1 + parameters.gains) * self.true + offsets

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return self.solution.tangent.adjoint(self.observer.instruments.outputs)

    @property
    def S(self) -> Floats:
        return self.sensitivity.to_demand

    @property
    def H(self) -> Floats:
        return self.sensitivity.to_heads

    @cached_property
    def M(self) -> Floats:
        observer, boundaries = self.observer, self.observer.boundaries
        of_links, by_theta = self.sensitivity.to_links(boundaries.links), self.by_theta
        per_theta = np.where(boundaries.is_loss, by_theta[boundaries.links], 1.0)
        of_links /= np.where(per_theta == 0, 1.0, per_theta)[:, None]
        B = np.vstack([of_links, self.H[boundaries.sources]])
        return np.vstack([(observer.members * self.base) @ self.S + observer.coupling().T @ B, B])

    @property
    def by_theta(self) -> Floats:
        return self.solution.tangent.by_theta

    def demand_variance(self, noise: Noise) -> Floats:
        """Return the diagonal of D."""
        return np.asarray(noise.junction * self.demand**2 + noise.flows)

    def model_noise(self, noise: Noise) -> Floats:
        """Return C0 - R."""
        root = self.S * np.sqrt(self.demand_variance(noise))[:, None]
        covariance = root.T @ root
        covariance += (self.M.T * noise.inputs) @ self.M
        if noise.theta is not None:
            G = self.sensitivity.to_theta
            covariance += G.T @ (G * noise.theta[:, None])
        return np.asarray(covariance)

    def bend(self, change: Floats) -> float:
        """Return about how far from linear some pipe's loss is, for a change of the boundaries."""
        observer, tangent = self.observer, self.solution.tangent
        theta, heads = np.zeros((len(tangent.p), 1)), np.zeros((len(tangent.sources), 1))
        observer.boundaries.add(change[:, None], tangent.by_theta, theta, heads)
        pipes = observer.plant.pipes
        dq = np.abs(tangent.forward(np.zeros((len(self.base), 1)), heads, theta)[1][pipes, 0])
        q = np.abs(self.solution.flow[pipes])
        loss, slope = observer.solver.pipe_losses(np.array([q, q + dq]), np.exp(self.theta[pipes]))
        bent = (loss[1] - loss[0] - slope[0] * dq) * (q > 0)
        return float(bent.max(initial=0.0))


@dataclass(frozen=True)
class Prior:
    inputs: Floats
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
        self.read = self.used.copy()
        """These rows have a reading, whether or not the gate leaves it out."""
        moved = (point.inputs - prior.inputs) @ M + (point.heads - prior.heads) @ H
        self.innovation = np.where(self.used, readings - model.predicted + moved, 0.0)
        self.model_noise = model.model_noise(prior.noise)
        R = np.where(self.used, point.row_variance, model.observer.instruments.finest**2)
        self.C0 = self.model_noise + np.diag(R)
        self.P = prior.covariance
        """This grows where an input has jumped."""
        self._C = self.C0 + M.T @ self.P @ M + (H.T * point.head_variance) @ H
        self.inverse, self._log_determinant = _inverted(self._C, self.used)
        self._surprises = 0
        self._shift: Floats | float = 0.0

    @property
    def gated(self) -> Mask:
        return self.read & ~self.used

    def gate(self, shift: Floats | float, may_jump: Mask | None) -> None:
        """Follow the inputs that have jumped and leave out the wild readings, the worst first.

        `shift` is the usual misfit of the readings.
        """
        self._shift = shift
        for _ in range(min(_MOST_GATED, len(self.used))):
            e = self.innovation - shift
            scores = np.abs(measurement_test(self.inverse, e)) * self.used
            worst = int(scores.argmax())
            if may_jump is None or not self._jumps(e, may_jump, scores[worst]):
                if scores[worst] < GATE or self.used.sum() < _FEWEST_TO_GATE:
                    return
                self.used[worst] = False
                self._surprises += 1
            self.inverse = _inverted(self._C, self.used)[0]

    def _jumps(self, e: Floats, may_jump: Mask, worst: float) -> bool:
        M = self.model.M
        weighted = M @ self.inverse
        information = np.maximum((weighted * M).sum(axis=1), 1e-12)
        size = weighted @ e / information
        is_possible = may_jump & (np.abs(size) < _FURTHEST * self.model.observer.scale)
        scores = np.abs(size) * np.sqrt(information) * is_possible
        if scores[best := int(scores.argmax())] < max(_JUMP, _AS_GOOD * worst):
            return False
        self.P = self.P.copy()
        self.P[best, best] += size[best] ** 2
        self._C = self._C + size[best] ** 2 * np.outer(M[best], M[best])
        self._surprises += 1
        return True

    @cached_property
    def u(self) -> Floats:
        return np.asarray(self.inverse @ self.innovation)

    @property
    def misfit(self) -> float:
        """This is the normalised innovation squared, beyond the usual, with what the gate took."""
        e = self.innovation - self._shift
        return float(e @ self.inverse @ e + GATE**2 * self._surprises)

    @property
    def cost(self) -> float:
        """This is minus twice the log-likelihood, by which positions are compared."""
        return self.misfit + self._log_determinant

    @cached_property
    def inputs(self) -> Floats:
        pull = self.model.M @ self.u
        return np.asarray(self.prior.inputs + self.P @ pull + self.prior.noise.inputs * pull)

    @cached_property
    def heads(self) -> Floats:
        return np.asarray(
            self.prior.heads + self.model.point.head_variance * (self.model.H @ self.u)
        )

    @property
    def residual(self) -> Floats:
        """This is the innovation less what P and V explain, which is C0 u in the rows used."""
        explained = (self._C - self.C0) @ self.u
        return np.where(self.read, self.innovation - explained, np.nan)

    def better_point(self) -> OperatingPoint | None:
        """Return where to linearise next, or None if this point was near enough."""
        model, point, observer = self.model, self.model.point, self.model.observer
        groups, reach = observer.groups, 4 * observer.scale
        step = self.inputs - point.inputs
        step[groups:] = np.clip(step[groups:], -reach[groups:], reach[groups:])
        inputs = point.inputs + step
        inputs[:groups] = np.clip(inputs[:groups], 0.0, MOST_MULTIPLIER)
        heads = point.heads + np.clip(self.heads - point.heads, -10.0, 10.0)
        weights = observer.members @ np.abs(model.base)
        change = np.abs(inputs - point.inputs)[:groups] / np.maximum(point.inputs[:groups], 0.5)
        moves = np.abs(step[groups:] / reach[groups:]).max(initial=0.0)
        if (
            (change * (weights > 0.01 * weights.sum())).max() < _LINEAR_MULTIPLIER
            and np.abs(heads - point.heads).max() < _LINEAR_HEAD
            and (moves < 0.01 or (moves < 1 and model.bend(step[groups:]) < _LINEAR_LOSS))
        ):
            return None
        return replace(point, inputs=inputs, heads=heads)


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
