"""The `sensors` section of a starter config."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from streamd.config.source import UNFIT_FOR_TOPICS
from streamd.core.text import counted
from streamd.core.timebase import describe_duration, rfc3339
from streamd.ingest.tables.names import split_unit
from streamd.survey.series import Series
from streamd.survey.spelling import comment, entry, spell

_LONGEST_NAME = 120
_LIVELY = (
    "EDIT: it moves too much between samples for its noise to show. Give error from its data sheet "
    "to get bounds."
)
STATISTICAL_KEYS = ("usual", "usual_change", "rests_at", "stuck_after")
_KEYS = (
    *(
        "topic",
        "column",
        "missing",
        "counter",
        "scale",
        "unit",
        "error",
        "sigma",
        "range",
        "max_rate",
    ),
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

    def lines(self) -> list[str]:
        head = f"  {spell(self.name)}:"
        lines = [
            entry(key, self.settings[key], self.key_notes.get(key, ""), 4)
            for key in _KEYS
            if key in self.settings
        ]
        remarks = [f"Left out: {each}." for each in self.omissions()]
        if self.series and self.series.proposal.kind == "reading" and "error" not in self.settings:
            remarks.append(_LIVELY)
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


def placeholder_topic(name: str) -> str:
    return f"plant/{name}"


def sensors_from(records: Iterable[Series]) -> list[Sensor]:
    namer = Namer()
    return [_sensor(series, namer) for series in records]


def _sensor(series: Series, namer: Namer) -> Sensor:
    proposal = series.proposal
    name = namer.name(split_unit(series.source)[0], series.source)
    settings: dict[str, Any] = {
        "topic": series.source if series.is_topic else placeholder_topic(name),
        "column": None if series.is_topic or name == series.source else series.source,
        "missing": series.codes or None,
        "unit": series.unit,
        "error": proposal.error,
        "sigma": proposal.sigma,
        "usual": proposal.usual,
        "usual_change": proposal.usual_change,
        "rests_at": proposal.rests_at,
        "stuck_after": proposal.stuck_after and describe_duration(proposal.stuck_after),
        "stale_after": proposal.stale_after and describe_duration(proposal.stale_after),
    }
    if re.search(r"(?i)rain|precip|_tot$", name) and not re.search(r"(?i)daily|cum|rate", name):
        # An amount for each sample has no usual size: a shower starts from nothing.
        settings |= dict.fromkeys(STATISTICAL_KEYS) | {"aggregate": "sum"}
        settings["range"] = (0, "inf") if proposal.lowest >= 0 else None
    if re.search(r"(?i)dir|bearing|heading", name) and 300 < proposal.highest <= 360:
        settings["usual_change"] = (-360, 360)  # An angle leaps as it passes north.
    if proposal.total and (counter := proposal.total.settings(name, series.unit)):
        settings |= dict.fromkeys((*STATISTICAL_KEYS, "sigma", "range", "aggregate")) | counter
        proposal = replace(proposal, kind="total", omissions=())
        series = replace(series, proposal=proposal)
    seen = {
        "total": "a running total; add the meter's own % to error",
        "constant": f"always {proposal.lowest:.6g}, so the data shows no bounds",
        "status": "a status: 0 or 1",
    }.get(proposal.kind, f"seen from {proposal.lowest:.5g} to {proposal.highest:.5g}")
    step = f"; step {describe_duration(proposal.step)}" if proposal.step else ""
    given = {key: value for key, value in settings.items() if value is not None}
    return Sensor(name, given, seen + step, series)
