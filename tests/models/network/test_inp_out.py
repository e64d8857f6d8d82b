"""`--inp-out`: the user's own text, which EPANET solves to the fitted model's state."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from epanet import toolkit as en

from streamd.core.timebase import HOUR
from streamd.models.network.calibration.inp_out import calibrated_inp
from streamd.models.network.filter.observer import Observer
from streamd.models.network.steady.solver import Loading
from testbed.epanet import assembled, project_of

NETWORK = """[TITLE]
Café town
; from the billing records
[JUNCTIONS]
;ID Elev Demand Pattern
A\t10\t0
B   10  {q}   day ; école
Cé  12  {q}
D   8   99
E   5   {q}
F   5   {q}
[RESERVOIRS]
R   30  tide
S   70
[PIPES]
P1  A  B   400 {d} {k} 2.5 Open
P2  B  Cé  900 {d} {k}
P3  Cé D   700 {d} {k} 0 Open
P4  B  D   800 {d} {k}
P5  S  D   9000 {d} {k} 0 CV
P6  A  Cé  900 {d} {k}
P7  A  D   900 {d} {k} 0 Open
[PUMPS]
U1  R  A  HEAD shared
U2  R  A  HEAD shared
U3  R  A  HEAD own
[VALVES]
V1  D  E  {d} PRV 15 0
V2  D  F  {d} TCV 300 0
[DEMANDS]
D   {q}  day  ;homes
D   0         ;empty
D   {q}
[CURVES]
shared {q} 50
own    {q} 48
[PATTERNS]
day  0.6 1.0 1.4
tide 0.9 1.1
[CONTROLS]
LINK V1 12 AT TIME 2
[TIMES]
Duration 4:00
[REPORT]
Status Full
[OPTIONS]
Units {units}
Headloss {formula}
Demand Multiplier 0.8
Accuracy 0.000001

[END]
"""
FORMULAS = {"H-W": 110, "D-W": 0.5, "C-M": 0.012}


def text_of(units="LPS", formula="H-W"):
    q, d = (6, 150) if units == "LPS" else (60, 6)
    return NETWORK.format(units=units, formula=formula, k=FORMULAS[formula], q=q, d=d)


def calibrate(folder, raw, *, fitted=True):
    (inp := folder / "net.inp").write_bytes(raw)
    observer, leaks = Observer(assembled(inp, {"pressure/B": 0.1}).plant, HOUR), {}
    if fitted:
        rng, given = np.random.default_rng(0), observer.parameters
        theta = rng.uniform(-0.2, 0.2, given.theta.shape)
        theta[[5, 6]] = 25  # P6 and P7 are shut.
        nodes = rng.uniform(-0.4, 0.4, given.nodes.shape)
        profile = rng.uniform(0.7, 1.4, given.profile.shape)
        observer.parameters = replace(given, theta=theta, nodes=nodes, profile=profile)
        leaks = {0: 0.3, 1: 0.7, 3: 0.4}
    result = calibrated_inp(SimpleNamespace(inp=inp, encoding=None), observer, leaks)
    (out := folder / "calibrated.inp").write_bytes(result)
    return out, observer, leaks


def fitted_state(observer, leaks, hour):
    observer.seconds = lambda time, count=1: time / HOUR * 3600
    demand, heads = (usual := observer.expected(hour * HOUR, 1)).demand, usual.reservoirs
    outflow = np.zeros(len(demand))
    outflow[list(leaks)] = list(leaks.values())
    switches = observer.switches
    positions, _ = switches.resolve(np.array([np.nan]), 3600.0 * hour, {}, switches.initial)
    loading = Loading(demand, outflow, heads, positions, {}, observer.parameters.theta)
    return observer.solver.solve(loading, None)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("units", ["LPS", "GPM"])
def test_epanet_solves_it_to_the_fitted_state(tmp_path, units, formula):
    out, observer, leaks = calibrate(tmp_path, text_of(units, formula).encode())
    sizes = observer.plant.network.units
    with project_of(out) as project:
        en.openH(project)
        en.initH(project, 0)
        for hour in range(4):
            assert en.runH(project) == 3600 * hour
            ours = fitted_state(observer, leaks, hour)
            heads = [en.getnodevalue(project, k + 1, en.HEAD) for k in range(len(ours.head))]
            flows = [en.getlinkvalue(project, k + 1, en.FLOW) for k in range(len(ours.flow))]
            assert np.array(heads) * sizes.length_size == pytest.approx(ours.head, abs=0.002)
            assert np.array(flows) * sizes.flow_size == pytest.approx(ours.flow, abs=0.005)
            en.nextH(project)


@pytest.mark.slow
@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("units", ["LPS", "GPM"])
def test_it_opens_in_wntr_and_in_epanet_2_2(tmp_path, units, formula):
    import wntr

    out, observer, leaks = calibrate(tmp_path, text_of(units, formula).replace("é", "e").encode())
    model = wntr.network.WaterNetworkModel(str(out))
    assert len(model.get_node("B").demand_timeseries_list) == 2
    assert model.get_link("P6").initial_status.name == "Closed"
    old = wntr.epanet.toolkit.ENepanet(version=2.2)
    old.ENopen(str(out), str(tmp_path / "report"), "")
    old.ENopenH()
    old.ENinitH(0)
    old.ENrunH()
    head = old.ENgetnodevalue(2, en.HEAD) * observer.plant.network.units.length_size
    old.ENclose()
    assert head == pytest.approx(fitted_state(observer, leaks, 0).head[1], abs=0.002)


@pytest.mark.parametrize(
    ("encoding", "mark", "end"),
    [
        ("utf-8", "", "\n"),
        ("utf-8", "\ufeff", "\r\n"),
        ("cp1252", "", "\r\n"),
        ("utf-16-be", "\ufeff", "\r"),
        ("utf-16-le", "", "\n"),
    ],
)
def test_all_but_the_fitted_numbers_stays(tmp_path, encoding, mark, end):
    def saved(text):
        return (mark + text.replace("\n", end)).encode(encoding)

    raw = saved(text_of())
    assert calibrate(tmp_path, raw, fitted=False)[0].read_bytes() == raw
    plain = calibrate(tmp_path, text_of().encode())[0].read_text("utf-8")
    assert calibrate(tmp_path, raw)[0].read_bytes() == saved(plain)
    remaining = iter(plain.splitlines())
    for line in text_of().splitlines():
        kept = line.split()[:1], line.partition(";")[2]
        assert any((each.split()[:1], each.partition(";")[2]) == kept for each in remaining), line
    assert "Status Full" in plain and "shared 6 50" in plain and "own    6 48" not in plain


def test_a_file_with_no_end_and_no_last_line_break_gains_its_sections(tmp_path):
    out, *_ = calibrate(tmp_path, text_of().removesuffix("\n\n[END]\n").encode())
    assert out.read_text("utf-8").endswith("0.000001\n\n[STATUS]\n P6  Closed")


def test_a_sound_pump_keeps_its_kilowatts(tmp_path):
    raw = text_of().replace("HEAD own", "POWER 16").encode()
    _, observer, _ = calibrate(tmp_path, raw, fitted=False)
    # At this theta the model's pump has the least power that the file may mean: the stated one.
    observer.parameters.theta[9] = -np.log(observer.plant.pumps[9].spread) / 2
    settings = SimpleNamespace(inp=tmp_path / "net.inp", encoding=None)
    assert calibrated_inp(settings, observer, {}) == raw
