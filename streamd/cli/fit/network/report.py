"""A network's fit as text, and as one HTML file drawn by the status page's own scripts."""

import math
from collections.abc import Iterable, Iterator
from importlib.resources import files

import numpy as np

from streamd.cli.fit.network.fitting import Fitted
from streamd.cli.fit.page import fill
from streamd.cli.fit.request import FitRequest
from streamd.core.errors import some
from streamd.core.plain import Plain
from streamd.core.text import rounded
from streamd.core.timebase import SECOND, rfc3339
from streamd.models.network.calibration.coverage import Coverage, coverage
from streamd.models.network.layout import map_of
from streamd.web.envelope import encode, envelope_of
from streamd.web.report.markup import Html, join, table, tag

_SHARED, _OWN = files("streamd.web") / "static", files("streamd.cli.fit.network") / "static"
_COLUMNS = ("Sensor", "Measures", "Unit", "Residual before", "Residual after", "Offset", "Noise")
_CLASSES = (("", 1), ("low", 2), ("medium", 4), ("high", 8), ("critical", math.inf))
"""Colours of the map, each up to a multiple of the smallest leak at the best-watched junctions."""


def _rows(fitted: Fitted) -> list[list[str]]:
    return [
        [
            g.sensor,
            g.variable,
            g.unit,
            *(
                "none" if math.isnan(x) else f"{rounded(x, 3):g}"
                for x in (g.before, g.after, g.offset, g.noise)
            ),
        ]
        for g in fitted.review.gauges
    ]


def summary(fitted: Fitted) -> Iterator[str]:
    days, review = fitted.history.days(fitted.observer.step), fitted.review
    yield f"Fitted to {days:.0f} days. Residuals are hourly, on the last quarter, held out."
    rows = [list(_COLUMNS), *_rows(fitted)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
    yield from (f"Unlike the file: {each}." for each in review.faults_of_the_file())
    yield from (f"In the history: {each}." for each in review.faults_of_the_history())


def render(fitted: Fitted, request: FitRequest) -> str:
    review, plant, units = fitted.review, fitted.observer.plant, fitted.units
    seen = coverage(fitted.result.causes, fitted.result.calibration)
    scripts = [*(_SHARED / name for name in ("common.js", "chart.js", "map.js")), _OWN / "fit.js"]
    advised = [plant.network.nodes[node].id for node, _ in seen.advice]
    pictures = {
        "model": request.model,
        "zone": str(request.site.config.timezone),
        "layout": map_of(plant.network, plant.gauges),
        "advised": advised,
        "variables": list(_residuals(fitted)),
        **_map(fitted, seen),
    }
    advice = [
        (k, name, f"{1 - left:.0%}")
        for k, (name, (_, left)) in enumerate(zip(advised, seen.advice, strict=True), 1)
    ]
    median = float(np.median(seen.smallest)) / units.flow_size if len(seen.smallest) else math.inf
    explained = sum(not each.is_unexplained for each in review.gauges)
    tiles = [
        (
            "History",
            f"{fitted.history.days(fitted.observer.step):.0f} days",
            "the last quarter was held out first",
        ),
        ("Gauges explained", f"{explained} of {len(review.gauges)}", "by the calibrated network"),
        (
            "Smallest leak",
            f"{rounded(median):g} {units.flow}" if median < math.inf else "none",
            "at the median junction",
        ),
    ]
    return fill(
        _OWN / "fit.html",
        scripts,
        pictures,
        model=join([request.model]),
        files=join([some([path.name for path in request.data], 6)]),
        period=f"{rfc3339(fitted.history.hours[0].time)} to {rfc3339(fitted.history.end)}",
        tiles=join(
            tag("div", tag("dt", a), tag("dd", b, css="figure"), tag("dd", c), css="tile")
            for a, b, c in tiles
        ),
        gauges=table(
            [(name, "name" if k < 3 else "number") for k, name in enumerate(_COLUMNS)],
            _rows(fitted),
        ),
        file=_listed(
            review.faults_of_the_file(), "Nothing is further from the file than real networks are."
        ),
        history=_listed(
            [*review.warnings(), *review.faults_of_the_history()], "No fault was found in it."
        ),
        advice=table(
            [
                ("Order", "tight"),
                ("Pressure gauge at", "name"),
                ("Leaks that stand out are then smaller by", "number"),
            ],
            advice,
        ),
    )


def _listed(sentences: Iterable[str], otherwise: str) -> Html:
    items = [tag("li", f"{each}.") for each in sentences]
    return tag("ul", *items) if items else tag("p", otherwise, css="note")


def _map(fitted: Fitted, seen: Coverage) -> dict[str, Plain]:
    nodes, sites = fitted.observer.plant.network.nodes, fitted.result.causes.sites
    sizes = seen.smallest / fitted.units.flow_size
    finite = sizes[np.isfinite(sizes)]
    best = rounded(1.25 * np.quantile(finite, 0.1)) if len(finite) else 1.0
    limits = [best * multiple for _, multiple in _CLASSES]
    labels = [f"up to {limit:g}" for limit in limits[:-1]] + [f"over {limits[-2]:g}"]
    places = np.searchsorted(limits[:-1], sizes).tolist()
    return {
        "key": [
            [f"{label} {fitted.units.flow}", css]
            for label, (css, _) in zip(labels, _CLASSES, strict=True)
        ],
        "leaks": [
            [nodes[node].id, _CLASSES[k][0]] for node, k in zip(sites, places, strict=True) if k
        ],
    }


def _residuals(fitted: Fitted) -> Iterator[Plain]:
    """The dots of a chart are the residuals before, and its line those after."""
    before, after = fitted.result.before, fitted.result.after
    times = [[each.time / SECOND for each in sweep.snapshots] for sweep in (before, after)]
    both, first, second = np.intersect1d(times[0], times[1], return_indices=True)
    for k, gauge in enumerate(fitted.review.gauges):
        rows, size = np.full((len(both), 6), np.nan), fitted.observer.instruments.size[k]
        rows[:, 0], rows[:, 1], rows[:, 5] = (
            both,
            after.residuals[second, k] / size,
            before.residuals[first, k] / size,
        )
        yield {
            "name": gauge.variable,
            "sensors": [gauge.sensor],
            "model": "",
            "labels": ["before", "after"],
            "unit": gauge.unit,
            "envelope": encode(envelope_of(rows)),
        }
