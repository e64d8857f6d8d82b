"""The `network` model of a starter config."""

from pathlib import Path
from typing import Any

from streamd.core.errors import UserError, some
from streamd.core.timebase import DAY_SECONDS, SECOND
from streamd.models.network.inp.reader import read_network
from streamd.models.network.review import refusals
from streamd.survey import network as plan
from streamd.survey.proposals import round_up
from streamd.survey.request import InitRequest, checked_config
from streamd.survey.sensors import Sensor
from streamd.survey.series import Survey
from streamd.survey.spelling import comment
from streamd.survey.trial import fit_to_data

_BACKLOG = 7 * DAY_SECONDS
"""A live model should catch up within minutes after an outage of this length."""


def network_lines(
    request: InitRequest, inp: Path, sensors: list[Sensor], found: Survey
) -> list[str]:
    """Return the network model. `sensors` gains those that it needs, and their units."""

    network = read_network(inp)
    if causes := list(refusals(network)):
        raise UserError("\n".join(f"{inp}: {cause}" for cause in causes))
    on_units = plan.match_sensors(sensors, network, inp)
    matched = any(sensor.variable and sensor.has_history for sensor in sensors)
    lines = comment("Estimates, guaranteed bounds and alarms from the network's hydraulics.", 2)
    span = (found.end - found.start) / SECOND if matched else 0.0
    fitted: dict[str, Any] = {}
    verdict = "EDIT: these are hard bounds, and only usual values."
    if matched:
        config = checked_config(
            request.general | {"sensors": {each.name: each.settings for each in sensors}}
        )
        model = plan.model_settings(str(inp), network, sensors, span)
        proposal = fit_to_data(config, model, network, request, found)
        fitted, verdict = proposal.settings, proposal.verdict
        for sensor in sensors:
            if factor := proposal.error_factors.get(sensor.name):
                sensor.settings["error"] = round_up(factor * sensor.settings["error"])
        notes = on_units + proposal.notes
        request.notes.extend(notes)
        lines += [line for note in notes for line in comment(note, 2)]
        text = "EDIT: measure was matched by name, and a unit that the data lacks is the file's."
        others = [sensor.name for sensor in sensors if sensor.variable is None]
        lines += comment(f"{text} Not matched: {some(others, 30)}." if others else text, 2)
    elif request.heard or any(sensor.variable for sensor in sensors):
        notes = [*on_units, *_without_history(sensors)]
        request.notes.extend(notes)
        lines += [line for note in notes for line in comment(note, 2)]
        if not any(sensor.variable for sensor in sensors):
            return lines[1:]
        span = _BACKLOG if request.heard else 0.0
    else:
        request.notes.extend(on_units)
        if request.recording.paths:
            text = "EDIT: no column is named after an element, so measure has placeholder sensors."
            lines += comment(f"{text} Put yours in their place.", 2)
        taken = {sensor.name for sensor in sensors}
        sensors += [each for each in plan.usual_sensors(network) if each.name not in taken]
    settings = (
        plan.model_settings(request.destination.as_seen_from_config(inp), network, sensors, span)
        | fitted
    )
    return lines + plan.model_lines(settings, network, verdict)


def _without_history(sensors: list[Sensor]) -> list[str]:
    advice = "Fill in the column variable of a table from --tags-out, and give it to --tags."
    others = [s.name for s in sensors if s.variable is None and s.stated_variable is None]
    if not any(sensor.variable for sensor in sensors):
        return [f"There is no network model, as no tag is known to measure an element. {advice}"]
    return [f"Not matched to the network: {some(others, 30)}. {advice}"] if others else []
