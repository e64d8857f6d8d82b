"""`init` and `replay`, unedited, on five measured plants with one sensor at a time made to lie.

It needs STREAMD_TEST_DATA with `plants/`. The optional arguments are the names of some records.
Each sensor under `seed` in plants.csv gets four faults: steps of 1 and of 3 standard deviations, a
drift from 0 to 3, and a freeze. Signs alternate by sensor, and faults never overlap. An alarm is
new if it is raised during the fault and the untouched replay lacks most of it.

named     The sensor is the subject of a new alarm. Being among `suspects` is not enough.
late      It is named, and is in alarm for half of the fault's second half.
innocent  Another sensor is the subject of a new alarm.
load      The alarms of the untouched record, but for silence, and its share of time in alarm.
"""

import csv
import gzip
import os
import sys
import tempfile
from collections import Counter
from contextlib import redirect_stderr
from dataclasses import dataclass
from io import StringIO
from pathlib import Path

import numpy as np

from streamd.cli.init import command
from streamd.engine.replay import Replay
from streamd.ingest.data import read_data
from streamd.site import load_site
from testbed.quality_control import DAY, MONTH, write_table

TUNED_ON, HELD_OUT = ("chiller", "turbine", "works"), ("air", "solar")
KINDS = ("step of 1", "step of 3", "drift", "freeze")


def seconds_of(stamps):
    return np.array(stamps, "datetime64[s]").astype(np.int64)


@dataclass
class Spell:
    kind: str
    sensor: int | None
    """The column of its subject, if that is a sensor."""
    raised: int
    row: int
    on: np.ndarray
    """By row and sensor, whether it stands and concerns that sensor."""


class Plant:
    def __init__(self, folder, facts, work):
        with gzip.open(record := folder / facts["record"], "rt") as file:
            header, *rows = csv.reader(file)
        times, self.names = seconds_of([row[0] for row in rows]), header[1:]
        values = np.array([[cell or "nan" for cell in row[1:]] for row in rows], float)
        known = np.where(values == float(facts["missing"] or "nan"), np.nan, values)
        later = times >= seconds_of(facts["until"])
        self.history, self.known = known[~later], known[later]
        self.times, self.values = times[later], values[later]
        self.onsets, self.lasts = (
            seconds_of(facts["onsets"].split()),
            int(facts["lasts_days"]) * DAY,
        )
        self.seeded, self._work = [self.names.index(n) for n in facts["seed"].split()], work
        with redirect_stderr(StringIO()):
            command(None, [record], work / "plant.yaml", None, until=facts["until"])

    def spells(self, values):
        """Replay the first rows of the record, with these readings."""
        columns = dict(zip(self.names, values.T, strict=True))
        table = write_table(self._work / "later.csv", self.times[: len(values)], columns)
        site, standing, found = load_site(self._work / "plant.yaml", alarms_only=True), {}, []
        batches = Replay(site, alarms_only=True).run(read_data(site.config, [table]))
        for body in (body for batch in batches for _, body in batch):
            key = kind, subject = body["kind"], body["subject"]
            row = np.searchsorted(self.times, time := seconds_of(body["time"][:19]))
            sensor = self.names.index(subject) if subject in self.names else None
            if body["active"]:
                if key not in standing:
                    on = np.zeros(self.values.shape, bool)
                    standing[key] = Spell(kind, sensor, int(time), row, on)
                    found.append(standing[key])
                concerned = body.get("suspects", []) if sensor is None else subject
                standing[key].on[row:] = np.isin(self.names, concerned)
            elif ended := standing.pop(key, None):
                ended.on[max(row, ended.row + 1) :] = False
        return [each for each in found if each.kind != "stale"]

    def spoil(self, values, kind, sensor, sign, onset):
        during = (self.times >= onset) & (self.times < onset + self.lasts)
        at, past = during & np.isfinite(self.known[:, sensor]), self.history[:, sensor]
        low, high = np.nanquantile(past, [0.005, 0.995])
        size = {"step of 1": 1, "step of 3": 3}.get(kind, 3 * (self.times[at] - onset) / self.lasts)
        if kind == "freeze":
            values[at, sensor] = values[at, sensor][0]
        else:
            values[at, sensor] += sign * size * past[(past >= low) & (past <= high)].std()

    def score(self):
        def union(spells):
            return sum((each.on for each in spells), np.zeros(self.values.shape, bool))

        def is_of_silence(spell):
            """An event of sensors that have all fallen silent counts as `stale` does."""
            first = np.searchsorted(self.times, spell.raised - 2 * np.median(np.diff(self.times)))
            just_before = self.known[first : spell.row, spell.on.any(axis=0)]
            return spell.sensor is None and spell.on.any() and np.isnan(just_before).all()

        load = [each for each in self.spells(self.values) if not is_of_silence(each)]
        before = union(each for each in load if each.sensor is not None)
        months = len(self.names) * np.ptp(self.times) / MONTH
        total = Counter(months=months, alarms=len(load), in_alarm=months * union(load).mean())
        faults = [(kind, j, (-1) ** k) for kind in KINDS for k, j in enumerate(self.seeded)]
        for first in range(0, len(faults), len(self.onsets)):
            values, batch = self.values.copy(), list(zip(faults[first:], self.onsets, strict=False))
            for fault, onset in batch:
                self.spoil(values, *fault, onset)
            end = np.searchsorted(self.times, batch[-1][1] + self.lasts)
            found = [each for each in self.spells(values[:end]) if each.sensor is not None]
            for (kind, j, _), onset in batch:
                during = (self.times >= onset) & (self.times < onset + self.lasts)
                raised = (each for each in found if each.row < end and during[each.row])
                new = {e.sensor for e in raised if before[during][e.on[during]].mean() < 0.5}
                second_half = during & (self.times >= onset + self.lasts / 2)
                is_late = j in new and union(found)[second_half, j].mean() >= 0.5
                total.update({"faults": 1, "named": int(j in new), kind: int(j in new)})
                total.update(late=int(is_late), innocent=int(bool(new - {j})))
        return total


def show(name, total):
    kinds = ", ".join(f"{kind} {total[kind]}" for kind in KINDS)
    print(
        f"{name:<9} named {total['named']} of {total['faults']} ({kinds}); late {total['late']}; "
        f"innocent {total['innocent']}; {total['alarms'] / total['months']:.2f} alarms a "
        f"sensor-month; {total['in_alarm'] / total['months']:.1%} of the time in alarm",
        flush=True,
    )


def main(*names):
    folder, everything = Path(os.environ["STREAMD_TEST_DATA"]) / "plants", Counter()
    rows = csv.DictReader((folder / "plants.csv").read_text().splitlines())
    plants = {facts["record"].split(".")[0]: facts for facts in rows}
    for name in names or (*HELD_OUT, *TUNED_ON):
        with tempfile.TemporaryDirectory() as work:
            total = Plant(folder, plants[name], Path(work)).score()
        show(name, total)
        everything.update(total)
    show("all", everything)


if __name__ == "__main__":
    main(*sys.argv[1:])
