"""`streamd init` as a new user runs it: its config must load, and replay quietly."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest

import streamd.demo
from streamd.cli.init import command
from streamd.core.errors import UserError
from streamd.engine.replay import Replay
from streamd.ingest.data import read_data
from streamd.site import load_site
from testbed.environment import public_data

TOWN = Path(streamd.demo.__file__).parent / "town.inp"
SMALL = """
[JUNCTIONS]
J1 0 20
[RESERVOIRS]
R1 50
[PIPES]
P1 R1 J1 1000 200 100
[OPTIONS]
UNITS LPS
[END]
"""


def start(folder, *data, inp=None, settings=None):
    command(inp, list(data), folder / "config.yaml", settings)
    return load_site(folder / "config.yaml")


def table(folder, text):
    (path := folder / "export.csv").write_text(text, encoding="utf-8")
    return path


def replay(site, *data):
    """Return the estimates and the alarms."""
    messages = [m for batch in Replay(site).run(read_data(site.config, data)) for m in batch]
    return [
        [body for topic, body in messages if kind in topic] for kind in ("/estimate/", "/alarm/")
    ]


def test_a_healthy_record_is_enclosed_without_alarms_and_a_spike_is_caught(tmp_path):
    truth = [3 + math.sin(n / 100) for n in range(1000)]
    values = np.round(truth + np.random.default_rng(0).normal(0, 0.01, 1000), 3)

    def export():
        rows = (f"{n * 60},{n},{value},{n // 300 % 2},ok" for n, value in enumerate(values))
        return table(tmp_path, "\n".join(["time,row,Level (m),pump,note", *rows]))

    site = start(tmp_path, export())
    assert list(site.config.sensors) == ["Level", "pump"]
    assert site.config.sensors["Level"].unit == "m"
    assert site.warnings == ()
    assert "PROPOSAL" in site.path.read_text()
    assert "step 1m" in site.path.read_text()
    estimates, alarms = replay(site, export())
    assert alarms == []
    for estimate, true in zip(estimates, truth, strict=True):
        assert estimate["values"]["Level"]["lower"] <= true <= estimate["values"]["Level"]["upper"]
    values[500] += 0.5
    assert {alarm["kind"] for alarm in replay(site, export())[1]} == {"sensor_fault"}


def test_names_from_a_file_stay_text(tmp_path):
    names = [
        "<script>",
        "a: {b}",
        "a#b",
        "a+b",
        "null",
        "010",
        'x"\\',
        "é\u00a0ü",
        "<<",
        "- a",
        "a\nb",
    ]
    header = ",".join(["time", *('"' + name.replace('"', '""') + '"' for name in names)])
    rows = (",".join([str(n), *[str(n % 3 + 0.5)] * len(names)]) for n in range(12))
    site = start(tmp_path, path := table(tmp_path, "\n".join([header, *rows])))
    assert [sensor.column or name for name, sensor in site.config.sensors.items()] == names
    assert len(replay(site, path)[0]) == 12 * len(names)


def test_a_long_table_with_units_and_a_code_for_no_reading(tmp_path):
    rows = [f"{13 + n}/01/2026;T1;{value};m" for n, value in enumerate(["1,5", "-999", "2,5", "2"])]
    config = start(tmp_path, table(tmp_path, "\n".join(["Zeit;Stelle;Wert;Unit", *rows]))).config
    assert (config.day_first, config.data.missing) == (True, ("-999",))
    assert config.sensors["T1"].unit == "m"
    assert config.sensors["T1"].error.high < 10
    assert list(map(float, config.sensors["T1"].missing)) == [-999]


def test_a_capture_gives_the_real_topics(tmp_path):
    lines = (
        json.dumps({"tst": 1767225600 + n, "topic": topic, "retain": 0, "payload": payload})
        for n in range(12)
        for topic, payload in (("site/tank 1", str(n % 3 + 0.5)), ("site/log", "started"))
    )
    site = start(tmp_path, path := table(tmp_path, "\n".join(lines)))
    assert [sensor.topic for sensor in site.config.sensors.values()] == ["site/tank 1"]
    assert "no plain numbers: site/log" in site.path.read_text()
    assert len(replay(site, path)[0]) == 12


def test_a_setting_that_the_data_needs_is_asked_for_and_kept(tmp_path):
    path = table(tmp_path, "time,a\n10/11/2025,1.5\n11/11/2025,2.5\n")
    with pytest.raises(UserError, match=r"(?s)set day_first.*--set KEY=VALUE"):
        start(tmp_path, path)
    for wrong in ("day_first=maybe", "data.decimel=comma", "mqtt.url=x", "timezone"):
        with pytest.raises(UserError, match="--set"):
            start(tmp_path, path, settings=[wrong])
    config = start(tmp_path, path, settings=["day_first=true", "timezone=Asia/Tokyo"]).config
    assert (config.day_first, str(config.timezone)) == (True, "Asia/Tokyo")


def test_nothing_is_overwritten_and_a_source_is_needed(tmp_path, capsysbinary):
    (kept := tmp_path / "config.yaml").write_text("mine")
    with pytest.raises(UserError, match="already exists"):
        start(tmp_path, inp=TOWN)
    assert kept.read_text() == "mine"
    with pytest.raises(UserError, match="--inp FILE, --data FILE or both"):
        command()
    command(TOWN)
    assert capsysbinary.readouterr().out.startswith(b"# A starter config")


def test_a_network_alone_gets_the_usual_sensors(tmp_path):
    site = start(tmp_path, inp=Path(shutil.copy(TOWN, tmp_path)))
    assert "inp: town.inp" in site.path.read_text()
    measured = {name.partition("/")[0] for name in site.config.models["network"].measure}
    assert measured == {"level", "flow", "status"}


@pytest.mark.parametrize(
    ("factor", "offset", "multiplier", "error"),
    [(1, 0, (0.5, 1.6), 1.2), (6, 0, (0.25, 3), 1.2), (1, 4, (0.5, 1.6), 4.8)],
    ids=["as in the file", "far more demand", "a gauge's zero is off"],
)
def test_the_bounds_grow_until_the_data_fits(tmp_path, factor, offset, multiplier, error):
    (inp := tmp_path / "small.inp").write_text(SMALL.replace("200 100", "400 100"))
    flows = 20 * factor * (1 + 0.02 * np.sin(np.arange(12) / 4))
    # Hazen-Williams, in SI units.
    heads = 50 + offset - 10.667 * 1000 * (flows / 1000 / 100) ** 1.852 / 0.4**4.871
    rows = (f"{n * 3600},{flows[n]:.2f},{heads[n]:.2f},7" for n in range(12))
    path = table(tmp_path, "\n".join(["time,F_P1,P_J1,other", *rows]))
    site = start(tmp_path, path, inp=inp)
    model = site.config.models["network"]
    assert model.measure == {"flow/P1": ("F_P1",), "pressure/J1": ("P_J1",)}
    assert (model.step, model.uncertainty.zones["town"].multiplier) == (3600, multiplier)
    assert site.config.sensors["P_J1"].error.high == error
    assert replay(site, path)[1] == []


@pytest.mark.parametrize(("late", "controls"), [(0, "strict"), (1, "possible")])
def test_strict_controls_are_proposed_if_the_data_obeys_them(tmp_path, late, controls):
    timers = "LINK P2 CLOSED AT CLOCKTIME 5:30 AM\nLINK P2 OPEN AT CLOCKTIME 8:30 AM\n"
    extra = f"[PIPES]\nP2 R1 J1 1000 200 100\n[CONTROLS]\n{timers}[END]"
    (inp := tmp_path / "small.inp").write_text(SMALL.replace("[END]", extra))
    rows = (f"{n * 3600},{int(not 6 <= n % 24 <= 8 + late)}" for n in range(26))
    site = start(tmp_path, table(tmp_path, "\n".join(["time,S_P2", *rows])), inp=inp)
    assert site.config.models["network"].controls == controls


def test_a_record_that_begins_at_the_files_time_zero_gives_the_start(tmp_path):
    (inp := tmp_path / "small.inp").write_text(
        SMALL.replace("[END]", "[PATTERNS]\n1 0.5 1 2\n[END]")
    )
    rows = (f"2026-01-01T{1 + n:02}:00:00Z,{(10, 20, 40)[n % 3]}" for n in range(9))
    site = start(tmp_path, table(tmp_path, "\n".join(["time,F_P1 (L/s)", *rows])), inp=inp)
    assert site.config.models["network"].start.isoformat() == "2026-01-01T01:00:00+00:00"


def test_a_long_record_with_few_rows_gets_a_quick_model_and_no_fit(tmp_path):
    (inp := tmp_path / "small.inp").write_text(SMALL)
    rows = (f"{hour * 3600},20" for hour in (0, 1, 2, 50_000))
    site = start(tmp_path, table(tmp_path, "\n".join(["time,F_P1", *rows])), inp=inp)
    model = site.config.models["network"]
    assert (model.bounds, model.tank_balance, model.step) == (True, False, 3600)
    assert "The network is not fitted" in site.path.read_text()


def test_the_logger_file(tmp_path):
    site = start(tmp_path, path := public_data("logger/campbell_toa5_MET.dat"))
    estimates, alarms = replay(site, path)
    assert (len(estimates), alarms, site.warnings) == (17 * 1351, [], ())
    assert "RECORD" not in site.config.sensors
