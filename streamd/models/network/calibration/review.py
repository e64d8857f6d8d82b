"""What a fit says about the file and the history, in sentences."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streamd.core.errors import some
from streamd.core.text import rounded
from streamd.core.timebase import rfc3339
from streamd.estimators.robust import winsorised_rms
from streamd.models.network.calibration.fit import Result
from streamd.models.network.calibration.history import SampledHistory
from streamd.models.network.calibration.zones import SPIKE
from streamd.models.network.filter.observer import Observer
from streamd.models.network.filter.zones import mean_demands, zones_of
from streamd.models.network.inp.elements import Units
from streamd.models.network.inp.variables import REGULATORS

LEAST_DAYS, ENOUGH_DAYS = 3, 14
SHUT = 3.5
"""A pipe whose resistance is e to this power times the file's is as good as shut."""
_LEAST_SUPPLIED = 24
_SELDOM, _FAR_DEMAND = 0.1, 2.0


def too_short(observer: Observer, history: SampledHistory) -> str | None:
    """Say why a history cannot be fitted, if it cannot."""
    if (days := history.days(observer.step)) >= LEAST_DAYS:
        if not history.dry or len(history.hours) >= _LEAST_SUPPLIED:
            return None
        return (
            f"the network had water in only {len(history.hours)} hours of the history, and a fit "
            f"needs {_LEAST_SUPPLIED}; give it a longer one"
        )
    sensors = some(sorted({gauge.sensor for gauge in observer.instruments.gauges}), 3)
    return (
        f"the history is too short: it has {days:.2g} days of readings of {sensors}, and a fit "
        f"needs {LEAST_DAYS}; give it two to four weeks, and check --from and --until"
    )


@dataclass(frozen=True)
class GaugeFit:
    """All sizes are in the sensor's own unit."""

    sensor: str
    variable: str
    unit: str
    before: float
    after: float
    """This and `before` are the root mean square of the hourly residuals on the days held out."""
    offset: float
    noise: float
    share: float
    """This share of the hours has a reading."""
    is_unexplained: bool


class Review:
    def __init__(
        self, observer: Observer, history: SampledHistory, result: Result, units: Units
    ) -> None:
        self._observer, self._history, self._result, self._units = observer, history, result, units
        self._network, instruments = observer.plant.network, observer.instruments
        before, after = (winsorised_rms(s.residuals, SPIKE) for s in (result.before, result.after))
        self._misses = winsorised_rms(result.final.misses, SPIKE)
        self._shares = (~np.isnan([each.values for each in history.hours])).mean(axis=0)
        calibration, misfit = result.calibration, result.unexplained
        sigma = np.sqrt(calibration.step_noise.rows)
        self.gauges = [
            GaugeFit(
                gauge.sensor,
                gauge.variable.name,
                gauge.unit or "",
                before=float(before[k] / instruments.size[k]),
                after=float(after[k] / instruments.size[k]),
                offset=float(calibration.parameters.offsets[k] / instruments.size[k]),
                noise=float(sigma[k] / instruments.size[k]),
                share=float(self._shares[k]),
                is_unexplained=bool(misfit[k]),
            )
            for k, gauge in enumerate(instruments.gauges[: instruments.gauged])
        ]

    def refusal(self) -> str | None:
        """Say why the fit is of no use, if it is not."""
        unexplained = [each.sensor for each in self.gauges if each.is_unexplained]
        is_watched = self._result.calibration.is_watched[self._observer.group >= 0]
        if len(unexplained) <= len(self.gauges) / 3 and (is_watched.any() or not len(is_watched)):
            return None
        causes = "; ".join(
            [f"the file cannot explain the readings of {some(unexplained, 8)}", *self._demands()]
        )
        return (
            f"{causes}. Check the sensors' units, their places under measure, timezone, "
            "and that the file is of this network as it is now run"
        )

    def warnings(self) -> Iterator[str]:
        """Yield what weakens the fit, each with something to try."""
        observer = self._observer
        if (days := self._history.days(observer.step)) < ENOUGH_DAYS:
            yield (
                f"the history has only {days:.0f} days, so expect more false alarms; "
                "fit again on four weeks"
            )
        for gauge, share in zip(observer.instruments.gauges, self._shares, strict=True):
            if share < _SELDOM:
                yield (
                    f"{gauge.sensor} has readings in only {share:.0%} of the history, too few "
                    "to learn its offset; check its column, or take it out of measure"
                )
        for k, each in enumerate(self.gauges):
            if each.is_unexplained:
                left = self._misses[k] / observer.instruments.size[k]
                yield (
                    f"the file cannot explain {each.sensor}, whose residual is still "
                    f"{rounded(left):g} {each.unit}; check its unit and clock, and that it "
                    f"measures {each.variable}"
                )
        for zone in zones_of(observer.plant):
            if not self._result.calibration.is_watched[zone.junctions].all():
                yield (
                    f"the zone around junction {zone.name} is not watched for leaks, as the fit "
                    "cannot follow its inlet or most of its gauges"
                )
        yield from self._demands()

    def _demands(self) -> Iterator[str]:
        observer, parameters = self._observer, self._observer.parameters
        stated = np.maximum(mean_demands(observer.plant), 0.0)
        factor = (
            np.exp(parameters.nodes)
            * np.append(parameters.profile.mean(axis=1), 1.0)[observer.group]
        )
        for zone in zones_of(observer.plant):
            drawn = stated * factor + parameters.outflows
            ratio = drawn[zone.junctions].sum() / stated[zone.junctions].sum()
            if not 1 / _FAR_DEMAND < ratio < _FAR_DEMAND:
                yield (
                    f"the zone around junction {zone.name} draws {rounded(ratio):g} times the "
                    "file's demand; check the units of its meters, and look for an unmetered way "
                    "in or out"
                )

    def faults_of_the_file(self) -> Iterator[str]:
        """Yield what is far from the file. The fit has corrected each."""
        unknowns, units, network = self._result.unknowns, self._units, self._network
        for entry in np.flatnonzero(unknowns.is_gross).tolist():
            (part, index), x = unknowns.where(entry), float(unknowns.x[entry])
            if abs(x) < 2 * unknowns.usual[entry]:
                continue
            if part == "theta":
                # What a failed fit has bent is no finding.
                if self._result.calibration.is_watched[
                    [network.links[index].start, network.links[index].end]
                ].all():
                    yield self._link(index, x)
            elif part == "gains":
                yield f"{self.gauges[index].sensor} reads {x:+.0%} from the model: its scale is out"
            elif part == "nodes":
                yield f"the head of reservoir {network.nodes[index].id} is {self._height(x)}"
            elif part == "outflows":
                yield (
                    f"about {rounded(x / units.flow_size):g} {units.flow} left near junction "
                    f"{network.nodes[index].id} all through the history: an old leak, or a "
                    "customer that the file lacks"
                )
            else:
                gauge = self.gauges[index]
                offset = f"{rounded(gauge.offset, 3):+g} {gauge.unit}"
                text = f"{gauge.sensor} reads {offset} from the model"
                kind, _, name = gauge.variable.partition("/")
                text += ": its zero is out"
                if kind in ("pressure", "level"):
                    text += f", or the elevation of {name} should be {self._height(-x)}"
                yield text

    def _height(self, metres: float) -> str:
        units, way = self._units, "above" if metres > 0 else "below"
        return f"{abs(metres) / units.length_size:.2f} {units.length} {way} the file's"

    def _link(self, index: int, theta: float) -> str:
        link, units = self._network.links[index], self._units
        if link.kind == "pump":
            return f"pump {link.id} gives {math.exp(theta):.0%} of the head on its curve"
        if link.kind in REGULATORS:
            size, unit = (
                (units.flow_size, units.flow)
                if link.kind == "fcv"
                else (units.pressure_size, units.pressure)
            )
            return f"valve {link.id} holds {theta / size:+.2f} {unit} from its setting"
        rivals = [
            k for k in self._result.unknowns.rivals.get(index, ()) if k < len(self._network.links)
        ]
        if others := [self._network.links[k].id for k in rivals if k not in self._in_line(index)]:
            more = "more" if theta > 0 else "less"
            return (
                f"link {link.id}, or one near it such as {some(others[:3], 3)}, "
                f"has far {more} resistance than the file gives"
            )
        if theta > SHUT:
            return f"link {link.id}, or one in line with it, is shut or nearly so"
        resistance = f"{rounded(math.exp(theta)):g} times the file's resistance"
        return f"link {link.id}, or one in line with it, has {resistance}"

    def _in_line(self, index: int) -> set[int]:
        """Return the links that follow on from one with no branch between them."""
        plant, line, ends = self._observer.plant, {index}, []
        ends += [plant.start[index], plant.end[index]]
        while ends:
            if len(links := plant.links_of(ends.pop())[0].tolist()) == 2:
                new = set(links) - line
                line |= new
                ends += [end[k] for k in new for end in (plant.start, plant.end)]
        return line

    def moves(self) -> Iterator[str]:
        """Yield the valves, pumps and sources that moved in the history. The fit follows them."""
        observer, units = self._observer, self._units
        boundaries = observer.boundaries
        parameters = observer.parameters
        laws = observer.parameters.laws
        for k in np.flatnonzero(boundaries.moving(laws)).tolist():
            kind, name, (low, high) = boundaries.kinds[k], boundaries.ids[k], laws.span[:, k]
            by_law = laws.by_hour[k].var() > laws.spread[k] ** 2 / 2
            how = ", mostly with the hour or the demand" if by_law else ""
            if kind == "setting":
                link = self._network.links[boundaries.links[k]]
                size, unit = (
                    (units.flow_size, units.flow)
                    if link.kind == "fcv"
                    else (units.pressure_size, units.pressure)
                )
                held = (
                    link.working.setting
                    + parameters.theta[boundaries.links[k]]
                    + np.array([low, high])
                ) / size
                yield f"valve {name} holds from {held[0]:.1f} to {held[1]:.1f} {unit}{how}"
            elif kind == "head":
                span = f"{(high - low) / units.length_size:.1f} {units.length}"
                yield f"the head of reservoir {name} moves by {span}{how}"
            elif kind == "lift":
                span = f"{math.expm1(high - low):.0%}"
                yield f"the lift of pump {name} moves by {span}, as with a variable speed{how}"
            else:
                yield f"valve {name} is opened and throttled{how}"

    def faults_of_the_history(self) -> Iterator[str]:
        """Yield the incidents that the fit has allowed for. They raise no alarm as they are."""
        causes, units = self._result.monitor.causes, self._units
        for event in self._result.events:
            element = causes.element(event.cause)
            size = event.amounts[np.abs(event.amounts).argmax()]
            since = f"from about {rfc3339(event.began)[:10]}" + (
                "" if event.amounts[-1] else ", since ended"
            )
            if (kind := causes.kind(event.cause)) == "leak":
                what = "a leak" if size > 0 else "a repair"
                flow = f"{rounded(abs(size) / units.flow_size):g} {units.flow}"
                yield f"{what} of {flow} near junction {self._network.nodes[element].id}, {since}"
            elif kind == "bias":
                gauge = self.gauges[element]
                bias = size / self._observer.instruments.size[element]
                yield f"a bias of {rounded(bias):+g} {gauge.unit} in {gauge.sensor}, {since}"
            else:
                what, _, name = causes.names()[event.cause].partition("/")
                yield f"a change in {'link' if what == 'link' else 'reservoir'} {name}, {since}"
