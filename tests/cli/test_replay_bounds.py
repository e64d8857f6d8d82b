"""How often `init` has a network's bounds solved, and `replay --bounds`."""

import json

import pytest

from testbed.daemon import streamd
from testbed.epanet_grid import street_grid
from testbed.epanet_town import TOWN
from tests.cli.init.test_init import SMALL, start, table

MIDNIGHT = 1767225600


def rows(count, step=3600, value=lambda _: 20):
    return [f"{MIDNIGHT + k * step},{value(k)}" for k in range(count)]


@pytest.mark.parametrize(("step", "bounds"), [(300, True), (1, 8)])
def test_init_solves_every_step_where_a_core_keeps_up(tmp_path, step, bounds):
    (inp := tmp_path / "grid.inp").write_text(street_grid(10))
    record = table(tmp_path, "\n".join(["time,P_J1_1", *rows(6, step, lambda k: 50 + k / 100)]))
    site = start(tmp_path, record, inp=inp)
    model = site.config.models["network"]
    assert (model.bounds, model.diagnose, model.prove_health) == (bounds, True, True)
    assert not [each for each in site.warnings if "prove_health" in each]


@pytest.mark.parametrize(("last", "is_balanced"), [(5, True), (5000, False)])
def test_init_keeps_the_tanks_balance_unless_the_record_is_long(tmp_path, last, is_balanced):
    lines = [*rows(4, value=lambda k: 4 + k / 100), f"{MIDNIGHT + last * 3600},4"]
    site = start(tmp_path, table(tmp_path, "\n".join(["time,L_Tank", *lines])), inp=TOWN)
    model = site.config.models["network"]
    assert (model.bounds, model.tank_balance) == (True, is_balanced)
    assert model.prove_health != is_balanced


@pytest.fixture
def config(tmp_path):
    (inp := tmp_path / "small.inp").write_text(SMALL)
    return start(tmp_path, table(tmp_path, "\n".join(["time,F_P1", *rows(4)])), inp=inp).path


@pytest.mark.slow
def test_bounds_come_as_often_as_asked_and_the_alarms_stay_the_same(config):
    lines = rows(12, value=lambda k: 900 if 4 <= k < 6 else 20 + k / 10)
    record = table(config.parent, "\n".join(["time,F_P1", *lines]))

    def replayed(*options):
        run = streamd("replay", config, record, *options)
        assert run.returncode == 0, run.stderr
        bodies = [json.loads(line)["payload"] or {} for line in run.stdout.splitlines()]
        estimates = [each["values"] for each in bodies if each.get("model") and "values" in each]
        bounded = [k for k, each in enumerate(estimates) if "lower" in each.get("head/J1", ())]
        return bounded, [each for each in bodies if each.get("proven") and each.get("model")]

    every, alarms = replayed()
    assert every == list(range(12))
    assert [(each["time"][11:13], each["active"]) for each in (alarms[0], alarms[-1])] == [
        ("04", True),
        ("08", False),
    ]
    assert replayed("--bounds", "3h") == ([0, 3, 6, 9], alarms)
    assert replayed("--only", "alarms") == ([], alarms)


def test_a_duration_that_is_none_is_refused(config):
    run = streamd("replay", config, config.with_name("export.csv"), "--bounds", "often")
    assert run.returncode == 2
    assert "--bounds: expected true, false or a duration above zero" in run.stderr
