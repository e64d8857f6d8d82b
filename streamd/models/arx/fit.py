"""A fit, checked, and the figures that describe it."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError

from streamd.core.errors import DataError
from streamd.core.plain import Floats
from streamd.core.timebase import Micros
from streamd.estimators.reconcile import start
from streamd.estimators.reconcile.drift import Trends, block_length, history_of, simulated
from streamd.estimators.reconcile.equation import INPUT, OUTPUT, PairRecord, Structure, inverse
from streamd.estimators.reconcile.model_error import persistence
from streamd.estimators.reconcile.selection import Candidate, ranked, search
from streamd.estimators.reconcile.solver import Method, Solution, solve
from streamd.models.arx.pair import Pair
from streamd.models.arx.settings import ArxSettings

_FINALISTS = 2
_MOST_TRIED = 6


@dataclass(frozen=True)
class Event:
    source: str
    times: list[Micros]
    record: PairRecord


@dataclass(frozen=True)
class Mode:
    """One real pole, or one pair of complex ones."""

    time_constant: float
    """It is in seconds, and negative if the mode grows."""
    period: float | None = None


@dataclass(frozen=True)
class EventFit:
    event: Event
    reconciled: Floats
    """The input and the output each have a row."""
    explained: float
    """The share of the output's variance that the model gives from the input alone."""
    residuals: Floats
    """Each sensor has the root mean square of reading - reconciled, outliers aside."""
    outliers: tuple[int, int]
    simulated: Floats
    """The output from the input alone."""
    sound_outputs: Floats
    """A reading that is missing or an outlier is NaN."""


@dataclass(frozen=True)
class Fit:
    settings: ArxSettings
    pair: Pair
    events: list[Event]
    solution: Solution

    @cached_property
    def covariance(self) -> Floats:
        """Scaled by the noise that the residuals show, and widened if they are not white."""
        solution = self.solution
        lasting = persistence(solution.innovations)
        by_chance = 1 + 10 / np.sqrt(max(len(solution.innovations), 1))
        scale = max(solution.misfit(), 1e-12) * (lasting if lasting > by_chance else 1.0)
        return solution.covariance() * scale

    @property
    def sigmas(self) -> Floats:
        return np.sqrt(np.diag(self.covariance))

    def gain(self) -> tuple[float, float]:
        """Return the lasting change of the output for a unit of input, and its standard error."""
        equation = self.solution.projection.equation
        leak = 1 - equation.a.sum()
        gain = equation.b.sum() / leak
        slopes = np.repeat([gain, 1.0, 0.0], [len(equation.a), len(equation.b), len(equation.c)])
        return float(gain), float(np.sqrt(abs(slopes @ self.covariance @ slopes)) / abs(leak))

    def modes(self) -> list[Mode]:
        step, modes = self.settings.step, []
        for root in sorted(self.solution.projection.equation.roots, key=abs, reverse=True):
            if root.imag >= 0 and root != 0:
                angle = abs(float(np.angle(root)))
                constant = float(-step / np.log(abs(root)))
                modes.append(Mode(constant, 2 * np.pi * step / angle if angle else None))
        return modes

    @cached_property
    def by_event(self) -> list[EventFit]:
        reconciled = self.solution.projection.within(self.pair.limits)
        ends = np.cumsum([len(event.times) for event in self.events])
        parts = (slice(end - len(e.times), end) for e, end in zip(self.events, ends, strict=True))
        return [
            self._event(e, reconciled, part) for e, part in zip(self.events, parts, strict=True)
        ]

    def _event(self, event: Event, reconciled: Floats, part: slice) -> EventFit:
        equation, record = self.solution.projection.equation, event.record
        outliers, z = self.solution.outliers[:, part], reconciled[:, part].copy()
        if not self.settings.smoothing:
            # The last reading of the input was left out of the fit, and nothing corrects it.
            z[INPUT, -1] = np.clip(record.readings[INPUT, -1], *self.pair.limits[INPUT])
        sound = record.present & ~outliers
        squares = np.where(sound, record.readings - z, 0.0) ** 2
        residuals = np.sqrt(squares.sum(axis=1) / np.maximum(sound.sum(axis=1), 1))
        driven = np.array([np.where(sound[INPUT], record.readings[INPUT], z[INPUT]), z[OUTPUT]])
        run = simulated(equation, driven, record)
        y = record.readings[OUTPUT, sound[OUTPUT]]
        explained = 1 - np.mean((y - run[sound[OUTPUT]]) ** 2) / y.var() if len(y) else np.nan
        counts = outliers.sum(axis=1).tolist()
        kept = np.where(sound[OUTPUT], record.readings[OUTPUT], np.nan)
        return EventFit(
            event, z, float(explained), residuals, (counts[INPUT], counts[OUTPUT]), run, kept
        )

    @cached_property
    def history(self) -> Trends | None:
        """How the fit strays through the record; None for a plant too slow to tell."""
        if (length := block_length(self.solution.projection.equation)) is None:
            return None
        events = sorted(self.by_event, key=lambda each: each.event.times[0])
        sigma = float(self.solution.record.noise[OUTPUT] ** 0.5)
        return history_of([(e.sound_outputs, e.simulated) for e in events], sigma, length)

    def warnings(self) -> Iterator[str]:
        """Say what makes the figures less than they seem."""
        solution, structure = self.solution, self.settings.structure
        x, y = self.pair.names
        inputs = slice(structure.poles, structure.size)
        b = solution.theta[inputs]
        if b @ inverse(self.covariance[inputs, inputs]) @ b < 3**2:
            yield f"'{y}' shows no clear response to '{x}'; check the delay, or try --select"
        if (self.sigmas[: structure.poles] > 0.2).any():
            yield "the data hardly determine the a; try lower orders, or --select"
        if any(mode.time_constant < 0 for mode in self.modes()):
            yield "the model is not stable, so it has no gain; try other orders or another baseline"
        if (excess := np.sqrt(solution.misfit())) > 1.5:
            yield (
                f"the residuals are {excess:.2g} times what the sigmas allow; raise the sigmas, "
                "or use robust: true and model_sigma: auto"
            )
        if (share := solution.outliers.sum() / solution.record.present[OUTPUT].sum()) > 0.2:
            yield f"{share:.0%} of the steps were set aside as outliers; the model may not suit"
        if (history := self.history) and (history.offset_trend or history.gain_trend):
            change = f"its level by {self.pair.amount(OUTPUT, history.offset_trend)}"
            if history.gain_trend:
                change = f"its response by {history.gain_trend:+.0%}"
            yield (
                f"'{y}' drifts against '{x}' through the record, {change}, and the fit is an "
                "average; check both sensors, or fit a sound stretch with --from and --until"
            )
        for event in self.events:
            if len(event.times) <= structure.reach:
                yield f"{event.source}: too short to hold one equation, so it had no say"


def best_fit(
    settings: ArxSettings,
    pair: Pair,
    events: list[Event],
    limits: tuple[int, int],
    tell: Callable[[Candidate], None],
) -> Fit:
    """Search for orders and a delay, fit the best few and the config's own in full, and choose."""
    record, own = _joined(events), settings.structure
    _check(settings.with_structure((1, 1), 0), pair, record)
    found = [each.structure for each in search(record, _method(settings), limits, tell)]
    is_allowed = max(own.poles, own.inputs) <= limits[0] and own.delay <= limits[1]
    fits: dict[Structure, Fit] = {}
    for structure in dict.fromkeys([own] * is_allowed + found[:_MOST_TRIED]):
        if len(fits.keys() & found[:_MOST_TRIED]) < _FINALISTS:
            chosen = settings.with_structure((structure.poles, structure.inputs), structure.delay)
            with suppress(DataError):
                fits[structure] = fit(chosen, pair, events)
    if not fits:
        cause = "did not converge" if found else "could not be made on so short a record"
        raise DataError(f"a fit {cause}, whichever orders and delay were tried")
    # Full fits skip different first steps, so their scores are those of the search.
    places = {structure: place for place, structure in enumerate(found)}
    finalists = (
        replace(Candidate.of(each.solution), score=places.get(structure, len(found)))
        for structure, each in fits.items()
    )
    return fits[ranked(finalists)[0].structure]


def fit(settings: ArxSettings, pair: Pair, events: list[Event]) -> Fit:
    """Fit the events with one set of parameters, or raise DataError saying why that cannot be."""
    record = _joined(events)
    _check(settings, pair, record)
    advice = "try lower orders, another delay or baseline, or --select"
    try:
        result = Fit(settings, pair, events, solve(record, _method(settings)))
        is_sound = result.solution.converged and np.isfinite(result.covariance).all()
    except LinAlgError:
        is_sound = False
    if not is_sound:
        raise DataError(f"the fit did not converge; {advice}")
    information = result.solution.cleaned.information()
    if (np.diag(inverse(information)) * np.diag(information)).max() > 1e13:
        raise DataError(f"too little excitation to tell all the parameters apart; {advice}")
    return result


def _method(settings: ArxSettings) -> Method:
    """With no robust weights and no model error, it is the published method and nothing more."""
    return replace(settings.method, exact_at_rest=settings.robust or settings.model_sigma != 0)


def _joined(events: list[Event]) -> PairRecord:
    """Lay the events end to end, each without its last input, which no output has felt yet."""
    record = PairRecord.join([event.record for event in events])
    readings = record.readings.copy()
    readings[INPUT, np.append(record.position[1:] == 0, True)] = np.nan
    return replace(record, readings=readings)


def _check(settings: ArxSettings, pair: Pair, record: PairRecord) -> None:
    structure, count = settings.structure, len(settings.parameter_names)
    usable, needed = start.usable(record, structure), start.needed(count)
    if usable < needed:
        raise DataError(
            f"the record is too short: {usable} usable steps, where {count} parameters need at "
            f"least {needed}. A step is usable if it has both sensors, and is not among the first "
            f"{structure.reach} of its event; check that the model's step suits the data"
        )
    if not start.is_excited(record, structure):
        raise DataError(
            f"the record has no excitation: '{pair.names[INPUT]}' does not move by more than its "
            "noise, so its effect cannot be told; use a record with an event in it"
        )
    if np.ptp(record.filled[OUTPUT]) == 0:
        raise DataError(f"'{pair.names[OUTPUT]}' never changes, so there is no response to fit")
    if settings.baseline == "daily" and len(record) * settings.step < 86400:
        raise DataError("the record is too short for a daily baseline, which needs a whole day")
