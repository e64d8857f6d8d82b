"""Changes that show within hours: a burst, a repair, a gauge that jumps, or the unexplained."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamd.core.plain import Floats, Indices
from streamd.models.network.leaks.causes import Causes, MeanSignatures
from streamd.models.network.leaks.evidence import Change, Leaks, Verdict, weigh
from streamd.models.network.leaks.hours import LONGEST, Hour, Recent, Shape, mean_of
from streamd.models.network.leaks.incidents import Incident, Incidents
from streamd.models.network.leaks.rivals import likeliest

_SPANS = (2, 4, LONGEST)
_MODEL_SHARE, _LEARNT_SHARE = 0.5, 0.8
"""The covariance of a contrast is a blend of what the model gives and what has been seen."""
_EVIDENCE = 22.0
"""The log odds at which a sudden change is accepted."""
_CERTAINTY = 0.97
_PERSISTENCE = 0.4
"""The last two hours must each show this share of a change, or it is a spike."""
_REPAIRED = 0.3
_GROSS = 6.0
"""Least sizes."""
_AGAIN = (3, LONGEST - 2)
"""Hours of a burst, after its first, at which it is placed afresh."""


@dataclass(frozen=True)
class Judgement:
    misfit: float = 0.0
    """Of the last hour, as a share of the limit beyond which it is odd."""
    is_explained: bool = True
    verdict: Verdict | None = None
    """The likeliest cause of an hour that nothing is accepted for."""
    worst: tuple[int, ...] = ()
    """The rows that fit worst."""
    is_odd: bool = False
    is_accepted: bool = False
    """Whether a change was taken into the model."""


def odd_limit(rows: int) -> float:
    """A chi-square that noise reaches in far fewer than one hour of a million."""
    return rows + 8 * math.sqrt(2 * rows) + 15


def _noticed(rows: int) -> float:
    """The least chi-square in which one cause can have enough evidence."""
    return 2 * _EVIDENCE + 0.7 * rows


def young_burst(
    incidents: Incidents, causes: Causes, hours: Sequence[Hour]
) -> tuple[Incident | None, list[Hour]]:
    """Return the last burst that may yet be placed afresh, and its hours after the first."""
    recent = hours[-LONGEST:]
    for each in reversed(incidents.of_kind("leak", causes)):
        is_new = each.is_sudden and not any(each.course) and each.key not in recent[0].sizes
        if is_new and each.size > 0:
            return each, [hour for hour in recent if each.key in hour.sizes][1:]
    return None, []


class SuddenTest:
    """The test at one hour. `C0` is the model's covariance of an hour's residual."""

    def __init__(
        self,
        causes: Causes,
        incidents: Incidents,
        shape: Shape,
        recent: Recent,
        C0: Floats,
        tolerance: float,
    ) -> None:
        self._causes, self._incidents, self._shape = causes, incidents, shape
        self._recent, self._C0, self._tolerance = recent, C0, tolerance * shape.doubt
        restless = [each for each in incidents.all if each.unrest > 0.1 * causes.least[each.cause]]
        self._restless = restless
        effects = np.reshape([each.effect(0.15 * each.unrest) for each in restless], (-1, len(C0)))
        self._unrest = effects.T @ effects

    def _contrast(self, span: int, extra: Floats | float = 0.0) -> tuple[Indices, Floats, Floats]:
        """Return the rows that the last hours have, their mean, and its covariance."""
        mean, counts = mean_of(self._recent.rows[-span:])
        rows = np.flatnonzero(counts >= min(span, 2))
        C = _MODEL_SHARE * self._C0 * (1 / span + 1 / self._recent.references)
        C = C + _LEARNT_SHARE * self._shape.covariance(span) + self._unrest + extra
        C += np.diag(C.diagonal() * (span / np.maximum(counts, 1) - 1))
        return rows, mean[rows], C[rows][:, rows] * self._tolerance

    def chi_square(self, span: int) -> float:
        rows, mean, C = self._contrast(span)
        return float(mean @ np.linalg.solve(C, mean)) if len(rows) else 0.0

    def is_quiet(self, span: int) -> bool:
        """Whether neither the last hour nor the mean of the last few stands out."""
        rows = int(np.isfinite(self._recent.rows[-1]).sum())
        return self.chi_square(1) < odd_limit(rows) and self.chi_square(span) < _noticed(rows)

    def _change(self, span: int, extra: Floats) -> tuple[Change, float]:
        rows, mean, C = self._contrast(span, extra)
        g, N = np.zeros(len(extra)), np.zeros_like(extra)
        N[np.ix_(rows, rows)] = inverse = np.linalg.inv(C)
        g[rows] = inverse @ mean
        return Change(g, N), float(g[rows] @ mean)

    def run(self) -> Judgement:
        """Accept any change that one cause explains, and mark the last hour if it is odd."""
        hours = self._recent.hours
        if len(self._young_burst()[1]) in _AGAIN:
            self._place_again()
        rows = int(np.isfinite(self._recent.rows[-1]).sum())
        limit, last = odd_limit(rows), self.chi_square(1)
        squares = {span: self.chi_square(span) for span in _SPANS}
        span = max(squares, key=squares.__getitem__)
        if last < limit and squares[span] < _noticed(rows):
            return Judgement(last / limit)
        span = span if squares[span] > last / 2 else 2
        signatures = MeanSignatures(
            self._causes, [hour.point for hour in hours[-span:][:: -(1 + span // 5)]]
        )
        latest = MeanSignatures(self._causes, [hours[-1].point])
        roots = [
            each.unrest * each.error(latest, max(each.unrest, abs(each.size)))
            for each in self._restless
        ]
        root = np.hstack([latest.calibration, *roots])
        extra = root @ root.T
        alone, last = self._change(1, extra)
        hours[-1].is_odd = last > limit
        change, square = self._change(span, extra)
        verdict, incident = self._best(change, signatures)
        is_link = self._causes.kind(verdict.cause) == "link" and incident is None
        if not is_link and self._explains(change, square, verdict, signatures, limit):
            is_sure = verdict.certainty > _CERTAINTY or all(hour.is_odd for hour in hours[-4:])
            if (
                verdict.evidence > _EVIDENCE
                and is_sure
                and (since := self._onset(verdict, alone.N))
            ):
                if incident:
                    self._accept(verdict, incident, since, signatures)
                elif not (self._may_be_misplaced(verdict) and self._place_again()):
                    self._accept(self._solved(verdict, change, signatures), None, since, signatures)
                return Judgement(last / limit, is_accepted=True)
        if not hours[-1].is_odd:
            return Judgement(last / limit)
        verdict, incident = self._best(alone, latest)
        is_link = self._causes.kind(verdict.cause) == "link" and incident is None
        explains = self._explains(alone, last, verdict, latest, limit)
        scores = np.abs(alone.g) / np.sqrt(np.maximum(alone.N.diagonal(), 1e-300))
        worst = tuple(
            row for row in np.argsort(-scores)[:3].tolist() if scores[row] > scores.max() / 2
        )
        return Judgement(
            last / limit, explains and not is_link, verdict if explains else None, worst, True
        )

    def _best(self, change: Change, signatures: MeanSignatures) -> tuple[Verdict, Incident | None]:
        new = weigh(change, self._causes, signatures)
        return likeliest(new, change, self._causes, signatures, self._incidents, is_sudden=True)

    def _solved(self, verdict: Verdict, change: Change, signatures: MeanSignatures) -> Verdict:
        """Place a new leak by the hydraulics."""
        if self._causes.kind(verdict.cause) != "leak":
            return verdict
        leaks = Leaks(self._incidents.leaks(self._causes))
        return weigh(change, self._causes, signatures, leaks, only_leaks=True)

    @staticmethod
    def _explains(
        change: Change, square: float, verdict: Verdict, signatures: MeanSignatures, limit: float
    ) -> bool:
        effect = np.column_stack(
            [
                10 * (signatures.F[verdict.cause] + verdict.curvature),
                2 * signatures.error(verdict.cause, verdict.size),
            ]
        )
        V = verdict.size * effect
        explained = (
            V.T
            @ change.g
            @ np.linalg.solve(np.eye(V.shape[1]) + V.T @ change.N @ V, V.T @ change.g)
        )
        return bool(square - explained < limit)

    def _signature(self, hour: Hour, verdict: Verdict) -> Floats:
        return np.asarray(self._causes.at(hour.point).F[verdict.cause] + verdict.curvature, float)

    def _onset(self, verdict: Verdict, N: Floats) -> int:
        """Return the number of hours that the change has lasted, or 0 if it has not lasted."""
        rows = np.nan_to_num(self._recent.rows[::-1])
        gains: list[float] = []
        for hour, row in zip(self._recent.hours[::-1], rows, strict=True):
            f = verdict.size * self._signature(hour, verdict) * (row != 0)
            shown, whole = f @ N @ row, f @ N @ f
            if len(gains) < 2 and shown <= _PERSISTENCE * whole:
                return 0
            gains.append(shown - whole / 2 + 1e-9)
            if sum(gains) < max(np.cumsum(gains)) - 20:
                break
        return max(int(np.argmax(np.cumsum(gains))) + 1, 2)

    def _young_burst(self) -> tuple[Incident | None, list[Hour]]:
        return young_burst(self._incidents, self._causes, self._recent.hours)

    def _may_be_misplaced(self, second: Verdict) -> bool:
        """A smaller leak or a dip at one gauge, right after a burst, is likely to be that burst."""
        (burst, hours), causes = self._young_burst(), self._causes
        if not burst or len(hours) < 2:
            return False
        if causes.kind(second.cause) == "leak":
            return abs(second.size) < burst.size
        return causes.is_of_head(second.cause)

    def _place_again(self) -> bool:
        """Weigh the residuals since a burst began afresh. Return whether it explains them."""
        causes, (burst, hours) = self._causes, self._young_burst()
        assert burst is not None
        old, size, leaks = burst.cause, burst.size, self._incidents.leaks(causes)
        signatures = MeanSignatures(causes, [hour.point for hour in hours[:: 1 + len(hours) // 3]])
        calibration = signatures.calibration @ signatures.calibration.T
        change, _ = self._change(len(hours), calibration - self._unrest)
        whole = Change(change.g + change.N @ signatures.F[old] * size, change.N)
        verdict = weigh(whole, causes, signatures, Leaks(leaks, (old, size)), only_leaks=True)
        if verdict.size <= 0:
            return False
        missed = signatures.curvature(leaks, [(old, -size), (verdict.cause, verdict.size)])
        moved = verdict.size * signatures.F[verdict.cause] - size * signatures.F[old] + missed
        error = verdict.size * signatures.error(verdict.cause, verdict.size)
        rows, mean, C = self._contrast(len(hours), calibration + error @ error.T)
        left = mean - moved[rows]
        if left @ np.linalg.solve(C, left) > odd_limit(len(rows)):
            return False
        for hour, row in zip(hours, self._recent.rows[-len(hours) :], strict=True):
            F = causes.at(hour.point).F
            revision = verdict.size * F[verdict.cause] - size * F[old] + missed
            hour.r = hour.r - revision
            row -= revision
            hour.sizes[burst.key], hour.is_odd = verdict.size, False
        burst.size, burst.sigma, burst.unrest = verdict.size, verdict.sigma, verdict.size
        burst.take(verdict, causes, signatures)
        return True

    def _accept(
        self, verdict: Verdict, incident: Incident | None, since: int, signatures: MeanSignatures
    ) -> None:
        amount, causes = verdict.size, self._causes
        if incident is None and causes.kind(verdict.cause) == "leak":
            missed = signatures.curvature(self._incidents.leaks(causes), [(verdict.cause, amount)])
            verdict = replace(verdict, curvature=missed / amount)
        if incident is None:
            incident = self._incidents.add(verdict, np.zeros(0), self._causes, signatures)
            incident.is_sudden = True
        elif (incident.size + amount) / (incident.size or 1.0) < _REPAIRED and (
            causes.kind(incident.cause) == "leak" or abs(amount) < 1.5 * abs(incident.size)
        ):
            amount, incident.size, incident.is_open = -incident.size, 0.0, False
        else:
            incident.size += amount
        incident.unrest += abs(amount)
        is_new_bias = not incident.number and causes.kind(incident.cause) == "bias"
        if is_new_bias and self._is_shadow(incident):
            incident.background = incident.size
        # A small jump of a meter may be a leak beside it, which a day or two will tell.
        is_doubtful = (
            is_new_bias and verdict.certainty < _CERTAINTY and not causes.is_of_head(verdict.cause)
        )
        if (
            incident.is_open
            and not (is_doubtful and abs(incident.size) < _GROSS * causes.least[incident.cause])
            and incident.matters(self._causes)
            and (verdict.chances is not None or abs(amount) > abs(incident.size) / 2)
        ):
            self._incidents.announce(incident)
        for hour in self._recent.hours[-since:]:
            hour.r = hour.r - amount * self._signature(hour, verdict)
            hour.sizes[incident.key] = hour.sizes.get(incident.key, 0.0) + amount
            hour.is_odd = False

    def _is_shadow(self, bias: Incident) -> bool:
        """Whether a leak has just begun beside the gauge, or has just been moved in the model."""
        causes, incidents = self._causes, self._incidents
        moved = (each for each in incidents.of_kind("leak", causes) if each.unrest > each.size / 2)
        return any(leak.age > 0 and leak.dwarfs(bias, causes) for leak in moved) or any(
            leak.age < 2 or leak.unrest > leak.size / 2 for leak in incidents.beside(bias, causes)
        )
