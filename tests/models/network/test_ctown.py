"""The C-Town example, on hours of the clean year with attacks of our own making."""

import csv
import shutil
from itertools import islice

import numpy as np
import pytest

from streamd.engine.replay import Replay
from streamd.ingest.data import read_data
from streamd.site import load_site
from testbed.batadal import CONFIG, false_alarms, score
from testbed.environment import public_data
from testbed.grids import grid

TAMPERED = {
    "nothing": {},
    "a level is offset": {"L_T1": 2.0},
    "a pump is off its curve": {"F_PU7": -5.0},
}


@pytest.mark.parametrize("case", grid(TAMPERED, quick=["nothing"]))
def test_the_tampered_hour_and_sensor_are_found(tmp_path, case):
    shutil.copy(public_data("batadal/CTOWN.INP"), tmp_path)
    site = load_site(tmp_path / shutil.copy(CONFIG, tmp_path))
    with public_data("batadal/BATADAL_dataset03.csv").open() as file:
        rows = list(islice(csv.DictReader(file), 2))
    for sensor, change in TAMPERED[case].items():
        rows[1][sensor] = float(rows[1][sensor]) + change
    with (tmp_path / "record.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)
    batches = Replay(site).run(read_data(site.config, [tmp_path / "record.csv"]))
    bodies = [body for batch in batches for _, body in batch]
    qualities = [body["quality"] for body in bodies if "quality" in body]
    assert qualities == ["good", "uncertain" if TAMPERED[case] else "good"]
    assert {name for body in bodies for name in body.get("suspects", ())} >= set(TAMPERED[case])


def test_the_score_is_the_organisers():
    alarmed = np.zeros(100, dtype=bool)
    alarmed[[*range(12, 22), 90]] = True
    attacks = [range(10, 20), range(50, 60)]
    total, timely, hit, quiet, delays = score(alarmed, attacks)
    assert (timely, hit, quiet, delays) == (pytest.approx(0.4), 0.4, 1 - 3 / 80, [2, None])
    assert total == pytest.approx((0.4 + (0.4 + 77 / 80) / 2) / 2)
    assert false_alarms(alarmed, attacks) == [90]
