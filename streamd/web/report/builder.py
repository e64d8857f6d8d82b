"""Every report is built here: tables, plots and sections as data, drawn as text or as HTML.

The HTML is one file that needs nothing else. Its plots and maps are drawn by the status page's own
scripts, which it carries, and its security policy lets nothing else run or load.
"""

import base64
import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from pathlib import Path
from string import Template

import numpy as np
import orjson

from streamd import __version__
from streamd.core.errors import some
from streamd.core.plain import JSON_OPTIONS, Floats, Plain
from streamd.core.timebase import SECOND, Micros
from streamd.web.envelope import encode, envelope_of, thin
from streamd.web.report.markup import Html, join, table, tag

_SHARED, _OWN = files("streamd.web") / "static", files("streamd.web.report") / "static"
_MOST_BUCKETS = 4000
_MOST_FILES = 12


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    names: int = 1
    """How many columns hold names. Those after them hold numbers."""
    note: str = ""

    def lines(self, justify: Callable[[str, int], str] = str.rjust) -> Iterator[str]:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        for first, *rest in (self.header, *self.rows):
            yield "  ".join([first.ljust(widths[0]), *map(justify, rest, widths[1:])]).rstrip()

    def html(self) -> Html:
        columns = [(h, "name" if k < self.names else "number") for k, h in enumerate(self.header)]
        return section(self.title, table(columns, self.rows), note=self.note)


@dataclass(frozen=True)
class Plot:
    """Readings are drawn as dots, and what the model makes of them as a line."""

    name: str
    caption: str
    unit: str | None
    times: Sequence[Micros]
    readings: Floats
    estimates: Floats
    labels: tuple[str, str] | None = None
    """What the dots and the line are, if not readings and estimates."""
    faults: Sequence[tuple[Micros, Micros]] = ()

    def plain(self) -> Plain:
        rows = np.full((len(self.times), 6), np.nan)
        rows[:, 0], rows[:, 1] = np.divide(self.times, SECOND), self.estimates
        rows[:, 5] = self.readings
        ordered = rows[np.unique(rows[:, 0], return_index=True)[1]]
        envelope = encode(thin(envelope_of(ordered), _MOST_BUCKETS)[0])
        facts = {"name": self.name, "model": self.caption, "unit": self.unit, "labels": self.labels}
        spans = [(start / SECOND, end / SECOND) for start, end in self.faults]
        return facts | {"sensors": [], "envelope": envelope, "faults": spans}


@dataclass(frozen=True)
class Report:
    parts: Sequence[Html]
    pictures: Mapping[str, Plain] = field(default_factory=dict)
    """The data from which the report's script draws."""
    period: str = ""

    def of_fit(self, model: str, data: Sequence[Path], zone: str) -> str:
        source = join([tag("b", model), f" to {_names(data)}"])
        footer = "Every figure here is statistical, and none is guaranteed."
        return self._html("fit", f"Fit of {model}", source, footer, {"zone": zone})

    def of_replay(self, config: Path, data: Sequence[Path]) -> str:
        source = join([tag("b", _names(data)), f" through {config.name}"])
        footer = (
            "Bounds hold as long as the sensors and the plant keep to the limits in the config."
        )
        return self._html("replay", f"Replay of {_names(data)}", source, footer, {})

    def _html(self, command: str, title: str, source: Html, footer: str, more: Plain) -> str:
        scripts = [_SHARED / name for name in ("common.js", "chart.js", "map.js", "alarm.js")]
        script = "\n".join(each.read_text("utf-8") for each in [*scripts, _OWN / f"{command}.js"])
        style = (_SHARED / "style.css").read_text("utf-8")
        return Template((_OWN / "page.html").read_text("utf-8")).substitute(
            policy=f"default-src 'none'; script-src {_hash(script)}; style-src {_hash(style)}",
            style=style,
            script=script,
            pictures=embedded(more | dict(self.pictures)),
            title=join([title]),
            command=command,
            source=source,
            period=join([self.period]),
            parts=join(self.parts),
            footer=f"Made by streamd {__version__}. {footer}",
        )


def embedded(pictures: Plain) -> str:
    """Return JSON with no < in it, so that no name can end the element that holds it."""
    return orjson.dumps(pictures, option=JSON_OPTIONS).decode().replace("<", "\\u003c")


def section(title: str, *content: object, note: str = "", name: str = "", css: str = "") -> Html:
    header = tag("header", tag("h2", title), tag("span", note, css="note") if note else "")
    return tag("section", header, *content, css=css, name=name)


def tiles(figures: Iterable[Sequence[str]]) -> Html:
    """Each figure is a label, a value and a detail, and may have a severity after those."""

    def tile(label: str, value: str, detail: str, severity: str = "") -> Html:
        parts = (tag("dt", label), tag("dd", value, css="figure"), tag("dd", detail))
        return tag("div", *parts, css=f"tile {severity}".strip())

    return tag("dl", *(tile(*each) for each in figures), css="tiles")


def listed(sentences: Iterable[str], otherwise: str) -> Html:
    items = [tag("li", each) for each in sentences]
    return tag("ul", *items) if items else tag("p", otherwise, css="note")


def charts(title: str, *content: object, note: str = "") -> Html:
    """Return the section in which the report's script draws the plots."""
    advice = tag("p", "The plots need JavaScript: open this file in a web browser.", css="note")
    parts = *content, tag("noscript", advice), tag("div", css="charts")
    note = f"{note} Drag across a plot to zoom in.".strip()
    return section(title, *parts, note=note, name="trends", css="trends")


def fit_report(
    warnings: Sequence[str], parts: Sequence[Html], heading: str, plots: Iterable[Plot]
) -> Report:
    notes = [section("Warnings", listed(warnings, ""))] if warnings else []
    return Report([*notes, *parts, charts(heading)], {"variables": [p.plain() for p in plots]})


def _names(data: Sequence[Path]) -> str:
    return some([path.name for path in data], _MOST_FILES)


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
