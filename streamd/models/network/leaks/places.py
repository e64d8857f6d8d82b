"""The signatures of a large leak at its likeliest places, from the hydraulics and not their slope.

A burst can double the flow in the pipes that feed it, and their losses rise with its square. So the
network is solved with the leak at one place, from which the leak is then moved to each other.
With p the inverse slopes and T the flows' response to extra losses e, a move changes the flows by

    dq = dq_linear + T e,    e = loss(q + dq) - loss(q) - dq / p.

All moves are iterated together on one factorisation, each with the step along its way at which the
network's energy is least. The leak changes each pipe's loss by dloss, and that is out by
dloss * (error of theta).
"""

import math

import numpy as np

from streamd.core.plain import Floats, Indices
from streamd.models.network.filter.priors import SAMPLES
from streamd.models.network.leaks.causes import Causes
from streamd.models.network.leaks.signatures import Amounts, MeanSignatures, Signatures


class Places:
    """These are the places of one leak of some size, which is first put at `cause`."""

    def __init__(
        self, signatures: MeanSignatures, others: Amounts, cause: int, size: float
    ) -> None:
        self._signatures, causes = signatures, signatures.causes
        span = causes.of_kind["leak"]
        moves = (_Moves(causes, at, others, cause, size) for at in signatures.few)
        self._moves = [each for each in moves if each.is_solved]
        # A few operating points give the curvature, and all of them the slope.
        curvatures = [each.F - each.at.F[span] for each in self._moves]
        self.F: Floats = signatures.F[span] + sum(curvatures) / max(len(curvatures), 1)
        """Every place has its signature, with the move there taken as linear."""

    @property
    def is_solved(self) -> bool:
        return bool(self._moves)

    def solved(self, places: Indices) -> tuple[Floats, Floats]:
        """Return the signatures of some places, and a root of the covariance of each."""
        more, dloss, to_loss = (
            np.asarray(np.mean(part, axis=0), np.float32)
            for part in zip(*(each.to(places) for each in self._moves), strict=True)
        )
        pipes = self._signatures.causes.observer.plant.pipes
        theta = self._signatures.errors.theta[pipes] / math.sqrt(SAMPLES)
        pairs = to_loss[:, :, None] * theta[:, None, :].astype(np.float32)
        return self.F[places] + more, np.tensordot(dloss, pairs, 1).astype(float)


class _Moves:
    """At one operating point. All that it returns is for one L/s of the leak."""

    def __init__(
        self, causes: Causes, at: Signatures, others: Amounts, cause: int, size: float
    ) -> None:
        self._causes, self.at, self._cause, self._size = causes, at, cause, size
        self._without = at.solved(causes.faults(others))
        self._with = at.solved(causes.faults([*others, (cause, size)]))
        change = at.effect(self._without, self._with)
        self.is_solved = change is not None
        slopes = causes.at_places(self._with.S @ at.projection)
        self.F = slopes - slopes[cause] + (0.0 if change is None else change / size)

    def to(self, places: Indices) -> tuple[Floats, Floats, Floats]:
        """Return what `F` misses of some places, their dloss, and the residual's slope by loss."""
        causes, solution, size = self._causes, self._with.solution, self._size
        observer, tangent = causes.observer, solution.tangent
        plant, law = observer.plant, observer.solver.pipe_losses
        pipes, scale = plant.pipes, np.exp(self._with.theta[plant.pipes])
        outflow = np.zeros((len(solution.head), len(places)))
        for ends in causes.ends:
            outflow[ends[places], np.arange(len(places))] += size / 2
            outflow[ends[self._cause]] -= size / 2
        outflow[tangent.cut_off] = 0.0
        q, slope = solution.flow[pipes], 1 / tangent.p[pipes]
        is_open = q != 0
        more = np.zeros((len(tangent.p), len(places)))
        dq = tangent.flows(outflow, more)[pipes].T * is_open
        loss, extra = law(q, scale)[0], np.zeros_like(dq)
        for _ in range(4):
            losses, slopes = law(q + dq, scale)
            lacking = losses - loss - dq * slope - extra
            more[pipes] = lacking.T
            way = tangent.flows(np.zeros_like(outflow), more)[pipes].T * is_open
            step = way**2 @ slope / (np.einsum("ij,ij,ij->i", way, way, slopes) + 1e-300)
            step = np.minimum(step, 1.5)[:, None]
            dq, extra = dq + step * way, extra + step * lacking
        dloss = law(q + dq, scale)[0] - law(self._without.solution.flow[pipes], scale)[0]
        to_loss = self._with.sensitivity.to_loss[pipes] @ self.at.projection
        return extra @ to_loss / size, dloss / size, to_loss
