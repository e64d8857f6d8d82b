"""Putting a starter config together."""

import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from streamd.core.errors import DataError, UserError, some
from streamd.survey.peers import peers_lines
from streamd.survey.request import InitRequest, checked_config
from streamd.survey.sensors import STATISTICAL_KEYS, Sensor, sensors_from
from streamd.survey.series import Survey, survey
from streamd.survey.spelling import comment, entry, long_list, verbatim

_SETTABLE = ("timezone", "day_first")
_LISTS = ("time", "good_quality", "missing")
_PROPOSALS = (
    "Every number below is a PROPOSAL from the bulk of the data. usual, usual_change and "
    "stuck_after say what has been usual, and raise only statistical alarms. The published bounds "
    "are guaranteed as far as error holds, and data cannot show a steady offset, so take error "
    "from the data sheet before you rely on them. Add range and max_rate where physics sets them."
)


def draft_config(request: InitRequest, inp: Path | None) -> str:
    """Return the text of a config. Raises UserError if a file cannot be read."""
    general, data = request.general, request.recording.paths
    found = _survey(request) if data else Survey()
    if found.day_first is not None:
        general["day_first"] = found.day_first
    if found.missing:
        section = general.setdefault("data", {})
        section["missing"] = [*section.get("missing", ()), *sorted(found.missing)]
    sensors = sensors_from(each for each in found.series if each.proposal.kind != "counter")
    network = []
    if inp:
        from streamd.survey.network_section import network_lines

        network = network_lines(request, inp, sensors, found)
    for sensor in sensors:
        if sensor.variable:  # The network judges it, and can tell a leak from a fault.
            sensor.settings = {
                k: v for k, v in sensor.settings.items() if k not in STATISTICAL_KEYS
            }
    spoilt = [sensor.name for sensor in sensors if sensor.omissions()]
    if spoilt:
        request.notes.append(
            f"Left out logger codes, frozen runs or wild values of {some(spoilt, 10)}. "
            "The config lists them under each sensor."
        )
    models = _signal_lines(sensors) + peers_lines(request, sensors) + network
    lines = [
        *_introduction(inp, data, request.destination.config),
        "",
        *_general_lines(general),
        "",
        *_sensor_lines(sensors, found),
        "",
        "models:" if any(not line.lstrip().startswith("#") for line in models) else "models: {}",
        *models,
    ]
    return "\n".join(lines) + "\n"


def parse_settings(settings: Sequence[str]) -> dict[str, Any]:
    general: dict[str, Any] = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        name = key.removeprefix("data.")
        if not equals or (name == key and key not in _SETTABLE):
            raise UserError(
                f"--set {setting}: expected timezone=..., day_first=... or data.KEY=..., "
                "such as data.decimal=comma"
            )
        section = general if name == key else general.setdefault("data", {})
        section[name] = _items(value) if name in _LISTS else value
    return general


def _items(text: str) -> list[str]:
    """Read `a,b` or `[a, "b"]`."""
    text = text.strip()
    if text.startswith("[") and text.endswith("]"):
        text = text[1:-1]
    items = re.findall(r"""\s*(?:"([^"]*)"|'([^']*)'|([^,]+))\s*,?""", text.strip())
    return ["".join(forms).strip() for forms in items]


def _survey(request: InitRequest) -> Survey:
    try:
        return survey(checked_config(request.general), request.recording)
    except DataError as error:
        if not any(word in str(error) for word in (" data.", *_SETTABLE)):
            raise
        raise DataError(f"{error}\nGive init a setting as --set KEY=VALUE.") from error


def _introduction(inp: Path | None, data: Sequence[Path], output: Path) -> list[str]:
    sources = " and ".join(path.name for path in (*filter(None, [inp]), *data))
    config = shlex.quote(str(output))
    files = shlex.join(map(str, data)) or "export.csv"
    return [
        *comment(f"A starter config for streamd, from {sources}. See to each EDIT, then:"),
        verbatim(f"streamd check {config}"),
        verbatim(f"streamd replay {config} {files} --report report.html > messages.jsonl"),
        verbatim(f"streamd run {config}"),
    ]


def _general_lines(general: dict[str, Any]) -> list[str]:
    lines = [entry("version", 1)]
    if "timezone" not in general:
        # Left unset, so that a table in local time is noticed when its clocks go back.
        lines += comment("EDIT: the plant's zone, if its time stamps are local time and not UTC.")
        lines.append("# timezone: Europe/Berlin")
    lines += [entry(key, general[key]) for key in _SETTABLE if key in general]
    if section := general.get("data"):
        notes = {"missing": "these stand for no reading"}
        lines += ["data:", *(entry(k, v, notes.get(k, ""), 2) for k, v in section.items())]
    return [
        *lines,
        "mqtt:",
        entry("url", "mqtt://127.0.0.1:1883", "EDIT before run: the broker", 2),
    ]


def _sensor_lines(sensors: list[Sensor], found: Survey) -> list[str]:
    if found.series:
        lines = comment(_PROPOSALS)
    else:
        lines = comment(
            "EDIT: these are the sensors that such a network usually has. Remove those you lack, "
            "add pressure gauges, and set each error, a hard bound, from its data sheet."
        )
    if not all(sensor.series and sensor.series.is_topic for sensor in sensors):
        lines += comment("EDIT before run: each topic under plant/ is a placeholder.")
    if found.unnamed:
        names = some(found.unnamed, 30)
        lines += comment(
            f"EDIT: these have no header, so they are named after their file: {names}."
        )
    counters = [each.source for each in found.series if each.proposal.kind == "counter"]
    for left, why in (
        (counters, "they only count rows"),
        (found.flags, "they are quality flags, whose codes only you know"),
        (found.unreadable, "they hold no plain numbers"),
    ):
        if left:
            lines += comment(f"Left out, as {why}: {some(left, 30)}.")
    lines.append("sensors:" if sensors else "sensors: {}")
    return lines + [line for sensor in sensors for line in sensor.lines()]


def _signal_lines(sensors: list[Sensor]) -> list[str]:
    names = [
        sensor.name
        for sensor in sensors
        if "error" in sensor.settings and not (sensor.variable or "aggregate" in sensor.settings)
    ]
    if not names:
        return []
    return [
        *comment("Bounds and a filter for each sensor alone, at every sample.", 2),
        "  signals:",
        entry("kind", "signal", indent=4),
        *long_list("sensors", names, 4),
    ]
