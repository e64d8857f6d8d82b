"""The mark that one unit of each cause leaves on the residuals.

A residual is r = C0 C^-1 e (see `filter.observer`), so a cause that moves the readings by J has the
signature f = C0 C^-1 J. It depends on the operating point, so a mean of residuals has the mean of
the signatures at a sample of their points.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from streamd.core.plain import Floats, Plain
from streamd.models.network.filter.hourly import free_covariance
from streamd.models.network.filter.observer import Faults, Linearised, Prior, Update
from streamd.models.network.filter.priors import SAMPLES, Errors
from streamd.models.network.filter.tracker import restore_point
from streamd.models.network.leaks.causes import Causes

Amounts = Sequence[tuple[int, float]]
"""These are the causes that the model holds, each with its flow, bias or theta."""
WILD = 1e4
"""A solution that moves a reading so far, in m or L/s, has cut some customers off."""
NONLINEAR_SHARE = 0.1
"""A leak of this share of the town's demand changes the slopes of its mains."""
_OWN_ERROR = {"leak": 0.03, "bias": 0.02, "link": 0.12}
"""Each entry of a signature is out by this share, besides what the resistances explain."""


class Signatures:
    """These hold at one operating point. Rows that it cuts off are zero."""

    def __init__(self, causes: Causes, saved: Plain, faults: Faults | None = None) -> None:
        observer, point = causes.observer, restore_point(saved)
        noise, P = causes.noise.of(observer, point.count), free_covariance(observer, causes.free)
        # A gauge that was silent then may read now.
        rows = np.where(np.isfinite(point.row_variance), point.row_variance, noise.rows)
        point = replace(point, faults=faults or point.faults, row_variance=rows)
        self.model = model = Linearised(observer, point, observer.expected(point.time, point.count))
        update = Update(model, Prior(point.inputs, P, point.heads, noise), model.predicted)
        self.used = update.used & model.solution.converged
        self.projection = projection = np.nan_to_num(update.inverse @ update.C0 * self.used)
        gauges = projection[: observer.instruments.gauged]
        heads = model.H[observer.boundaries.sources]
        links = np.vstack([model.sensitivity.to_theta, heads]) @ projection
        leaks = causes.at_places((model.S @ projection).astype(np.float32))
        self.F = np.vstack([leaks, gauges, links], dtype=np.float32)
        self.M = model.M @ projection
        self._gain = np.nan_to_num(P @ model.M @ update.inverse)[: observer.groups]
        sigmas = np.sqrt(P.diagonal()[observer.groups :, None])
        free = observer.usual_inputs @ model.M, sigmas * model.M[observer.groups :]
        self.free = np.vstack([*free, model.H * np.sqrt(point.head_variance)[:, None]])
        """This is a root of the covariance of what the filter leaves free."""
        self.C0 = np.diag(causes.noise.noise.rows) + model.model_noise(causes.noise.noise)

    def with_faults(self, faults: Faults) -> Linearised:
        """Solve the operating point with these faults, in place of its own."""
        model, point = self.model, replace(self.model.point, faults=faults)
        return Linearised(model.observer, point, model.expected, model.solution.guess)

    def solved(self, faults: Faults) -> Linearised:
        """Solve it with other leaks, and with the demands that its readings then call for."""
        model, first = self.model, self.with_faults(faults)
        point = first.point
        change = self._gain @ np.nan_to_num(model.predicted - first.predicted)
        if not first.solution.converged or np.abs(change).max() < NONLINEAR_SHARE / 2:
            return first
        inputs = point.inputs.copy()
        inputs[: len(change)] = np.maximum(inputs[: len(change)] + change, 0.0)
        point = replace(point, inputs=inputs)
        return Linearised(model.observer, point, model.expected, first.solution.guess)

    def effect(self, without: Linearised, model: Linearised) -> Floats | None:
        """Return how far the residual moves between two solutions, or None if one has failed."""
        change = np.nan_to_num(model.predicted - without.predicted) @ self.projection
        is_sound = model.solution.converged and np.abs(change).max() < WILD
        return np.asarray(change) if is_sound else None

    @cached_property
    def to_loss(self) -> Floats:
        pipes = self.model.observer.plant.pipes
        return np.asarray(self.model.sensitivity.to_loss[pipes] @ self.projection, np.float32)

    def added_losses(self, ends: Sequence[int], size: float) -> Floats:
        """Return about how much more each pipe loses for each L/s of a leak."""
        model, pipes = self.model, self.model.observer.plant.pipes
        outflow, tangent = np.zeros((len(model.base), 1)), model.solution.tangent
        np.add.at(outflow, ends, 0.5)
        more = tangent.flows(outflow, np.zeros((len(tangent.p), 1)))[:, 0]
        there = sum(model.point.faults.leaks.get(k, 0.0) for k in set(ends))
        flows = model.solution.flow + np.outer([-there, size - there], more)
        law = model.observer.solver.pipe_losses
        low, high = law(flows[:, pipes], np.exp(model.theta[pipes]))[0]
        return np.asarray((high - low) / size * ~tangent.cut_off[ends].any())


class MeanSignatures:
    def __init__(self, causes: Causes, errors: Errors, each: Sequence[Signatures]) -> None:
        self.causes, self.errors = causes, errors
        self.few = each[:: -math.ceil(len(each) / 3)]
        """The curvature and the errors are taken from these few points."""
        counts = np.maximum(np.add.reduce([at.used * 1.0 for at in each]), 1.0)
        self.F: Floats = sum(at.F for at in each) / counts.astype(np.float32)
        self.M: Floats = sum(at.M for at in each) / counts
        self.free: Floats = np.mean([at.free for at in each], axis=0)
        self.C0: Floats = np.mean([at.C0 for at in each], axis=0)
        self._errors: dict[tuple[int, float], Floats] = {}
        self._effects: dict[tuple[int, float], Floats | None] = {}

    @cached_property
    def sample(self) -> Floats:
        """These are the signatures of all gauges, pumps and valves, and of some other causes."""
        return np.asarray(self.F[self.causes.sample])

    def error(self, cause: int, size: float) -> Floats:
        """Return a root of the covariance of one unit of a cause's signature, at some size.

        A leak changes each pipe's loss by dloss, and that is out by dloss * (error of theta).
        """
        size = 1.5 ** round(math.log(max(abs(size), 1e-3), 1.5))
        if (cause, size) not in self._errors:
            causes, kind = self.causes, self.causes.kind(cause)
            parts = [np.diag(self.own_errors(self.F[cause], kind))]
            if kind == "leak":
                theta = self.errors.theta[causes.observer.plant.pipes] / math.sqrt(SAMPLES)
                ends = causes.ends[:, cause].tolist()
                roots = [at.to_loss.T * at.added_losses(ends, size) for at in self.few]
                parts.append(np.mean(roots, axis=0) @ theta)
            self._errors[cause, size] = np.hstack(parts)
        return self._errors[cause, size]

    def own_errors(self, F: Floats, kind: str) -> Floats:
        """Return the sigma of each entry of some signatures, besides that from the resistances."""
        sigma = np.sqrt(self.C0.diagonal())
        even = sigma * np.sqrt(np.mean((F / sigma) ** 2, axis=-1, keepdims=True))
        return np.asarray(np.hypot(F, even) * _OWN_ERROR[kind])

    def secant(self, others: Amounts, cause: int, size: float) -> Floats:
        """Return the effect of a leak or a bias over its size, from solving the hydraulics."""
        faults, curvatures = self.causes.faults, []
        for at in self.few if size and self.causes.kind(cause) == "leak" else ():
            solutions = at.solved(faults(others)), at.solved(faults([*others, (cause, size)]))
            if (effect := at.effect(*solutions)) is not None:
                curvatures.append(effect / size - at.F[cause])
        return np.asarray(self.F[cause] + sum(curvatures) / max(len(curvatures), 1), float)

    @cached_property
    def _sound(self) -> list[Linearised]:
        return [at.with_faults(self.causes.faults(())) for at in self.few]

    def effect(self, cause: int, theta: float) -> Floats | None:
        """Return the whole effect of a changed link, or None if the hydraulics have no solution."""
        if (cause, theta) not in self._effects:
            changed = self.causes.faults([(cause, theta)])
            pairs = zip(self.few, self._sound, strict=True)
            found = [at.effect(without, at.with_faults(changed)) for at, without in pairs]
            sound = [each for each in found if each is not None]
            # The few points give its shape, and all of them its size.
            slope = np.mean([at.F[cause] for at in self.few], axis=0)
            scale = float((np.linalg.norm(self.F[cause]) + 1e-9) / (np.linalg.norm(slope) + 1e-9))
            mean = min(scale, 3.0) * np.mean(sound, axis=0) if len(sound) == len(found) else None
            self._effects[cause, theta] = mean
        return self._effects[cause, theta]

    def theta_for(self, cause: int, effect: Floats) -> float:
        """Return the change of a link whose effect along `effect` is that large, by bisection.

        A pipe's effect is far from linear in theta, but it keeps nearly one direction.
        """
        weighted = np.linalg.solve(self.C0, effect)

        def reach(theta: float) -> float:
            found = self.effect(cause, theta)
            return math.inf if found is None else float(found @ weighted)

        small = float(self.causes.least[cause])
        near, far = 0.0, math.copysign(40 * small, reach(small) - reach(-small))
        for _ in range(11):
            middle = (near + far) / 2
            near, far = (middle, far) if reach(middle) < effect @ weighted else (near, middle)
        return near


class SignatureCache:
    """The signatures at a saved operating point depend on nothing else, so they can be kept."""

    def __init__(self, causes: Causes, errors: Errors) -> None:
        self._causes, self._errors = causes, errors
        self._each: dict[int, Signatures] = {}
        self._means: dict[tuple[int, ...], MeanSignatures] = {}

    def over(self, points: Sequence[Plain], faults: Faults | None = None) -> MeanSignatures:
        """With `faults`, the points are solved with those in place of their own."""
        causes, key = self._causes, tuple(point["time"] for point in points)
        if faults:
            each = [Signatures(causes, point, faults) for point in points]
            return MeanSignatures(causes, self._errors, each)
        if key not in self._means:
            for time, point in zip(key, points, strict=True):
                is_kept = time in self._each
                self._each[time] = self._each.pop(time) if is_kept else Signatures(causes, point)
            self._means[key] = MeanSignatures(causes, self._errors, [self._each[t] for t in key])
            self._each = dict(list(self._each.items())[-32:])
        self._means[key] = self._means.pop(key)
        self._means = dict(list(self._means.items())[-4:])
        return self._means[key]

    def clear(self) -> None:
        self._each, self._means = {}, {}

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_each": {}, "_means": {}}
