import pytest

from streamd.models.network.inp.reader import read_network
from streamd.survey.matching import Matcher

NETWORK = """
[JUNCTIONS]
J280 0 1
22 0 1
[RESERVOIRS]
9 10
[TANKS]
T1 20 2 0 5 10 0
2 20 2 0 5 10 0
[PIPES]
P1 J280 22 100 100 100
22 22 T1 100 100 100
1 22 2 100 100 100
[PUMPS]
PU1 9 J280 POWER 5
9 9 22 POWER 5
[END]
"""


@pytest.fixture(scope="module")
def matcher(tmp_path_factory):
    (path := tmp_path_factory.mktemp("network") / "n.inp").write_text(NETWORK)
    return Matcher(read_network(path))


@pytest.mark.parametrize(
    ("tag", "variable"),
    [
        ("L_T1", "level/T1"),
        ("F_PU1", "flow/PU1"),
        ("S_PU1", "status/PU1"),
        ("P_J280", "pressure/J280"),
        ("PT-J280", "pressure/J280"),
        ("level/T1", "level/T1"),
        ("T1", "level/T1"),
        ("t1Level", "level/T1"),
        ("Plant.Plc1.PU_01.Running", "status/PU1"),
        ("Tank2_Level", "level/2"),
        ("Pump9.Flow", "flow/9"),
        ("p22", "pressure/22"),
        ("flow_22", "flow/22"),
        ("F_P1", "flow/P1"),
        ("22", None),
        ("L_T11", None),
        ("L_T1_2", None),
        ("L_PU1", None),
        ("T1_Level_SP", None),
        ("PU1_Current", None),
        ("Plc1.Flow", None),
        ("ATT_FLAG", None),
        ("plant/scada/T1", "level/T1"),
        ("plant/scada/P_22", "pressure/22"),
        ("DMA7/PT_J280.PV", "pressure/J280"),
        ("T1_LVL.PV", "level/T1"),
        ("Reservoir2.Level", "level/2"),
        ("PS1_PU1_RUN", "status/PU1"),
        ("FIT_P1.PV", "flow/P1"),
        *[(tag, None) for tag in ("PT-22.PV", "DMA7/FIT_22", "ASH_PIT22.PV", "LT2", "ASH_FLOW_22")],
        *[(tag, None) for tag in ("PS1_P2_RUN", "WORKS_P1.RUN", "P1_RUN", "PS2_P1_FLOW", "P9_RUN")],
        *[(tag, None) for tag in ("dma/22/flow", "PS2_PUMP9_RUN", "WORKS_P1.FLOW", "RES2_LVL.PV")],
        *[
            (tag, None)
            for tag in ("T1/temp", "chlorine/T1", "T1_OUTLET_PRESSURE", "PU1_AUTO_STATUS")
        ],
    ],
)
def test_tags(matcher, tag, variable):
    guess = matcher.guess(tag, binary=False)
    assert (guess and guess.variable) == variable


def test_a_bare_pump_that_reads_0_or_1_is_its_status(matcher):
    assert matcher.guess("PU1", binary=True).variable == "status/PU1"
