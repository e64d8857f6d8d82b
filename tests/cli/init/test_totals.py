import numpy as np
import pytest

from streamd.cli.init import command
from streamd.engine.replay import Replay
from streamd.ingest.data import read_data
from streamd.site import load_site
from testbed.engine import START

RNG, K = np.random.default_rng(0), np.arange(400)
TIPS = 0.2 * RNG.choice([0, 0, 0, 0, 0, 1, 2, 6], 400)
DRAWN = RNG.integers(5, 40, 400)
COLUMNS = {
    "rain (mm)": (94.4 + TIPS.cumsum(), "difference"),
    "rain_today": (TIPS.reshape(4, 100).cumsum(axis=1).ravel(), "difference"),
    "dma7 (m3)": (np.where(K == 99, 0, 10**6 + DRAWN.cumsum()), "rate"),
    "reg40001": (DRAWN.cumsum() % 4096, "difference"),
    "rain_step (mm)": (TIPS, None),
    "wet_well": (0.5 + 0.03 * (K % 40) + RNG.uniform(0, 0.01, 400), None),
    "heater": (20 + 30 * (1 - np.exp(-K / 300)), None),
    "tank (m3)": (DRAWN.cumsum(), None),
    "flow_meter": (50.0 * (K % 30 < 20), None),
}


def test_running_totals_are_told_from_what_merely_rises(tmp_path):
    rows = zip(START + 900 * K, *(values.round(4) for values, _ in COLUMNS.values()), strict=True)
    data, config = tmp_path / "export.csv", tmp_path / "config.yaml"
    lines = [",".join(["time", *COLUMNS]), *(",".join(map(str, row)) for row in rows)]
    data.write_text("\n".join(lines))
    command(None, [data], config, None)
    site = load_site(config)
    found = {name: sensor.counter for name, sensor in site.config.sensors.items()}
    assert found == {name.split()[0]: counter for name, (_, counter) in COLUMNS.items()}

    bodies = [b for batch in Replay(site).run(read_data(site.config, [data])) for _, b in batch]
    assert not [b for b in bodies if b.get("active") and found.get(b["subject"])]
    rain, flow = (
        [
            b["values"][name]
            for b in bodies
            if b.get("model") == "signals" and name in b.get("values", ())
        ]
        for name in ("rain", "dma7")
    )
    assert sum(entry["measured"] for entry in rain) == pytest.approx(TIPS[1:].sum())
    assert (flow[0]["measured"], flow[0]["unit"]) == (4 * DRAWN[1], "m3/h")


def test_a_total_named_after_a_pipe_is_not_given_to_the_network(tmp_path):
    inp, data, config = (tmp_path / name for name in ("net.inp", "export.csv", "config.yaml"))
    inp.write_text(
        "[JUNCTIONS]\nJ 10 10\n[RESERVOIRS]\nR 60\n[PIPES]\nP1 R J 100 300 100\n"
        "[OPTIONS]\nUnits LPS\n"
    )
    rows = (
        f"{START + 900 * k},{10**6 + x},{49.9 + k % 3 / 100}" for k, x in enumerate(DRAWN.cumsum())
    )
    data.write_text("\n".join(["time,flow_P1 (m3),pressure_J (m)", *rows]))
    command(inp, [data], config, None)
    site = load_site(config)
    assert site.config.sensors["flow_P1"].counter == "rate"
    assert [list(model.sensors) for name, model in site.models.items() if name == "network"] == [
        ["pressure_J"]
    ]
