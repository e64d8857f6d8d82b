"""The `sensors` section of a starter config."""

import re
from dataclasses import dataclass, field
from typing import Any

from streamd.config.source import UNFIT_FOR_TOPICS
from streamd.core.text import counted
from streamd.core.timebase import describe_duration, rfc3339
from streamd.ingest.payloads.addresses import Address
from streamd.models.base import Sensitivity
from streamd.survey.meanings import meaning_of
from streamd.survey.series import Series
from streamd.survey.spelling import comment, entry, spell

_LONGEST_NAME = 120
_LIVELY = (
    "EDIT: it moves too much between samples for its noise to show. Give error from its data sheet "
    "to get bounds."
)
STATISTICAL_KEYS = (
    *("usual", "usual_change", "rests_at", "stuck_after"),
    *("straight_after", "straight_within", "steered_by"),
)
_KEYS = (
    *("topic", "format", "select", "tags", "where", "time_path", "time_source", "quality_path"),
    *("column", "missing", "counter", "scale", "unit", "error", "sigma", "range", "max_rate"),
    *(*STATISTICAL_KEYS, "stale_after", "aggregate", "hold"),
)


@dataclass
class Sensor:
    name: str
    settings: dict[str, Any] = field(default_factory=dict)
    note: str = ""
    series: Series | None = None
    variable: str | None = None
    """What it measures in the network."""
    key_notes: dict[str, str] = field(default_factory=dict)
    """Remarks to stand beside some of its settings."""
    guess: str = ""
    """What it was taken for, and why, if that is no ordinary reading."""
    is_input: bool = False
    models: dict[str, Sensitivity] = field(default_factory=dict)
    """What each model that it is in sees of it."""
    watch: str = ""
    has_topic: bool = False
    """Whether its topic is real, and no placeholder."""
    stated_variable: str | None = None
    """What the tag table says that it measures. Empty text says that it measures nothing."""

    @property
    def has_history(self) -> bool:
        return self.series is not None and not self.series.is_brief

    def lines(self) -> list[str]:
        head = f"  {spell(self.name)}:"
        lines = [
            entry(key, self.settings[key], self.key_notes.get(key, ""), 4)
            for key in _KEYS
            if key in self.settings
        ]
        remarks = [f"Left out: {each}." for each in self.omissions()]
        is_reading = self.series and self.series.proposal.kind == "reading"
        if is_reading and self.has_history and "error" not in self.settings and not self.is_input:
            remarks.append(_LIVELY)
        remarks += [f"Taken for {self.guess}."] if self.guess else []
        remarks += [f"Checks: {self.watch}."] if self.watch else []
        notes = [line for remark in remarks for line in comment(remark, 4)]
        return [f"{head:<34}  # {self.note}" if self.note else head, *notes, *lines]

    def omissions(self) -> list[str]:
        """Describe the samples that its settings are not based on."""
        return [
            f"{counted(each.count, f'{each.what} sample')}, from "
            + ", ".join(map(rfc3339, each.starts))
            + (f" and {more:,} more times" if (more := each.spells - len(each.starts)) else "")
            for each in (self.series.proposal.omissions if self.series else ())
        ]


class Namer:
    """Gives names that are distinct and fit for topics."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def name(self, *wishes: str) -> str:
        stems = [re.sub(r"[\s+#]+", "_", UNFIT_FOR_TOPICS.sub("_", wish)) for wish in wishes]
        stems = [stem[-_LONGEST_NAME:].strip("_") or "sensor" for stem in stems]
        name, count = next((stem for stem in stems if stem not in self._taken), stems[0]), 1
        while name in self._taken or name == "<<":
            count += 1
            name = f"{stems[0]}_{count}"
        self._taken.add(name)
        return name

    def exact(self, wish: str) -> str:
        """Keep the user's own name, with its spaces, if it can be one."""
        is_unfit = re.search("[+#]", wish) or UNFIT_FOR_TOPICS.search(wish) or wish == "<<"
        if is_unfit or wish in self._taken or len(wish) > _LONGEST_NAME:
            return self.name(wish)
        self._taken.add(wish)
        return wish


def placeholder_topic(name: str) -> str:
    return f"plant/{name}"


def sensor_of(
    name: str, series: Series | None, address: Address | None, unit: str | None
) -> Sensor:
    if series and not series.is_brief:
        sensor = _from_history(series, name)
    else:
        given = {"unit": unit, "missing": series and series.codes}
        settings = {key: value for key, value in given.items() if value}
        note = f"last heard as {series.values[-1]:.5g}" if series else "no reading yet"
        sensor = Sensor(name, settings, note, series)
    sensor.has_topic = address is not None
    sensor.settings |= address.settings() if address else {"topic": placeholder_topic(name)}
    if address and address.time_source:
        sensor.key_notes["time_source"] = "EDIT: its stamps were unusable; check clock and timezone"
    if address and address.format == "sparkplug" and "aggregate" not in sensor.settings:
        sensor.settings["hold"] = True  # A node reports on change, and its death is heard.
    return sensor


def _from_history(series: Series, name: str) -> Sensor:
    proposal = series.proposal
    settings: dict[str, Any] = {
        "column": None if series.address or name == series.source else series.source,
        "missing": series.codes or None,
        "unit": series.unit,
        "stale_after": proposal.stale_after and describe_duration(proposal.stale_after),
    }
    meaning = meaning_of(name, series)
    settings |= meaning.settings
    series, proposal = meaning.series, meaning.series.proposal
    seen = {
        "total": "a running total",
        "constant": f"always {proposal.lowest:.6g}, so the data shows no bounds",
        "status": "a status: 0 or 1",
    }.get(proposal.kind, f"seen from {proposal.lowest:.5g} to {proposal.highest:.5g}")
    step = f"; step {describe_duration(proposal.step)}" if proposal.step else ""
    given = {key: value for key, value in settings.items() if value is not None}
    return Sensor(name, given, seen + step, series, guess=meaning.guess, is_input=meaning.is_input)
