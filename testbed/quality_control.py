"""`init` and then `replay` in this process, and the scoring of their alarms on river records."""

import csv
from contextlib import redirect_stderr
from datetime import datetime
from io import StringIO
from typing import NamedTuple

import numpy as np

from streamd.cli.init import command
from streamd.engine.replay import Replay
from streamd.ingest.data import read_data
from streamd.site import load_site

HOUR = 3600
DAY = 24 * HOUR
MONTH = 30.44 * DAY
RIVER_SENSORS = ("temp", "cond", "ph", "do")


class Episode(NamedTuple):
    kind: str
    subject: str
    start: float
    """When it was raised, in seconds since 1970."""
    end: float
    body: dict


def initialised(folder, *data, settings=None):
    with redirect_stderr(StringIO()):
        command(None, list(data), folder / "config.yaml", settings)
    return load_site(folder / "config.yaml")


def episodes_in(messages):
    """Pair each raising of an alarm, but for silence, with its clearing or with infinity."""
    standing, ended = {}, []
    for _, body in messages:
        if not body or body.get("kind", "stale") == "stale":
            continue
        if body["kind"] == "event" and "sensors fell silent together" in body["message"]:
            continue
        key, time = (
            (body["kind"], body["subject"]),
            datetime.fromisoformat(body["time"]).timestamp(),
        )
        if body["active"]:
            start = standing[key].start if key in standing else time
            standing[key] = Episode(*key, start, np.inf, body)
        elif key in standing:
            ended.append(standing.pop(key)._replace(end=time))
    return sorted([*ended, *standing.values()], key=lambda episode: episode.start)


def replayed(site, *data):
    batches = Replay(site, alarms_only=True).run(read_data(site.config, data))
    return episodes_in(message for batch in batches for message in batch)


def write_table(path, seconds, columns):
    """Write readings by name, with an empty cell for NaN."""
    stamps = np.datetime_as_string(np.asarray(seconds).astype("datetime64[s]"), timezone="UTC")
    cells = [["" if x != x else f"{x:.7g}" for x in each.tolist()] for each in columns.values()]
    rows = map(",".join, zip(stamps, *cells, strict=True))
    path.write_text("\n".join([",".join(["time", *columns]), *rows]) + "\n")
    return path


class River:
    """One site of the Logan River Observatory, with its technicians' labels."""

    def __init__(self, path):
        with path.open() as file:
            rows = list(csv.DictReader(file))

        def column(name):
            return np.array([np.nan if r[name] in ("", "NULL") else float(r[name]) for r in rows])

        self.seconds = np.array([row["datetime"] for row in rows], "datetime64[s]").astype(float)
        self.logged = {name: column(name) for name in RIVER_SENSORS}
        self._corrected = {name: column(f"{name}_cor") for name in RIVER_SENSORS}
        self._qualifiers = {name: column(f"{name}_qual") for name in RIVER_SENSORS}

    def score(self, spells):
        """Score the (start, end) of the alarms of each sensor.

        Return the events caught, all events, false alarms, sensor-months, and the healthy samples
        in alarm and in all.
        """
        return sum(self._score(name, spells.get(name, ())) for name in RIVER_SENSORS)

    def _score(self, name, spells):
        times, logged, corrected = self.seconds, self.logged[name], self._corrected[name]
        qualifier = self._qualifiers[name]
        labelled = (~np.isnan(qualifier) & (qualifier != 10)) | (corrected == -9999)
        marks = times[labelled & np.isfinite(logged) & (logged != -9999)]
        events = (
            np.split(marks, np.flatnonzero(np.diff(marks) > 2 * HOUR) + 1) if len(marks) else []
        )
        caught = sum(
            any(
                start <= event[-1] + HOUR / 2 and end > event[0] - HOUR / 2 for start, end in spells
            )
            for event in events
        )
        doubtful = times[labelled | (logged == -9999)]
        after = np.searchsorted(doubtful, times - 2 * HOUR)
        healthy = (np.r_[doubtful, np.inf][after] > times + 2 * HOUR) & np.isfinite(corrected)
        alarmed, false = np.zeros(len(times), bool), 0
        for start, end in spells:
            within = (times >= start) & (times < end)
            alarmed |= within
            false += healthy[within].all()
        months = (times[-1] - times[0]) / MONTH
        return np.array(
            [caught, len(events), false, months, (alarmed & healthy).sum(), healthy.sum()]
        )


def spells_of(episodes):
    """Return the (start, end) of the alarms on each sensor, or that suspect it."""
    spells = {}
    for each in episodes:
        for name in {each.subject, *each.body.get("suspects", ())}:
            spells.setdefault(name, []).append((each.start, each.end))
    return spells
