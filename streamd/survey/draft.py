"""Putting a starter config together."""

import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from streamd.core.errors import DataError, UserError, some
from streamd.survey.joining import join_sensors
from streamd.survey.peers import peers_lines
from streamd.survey.request import InitRequest, checked_config
from streamd.survey.sensors import STATISTICAL_KEYS, Sensor
from streamd.survey.series import Survey, survey
from streamd.survey.spelling import comment, entry, long_list, verbatim
from streamd.survey.watching import add_steering, state_watches

_SETTABLE = ("timezone", "day_first")
_LISTS = ("time", "good_quality", "missing")
_MQTT_KEYS = (
    *("username", "password_file", "password_env", "client_id", "prefix", "protocol", "qos"),
    *("retain", "tls.ca", "tls.cert", "tls.key", "tls.alpn"),
)
_LEARNING = (
    "A moment of listening shows no limits, so a sensor that was only heard has none here. The "
    "daemon learns them from its history, and whatever you state wins. The error of a network's "
    "sensor is an ordinary instrument's: take it from the data sheet before you rely on bounds."
)
_PROPOSALS = (
    "Every number below is a PROPOSAL from the bulk of the data. usual, usual_change and "
    "stuck_after say what has been usual, and raise only statistical alarms. The published bounds "
    "are guaranteed as far as error holds, and data cannot show a steady offset, so take error "
    "from the data sheet before you rely on them. Add range and max_rate where physics sets them."
)


class Draft(NamedTuple):
    text: str
    sensors: list[Sensor]


def draft_config(request: InitRequest, inp: Path | None) -> Draft:
    """Return the text of a config, and its sensors. Raises UserError if a file cannot be read."""
    general, data = request.general, request.recording.paths
    found = _survey(request) if data else Survey()
    if found.day_first is not None:
        general["day_first"] = found.day_first
    if found.missing:
        section = general.setdefault("data", {})
        section["missing"] = [*section.get("missing", ()), *sorted(found.missing)]
    heard, named = request.heard, {row.tag for row in request.tags.rows}
    request.notes.extend([*request.tags.notes, *found.notes, *(heard.notes if heard else ())])
    found.unreadable += heard.unreadable if heard else ()
    recorded = (s for s in found.series if s.proposal.kind != "counter" or s.source in named)
    sensors = join_sensors(recorded, heard, request.tags, request.notes)
    network = []
    if inp:
        from streamd.survey.network_section import network_lines

        network = network_lines(request, inp, sensors, found)
    for sensor in sensors:
        if sensor.variable:  # The network judges it, and can tell a leak from a fault.
            sensor.settings = {
                k: v for k, v in sensor.settings.items() if k not in STATISTICAL_KEYS
            }
    add_steering(sensors)
    spoilt = [sensor.name for sensor in sensors if sensor.omissions()]
    if spoilt:
        request.notes.append(
            f"Left out logger codes, frozen runs or wild values of {some(spoilt, 10)}. "
            "The config lists them under each sensor."
        )
    peers = peers_lines(request, [sensor for sensor in sensors if sensor.has_history])
    models = _signal_lines(sensors, learns=heard is not None) + peers + network
    state_watches(request, sensors)
    lines = [
        *_introduction(request, inp),
        "",
        *_general_lines(request),
        "",
        *_sensor_lines(request, sensors, found),
        "",
        "models:" if any(not line.lstrip().startswith("#") for line in models) else "models: {}",
        *models,
    ]
    return Draft("\n".join(lines) + "\n", sensors)


def parse_settings(settings: Sequence[str]) -> dict[str, Any]:
    general: dict[str, Any] = {}
    for setting in settings:
        key, equals, value = setting.partition("=")
        if key.startswith("mqtt."):
            _set_mqtt(general.setdefault("mqtt", {}), key.removeprefix("mqtt."), value)
            continue
        name = key.removeprefix("data.")
        if not equals or (name == key and key not in _SETTABLE):
            raise UserError(
                f"--set {key}: expected timezone=..., day_first=..., mqtt.KEY=... or "
                "data.KEY=..., such as data.decimal=comma"
            )
        section = general if name == key else general.setdefault("data", {})
        section[name] = _items(value) if name in _LISTS else value
    return general


def _set_mqtt(section: dict[str, Any], key: str, value: str) -> None:
    # The value is never quoted in an error: a mistaken one may be a password.
    if key not in _MQTT_KEYS or not value:
        keys = ", ".join(_MQTT_KEYS)
        raise UserError(f"--set mqtt.{key[:20]}: expected mqtt.KEY=VALUE, with one of {keys}")
    if key.startswith("tls."):
        section = section.setdefault("tls", {})
    section[key.removeprefix("tls.")] = value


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


def _introduction(request: InitRequest, inp: Path | None) -> list[str]:
    data, config = request.recording.paths, shlex.quote(str(request.destination.config))
    sources = [Path(str(path)).name for path in (inp, *data, request.tags.name) if path]
    origin = " and ".join(sources + ["the broker"] * bool(request.heard))
    files = shlex.join(map(str, data)) or "export.csv"
    replay = verbatim(f"streamd replay {config} {files} --report report.html > messages.jsonl")
    return [
        *comment(f"A starter config for streamd, from {origin}. See to each EDIT, then:"),
        verbatim(f"streamd check {config}"),
        *([replay] if data or not request.heard else []),
        verbatim(f"streamd run {config}"),
    ]


def _general_lines(request: InitRequest) -> list[str]:
    general, lines = request.general, [entry("version", 1)]
    if "timezone" not in general:
        # Left unset, so that a table in local time is noticed when its clocks go back.
        lines += comment("EDIT: the plant's zone, if its time stamps are local time and not UTC.")
        lines.append("# timezone: Europe/Berlin")
    lines += [entry(key, general[key]) for key in _SETTABLE if key in general]
    if section := general.get("data"):
        notes = {"missing": "these stand for no reading"}
        lines += ["data:", *(entry(k, v, notes.get(k, ""), 2) for k, v in section.items())]
    if request.heard:
        lines.append(entry("learn", True, "work out limits and fits from the daemon's own history"))
    lines += ["alarms:", entry("group", True, "sensors that go wrong together raise one event", 2)]
    return [*lines, "mqtt:", *_mqtt_lines(request)]


def _mqtt_lines(request: InitRequest) -> list[str]:
    given, settings = request.general.get("mqtt", {}), checked_config(request.general).mqtt
    note = "" if "url" in given else "EDIT before run: the broker"
    if settings.shown_url != settings.url:
        note = "EDIT before run: add the query"
        request.notes.append("The URL's query may hold a token, so add it to the config yourself.")

    def placed(key: str, value: Any) -> Any:
        if isinstance(value, dict):
            return {name: placed(name, each) for name, each in value.items()}
        if key in ("password_file", "ca", "cert", "key"):
            return request.destination.as_seen_from_config(Path(value).expanduser())
        return value

    others = (entry(k, placed(k, value), indent=2) for k, value in given.items() if k != "url")
    return [entry("url", settings.shown_url, note, 2), *others]


def _sensor_lines(request: InitRequest, sensors: list[Sensor], found: Survey) -> list[str]:
    lines = comment(_PROPOSALS) if found.series else []
    if request.heard:
        lines += comment(_LEARNING)
    elif request.tags.rows and not found.series:
        lines = comment("EDIT: set each error, a hard bound, from the sensor's data sheet.")
    elif not found.series:
        lines = comment(
            "EDIT: these are the sensors that such a network usually has. Remove those you lack, "
            "add pressure gauges, and set each error, a hard bound, from its data sheet."
        )
    placeholders = [sensor.name for sensor in sensors if not sensor.has_topic]
    if placeholders and len(placeholders) < len(sensors):
        lines += comment(f"EDIT: these have a placeholder for a topic: {some(placeholders, 30)}.")
    elif placeholders:
        lines += comment("EDIT before run: each topic under plant/ is a placeholder.")
    if found.unnamed:
        names = some(found.unnamed, 30)
        lines += comment(
            f"EDIT: these have no header, so they are named after their file: {names}."
        )
    kept = {sensor.series.source for sensor in sensors if sensor.series}
    counters = [s.source for s in found.series if s.proposal.kind == "counter"]
    counters = [name for name in counters if name not in kept]
    for left, why in (
        (counters, "they only count rows"),
        (found.flags, "they are quality flags, whose codes only you know"),
        (found.unreadable, "they hold no plain numbers"),
    ):
        if left:
            lines += comment(f"Left out, as {why}: {some(left, 30)}.")
    lines.append("sensors:" if sensors else "sensors: {}")
    return lines + [line for sensor in sensors for line in sensor.lines()]


def _signal_lines(sensors: list[Sensor], *, learns: bool) -> list[str]:
    names = [
        sensor.name
        for sensor in sensors
        if "error" in sensor.settings or (learns and not sensor.has_history)
        if not (sensor.variable or "aggregate" in sensor.settings)
    ]
    if not names:
        return []
    return [
        *comment("Bounds and a filter for each sensor alone, at every sample.", 2),
        "  signals:",
        entry("kind", "signal", indent=4),
        *long_list("sensors", names, 4),
    ]
