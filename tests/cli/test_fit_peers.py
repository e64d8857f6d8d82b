"""A `peers` model from history, by `init` and by `fit`."""

import json

import numpy as np
import pytest

from streamd.cli import fit
from streamd.core.errors import UserError
from streamd.core.timebase import SECOND
from streamd.models.base import Frame, Reading
from streamd.site import load_site
from testbed.peers import inflows
from testbed.quality_control import HOUR, initialised, replayed, write_table

CONFIG = """
sensors: {a: {}, b: {}, "<c>": {unit: L/s}}
models: {m: {kind: peers, step: 1h, sensors: ["*"], fitted: m.json}}
"""


def export(path, table, names, first=0):
    seconds = HOUR * (first + np.arange(len(table)))
    return write_table(path, seconds, dict(zip(names, table.T, strict=True)))


def test_init_finds_the_groups_and_its_config_names_a_later_step(tmp_path):
    second = np.cumsum(np.sin(np.arange(700) ** 2.0))[:, None]
    rng = np.random.default_rng(0)
    table = np.c_[
        inflows(700, 3)[1], second + rng.normal(50, 0.05, (700, 3)), rng.normal(size=700).cumsum()
    ]
    site = initialised(tmp_path, export(tmp_path / "old.csv", table[:600], "abcpqrz"))
    groups = [each.sensors for each in site.config.models.values() if each.kind == "peers"]
    assert groups == [list("abc"), list("pqr")]
    assert "no other sensors follow z closely enough" in site.path.read_text()
    table[630:, 1] *= 1.1
    (episode,) = replayed(site, export(tmp_path / "new.csv", table[600:], "abcpqrz", 600))
    assert (episode.kind, episode.subject) == ("sensor_fault", "b")
    assert episode.body["bias"]["value"] == pytest.approx(table[630:, 1].mean() / 11, rel=0.3)


@pytest.mark.parametrize(("hours", "cause"), [(100, "too short"), (600, "no other sensors follow")])
def test_init_says_plainly_why_there_are_no_peers(tmp_path, hours, cause):
    walks = np.random.default_rng(0).normal(size=(hours, 5)).cumsum(axis=0) + 100
    site = initialised(tmp_path, export(tmp_path / "old.csv", walks, "abcde"))
    text = " ".join(site.path.read_text().replace("#", " ").split())
    assert "No peers model is proposed" in text
    assert cause in text
    assert (list(site.config.sensors), list(site.config.models)) == (list("abcde"), ["signals"])


@pytest.mark.parametrize("split", [600, 605])
def test_a_fit_carries_on_as_if_the_model_had_run_through_its_history(tmp_path, split):
    (config := tmp_path / "config.yaml").write_text(CONFIG.replace(", fitted: m.json", ""))
    unbroken = load_site(config).models["m"]
    table, names = inflows(700, 3)[1].round(2), ("a", "b", "<c>")
    table[560:620, 0] = np.nan
    table[594:, 1] += 1
    config.write_text(CONFIG)
    data = export(tmp_path / "old.csv", table[:split], names)
    fit.command(config, "m", [data], tmp_path / "m.json")
    frames = [
        Frame(
            int(HOUR * n) * SECOND,
            {k: Reading(x, x, x, 0) for k, x in zip(names, row, strict=True) if not np.isnan(x)},
        )
        for n, row in enumerate(table.tolist())
    ]
    expected = list(map(unbroken.step, frames))[split:]
    results = list(map(load_site(config).models["m"].step, frames[split:]))
    assert any(each.findings for each in expected)
    for ours, theirs in zip(results, expected, strict=True):
        assert [f.message for f in ours.findings] == [f.message for f in theirs.findings]
        for name in names:
            a, b = ours.values[name], theirs.values[name]
            assert (a.value, a.sigma) == pytest.approx((b.value, b.sigma))


def test_fit_leaves_out_a_fault_and_writes_a_file_that_is_checked(tmp_path, capsys):
    (config := tmp_path / "config.yaml").write_text(CONFIG)
    table, names, fitted = inflows(600, 3)[1], ("a", "b", "<c>"), tmp_path / "m.json"
    table[420:500, 2] += 5
    with pytest.raises(UserError, match="the record is too short"):
        fit.command(config, "m", [export(tmp_path / "few.csv", table[:20], names)], fitted)
    data = export(tmp_path / "old.csv", table, names)
    fit.command(config, "m", [data], fitted, report := tmp_path / "fit.html")
    assert "Z: <c> +" in capsys.readouterr().out
    page = report.read_text()
    plots = json.loads(page.split('id="pictures">')[1].split("</script>")[0])["variables"]
    assert ([len(each["faults"]) for each in plots], "<c>" in page) == ([0, 0, 1], False)
    assert load_site(config).warnings == ()

    config.write_text(CONFIG.replace("a: {}", "a: {}, new: {}"))
    assert "lacks new" in load_site(config).warnings[0]
    for old, new, complaint in (("1h", "2h", "a step of 1h"), ("L/s", "m3/h", "<c> in L/s")):
        config.write_text(CONFIG.replace(old, new))
        with pytest.raises(UserError, match=complaint):
            load_site(config)
    content = json.loads(fitted.read_text())
    fitted.write_text(json.dumps(content | {"sensors": {"a": None}}))
    with pytest.raises(UserError, match="is damaged"):
        load_site(config)
