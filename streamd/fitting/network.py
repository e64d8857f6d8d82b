"""From a config and its history to a fitted network, for `fit` and for `init`."""

from collections.abc import Iterator
from dataclasses import dataclass

from numpy.linalg import LinAlgError

from streamd.core.errors import DataError
from streamd.core.timebase import from_seconds
from streamd.fitting.network_report import gauge_table, report_of
from streamd.fitting.request import FitRequest
from streamd.models.base import Frame
from streamd.models.network.assembly import assemble
from streamd.models.network.calibration import fit as calibration
from streamd.models.network.calibration.file import calibration_text
from streamd.models.network.calibration.history import SampledHistory, collect
from streamd.models.network.calibration.inp_out import calibrated_inp
from streamd.models.network.calibration.review import Review, too_short
from streamd.models.network.filter.observer import Observer
from streamd.models.network.inp.elements import Units
from streamd.models.network.settings import NetworkSettings
from streamd.web.report.builder import Report


class CannotFitError(DataError):
    """The history is too short, or the file cannot explain it."""


@dataclass(frozen=True)
class FittedNetwork:
    name: str
    settings: NetworkSettings
    observer: Observer
    units: Units
    history: SampledHistory
    result: calibration.Result
    review: Review
    text: str

    def warnings(self) -> Iterator[str]:
        return self.review.warnings()

    def summary(self) -> Iterator[str]:
        days, review = self.history.days(self.observer.step), self.review
        yield f"Fitted to {days:.0f} days. Residuals are hourly, on the last quarter, held out."
        yield from gauge_table(review).lines(str.ljust)
        yield from (f"It moves: {each}." for each in review.moves())
        yield from (f"Unlike the file: {each}." for each in review.faults_of_the_file())
        yield from (f"In the history: {each}." for each in review.faults_of_the_history())

    def report(self) -> Report:
        return report_of(
            self.name, self.observer, self.units, self.history, self.result, self.review
        )

    def inp(self) -> bytes:
        return calibrated_inp(self.settings, self.observer, self.result.unknowns.leaks())


def fit(request: FitRequest) -> FittedNetwork:
    name, settings = request.model, request.settings
    assert isinstance(settings, NetworkSettings)
    compiler = assemble(settings.model_copy(update={"estimate": ()}), request.context)
    observer = Observer(compiler.plant, from_seconds(settings.step))
    sensors = list(dict.fromkeys(gauge.sensor for gauge in compiler.plant.gauges))
    if not observer.instruments.gauged:
        raise CannotFitError(f"{name}: a fit needs a flow, pressure or level under measure")

    def frames() -> Iterator[Frame]:
        for frame in request.frames(sensors):
            request.progress("reading the history")
            yield frame

    history = collect(observer, frames())
    if cause := too_short(observer, history):
        raise CannotFitError(f"{name}: {cause}")
    try:
        result = calibration.fit(observer, compiler.leaks, history, request.progress)
    except LinAlgError:
        raise CannotFitError(
            f"{name}: the fit broke down, as the readings are too far from any state of the "
            "network; check the sensors' units and their places under measure"
        ) from None
    if result is None:
        raise CannotFitError(
            f"{name}: the network has no steady state at most hours of the history; check that "
            "EPANET can run the file, and that the status sensors do not cut a zone off"
        )
    review = Review(observer, history, result, compiler.units)
    if cause := review.refusal():
        raise CannotFitError(f"{name}: {cause}")
    text = calibration_text(result.calibration, result.monitor.causes)
    return FittedNetwork(name, settings, observer, compiler.units, history, result, review, text)
