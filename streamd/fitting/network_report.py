"""The report of a network's fit: its gauges, its faults, and a map of the leaks in sight."""

import math
from collections.abc import Iterator

import numpy as np

from streamd.core.plain import Plain
from streamd.core.text import rounded
from streamd.core.timebase import rfc3339
from streamd.models.network.calibration.coverage import Coverage, coverage
from streamd.models.network.calibration.fit import Result
from streamd.models.network.calibration.history import SampledHistory
from streamd.models.network.calibration.review import Review
from streamd.models.network.filter.observer import Observer
from streamd.models.network.inp.elements import Units
from streamd.models.network.layout import map_of
from streamd.web.report.builder import Plot, Report, Table, charts, listed, section, tiles
from streamd.web.report.markup import tag

_COLUMNS = ("Sensor", "Measures", "Unit", "Residual before", "Residual after", "Offset", "Noise")
_CLASSES = (("", 1), ("low", 2), ("medium", 4), ("high", 8), ("critical", math.inf))
"""Colours of the map, each up to a multiple of the smallest leak at the best-watched junctions."""


def gauge_table(review: Review) -> Table:
    def spelt(*figures: float) -> list[str]:
        return ["none" if math.isnan(x) else f"{rounded(x, 3):g}" for x in figures]

    rows = [
        [g.sensor, g.variable, g.unit, *spelt(g.before, g.after, g.offset, g.noise)]
        for g in review.gauges
    ]
    note = "Root mean square of the hourly readings less what the model and the other sensors give."
    return Table("Each gauge, on the days held out", _COLUMNS, rows, 3, note)


def report_of(
    model: str,
    observer: Observer,
    units: Units,
    history: SampledHistory,
    result: Result,
    review: Review,
) -> Report:
    plant, seen = observer.plant, coverage(result.monitor)
    advised = [plant.network.nodes[node].id for node, _ in seen.advice]
    pictures = {
        "model": model,
        "layout": map_of(plant.network, plant.gauges),
        "advised": advised,
        "variables": [each.plain() for each in _residuals(observer, result, review)],
        **_map(observer, units, result, seen),
    }
    advice = Table(
        "Where the next gauges would help most",
        ("Order", "Pressure gauge at", "Leaks that stand out are then smaller by"),
        [(str(k + 1), advised[k], f"{1 - left:.0%}") for k, (_, left) in enumerate(seen.advice)],
        2,
        "Each row includes those above it.",
    )
    median = float(np.median(seen.smallest)) / units.flow_size if len(seen.smallest) else math.inf
    smallest = f"{rounded(median):g} {units.flow}" if median < math.inf else "none"
    explained = sum(not each.is_unexplained for each in review.gauges)
    figures = [
        (
            "History",
            f"{history.days(observer.step):.0f} days",
            "the last quarter was held out first",
        ),
        ("Gauges explained", f"{explained} of {len(review.gauges)}", "by the calibrated network"),
        ("Smallest leak", smallest, "at the median junction"),
    ]
    of_file = listed(
        (f"{each}." for each in review.faults_of_the_file()),
        "Nothing is further from the file than real networks are.",
    )
    of_history = listed(
        (f"{each}." for each in (*review.warnings(), *review.faults_of_the_history())),
        "No fault was found in it.",
    )
    faults = (
        section("What seems wrong in the file", of_file),
        section("Notes on the history", of_history),
    )
    parts = [
        tiles(figures),
        tag("div", *faults, css="pair even"),
        section(
            "What moves",
            listed(
                (f"{each}." for each in review.moves()),
                "No valve, pump or source was seen to move.",
            ),
        ),
        tag("div", name="maps"),
        advice.html(),
        gauge_table(review).html(),
        charts(
            "Residuals on the days held out",
            note="Dots are before the fit, and the line is after it.",
        ),
    ]
    return Report(parts, pictures, f"{rfc3339(history.hours[0].time)} to {rfc3339(history.end)}")


def _map(observer: Observer, units: Units, result: Result, seen: Coverage) -> dict[str, Plain]:
    nodes, sites = observer.plant.network.nodes, result.monitor.causes.sites
    sizes = seen.smallest / units.flow_size
    finite = sizes[np.isfinite(sizes)]
    best = rounded(1.25 * np.quantile(finite, 0.1)) if len(finite) else 1.0
    limits = [best * multiple for _, multiple in _CLASSES]
    labels = [f"up to {limit:g}" for limit in limits[:-1]] + [f"over {limits[-2]:g}"]
    places = np.searchsorted(limits[:-1], sizes).tolist()
    return {
        "key": [
            [f"{label} {units.flow}", css] for label, (css, _) in zip(labels, _CLASSES, strict=True)
        ],
        "leaks": [
            [nodes[node].id, _CLASSES[k][0]] for node, k in zip(sites, places, strict=True) if k
        ],
    }


def _residuals(observer: Observer, result: Result, review: Review) -> Iterator[Plot]:
    times = [[each.time for each in sweep.snapshots] for sweep in (result.before, result.after)]
    both, first, second = np.intersect1d(times[0], times[1], return_indices=True)
    for k, (gauge, size) in enumerate(zip(review.gauges, observer.instruments.size, strict=False)):
        residuals = (
            result.before.residuals[first, k] / size,
            result.after.residuals[second, k] / size,
        )
        yield Plot(
            gauge.variable, gauge.sensor, gauge.unit, both.tolist(), *residuals, ("before", "after")
        )
