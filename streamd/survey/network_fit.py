"""Fitting the network of a starter config to its history."""

from typing import Any

from streamd.fitting.network import CannotFitError, fit
from streamd.fitting.request import FitRequest
from streamd.models.network.settings import NetworkSettings
from streamd.survey.proposals import round_up
from streamd.survey.request import InitRequest, checked_config
from streamd.survey.sensors import Sensor

_NOISE_PEAKS = 4.0
"""Standard deviations of noise that a gauge's error must hold, beside its offset."""


def calibrate(
    request: InitRequest, model: dict[str, Any], sensors: list[Sensor]
) -> tuple[dict[str, str], list[str]]:
    """Return the model's key `fitted`, if there is a fit, and what the user should know of it.

    A gauge's `error` is raised if the fit finds it further out than that.
    """
    config = checked_config(request.general | {"sensors": {s.name: s.settings for s in sensors}})
    config = config.model_copy(update={"models": {"network": NetworkSettings(**model)}})
    try:
        fitted = fit(FitRequest(config, "network", request.recording, progress=request.progress))
    except CannotFitError as error:
        cause = str(error).removeprefix("network: ")
        return {}, [f"The network is not fitted, so it has no statistical alarms: {cause}."]
    review, by_name = fitted.review, {sensor.name: sensor.settings for sensor in sensors}
    for gauge in review.gauges:
        stated, needed = by_name[gauge.sensor], abs(gauge.offset) + _NOISE_PEAKS * gauge.noise
        if isinstance(stated["error"], int | float) and stated["error"] < needed:
            stated["error"] = round_up(needed)
    notes = [f"Check the fit: {each}." for each in review.warnings()]
    notes += [f"It moves: {each}." for each in review.moves()]
    notes += [f"Unlike the file: {each}." for each in review.faults_of_the_file()]
    notes += [f"In the history: {each}." for each in review.faults_of_the_history()]
    return {"fitted": request.destination.attach("fit.json", fitted.text)}, notes
