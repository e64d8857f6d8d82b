"""Fitting the network of a starter config to its history."""

from dataclasses import dataclass, field
from typing import Any

from streamd.config.settings import Config
from streamd.fitting.network import CannotFitError, fit
from streamd.fitting.request import FitRequest
from streamd.models.network.settings import NetworkSettings
from streamd.survey.network_ranges import fitted_bounds
from streamd.survey.request import InitRequest

_NOISE_PEAKS, _OFFSET_MARGIN = 4.0, 1.5
"""A gauge's error must hold so many standard deviations of noise, and so many times its offset."""


@dataclass(frozen=True)
class Findings:
    notes: list[str]
    """The user should know these."""
    settings: dict[str, str] = field(default_factory=dict)
    """This has the model's key `fitted`, if there is a fit."""
    uncertainty: dict[str, Any] = field(default_factory=dict)
    """These keys take the place of the usual ones."""
    multipliers: tuple[float, float] = (1.0, 1.0)
    """The town's demand is usually between these multiples of the file's."""
    error_factors: dict[str, float] = field(default_factory=dict)
    """Each gauge that is further out than its `error` needs that this many times as large."""


def calibrate(request: InitRequest, config: Config, model: dict[str, Any]) -> Findings:
    config = config.model_copy(update={"models": {"network": NetworkSettings(**model)}})
    try:
        fitted = fit(FitRequest(config, "network", request.recording, progress=request.progress))
    except CannotFitError as error:
        cause = str(error).removeprefix("network: ")
        return Findings([f"The network is not fitted, so it has no statistical alarms: {cause}."])
    review, factors = fitted.review, {}
    for gauge in review.gauges:
        stated = config.sensors[gauge.sensor].error
        needed = _OFFSET_MARGIN * abs(gauge.offset) + _NOISE_PEAKS * gauge.noise
        if stated and not stated.relative and 0 < stated.high < needed:
            factors[gauge.sensor] = needed / stated.high
    notes = [f"Check the fit: {each}." for each in review.warnings()]
    notes += [f"It moves: {each}." for each in review.moves()]
    notes += [f"Unlike the file: {each}." for each in review.faults_of_the_file()]
    notes += [f"In the history: {each}." for each in review.faults_of_the_history()]
    settings = {"fitted": request.destination.attach("fit.json", fitted.text)}
    return Findings(notes, settings, *fitted_bounds(fitted), factors)
