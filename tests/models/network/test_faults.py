import pytest

from testbed.epanet_town import suspects_of, town_trial
from testbed.grids import slow


@pytest.mark.parametrize(
    "bias", [("docks", -2.0), slow(("tank_level", 0.6)), slow(("harbour_main", 5.0))]
)
def test_a_biased_gauge_is_suspected_and_the_bounds_hold(tmp_path, bias):
    run = town_trial(tmp_path, 3, seed=1, bias=bias, since=1)
    results = run.run()
    assert [bias[0] in suspects_of(result) for result in results] == [False, True, True]
    assert run.misses(results) == []


@pytest.mark.parametrize("junction", ["J2", slow("J16")])
def test_a_leak_is_placed_and_sized(tmp_path, junction):
    run = town_trial(tmp_path, 3, seed=2, leak=(junction, 10.0), since=1)
    results = run.run()
    (finding,) = results[-1].findings
    assert (finding.kind, results[0].findings) == ("leak", ())
    assert f"leak/{junction}" in finding.suspects
    assert len(finding.suspects) <= 4
    assert 0 < finding.details["size"]["lower"] <= 10 <= finding.details["size"]["upper"]
    assert run.misses(results) == []
