"""A drive's speed in Hz, rpm or per cent is matched, with the rated speed that the data shows."""

import numpy as np
import pytest

from streamd.models.network.inp.reader import read_network
from streamd.survey.matching import Matcher
from streamd.survey.network import match_sensors
from streamd.survey.proposals import Proposal
from streamd.survey.sensors import sensor_of
from streamd.survey.series import Series

NETWORK = """[JUNCTIONS]
B 0 20
[RESERVOIRS]
R 10
[PUMPS]
PU1 R B HEAD c
[CURVES]
c 25 45
[OPTIONS]
Units LPS
"""
SPEEDS = np.r_[np.linspace(0.72, 0.8, 40), np.zeros(10)]
# EPANET's curve through one point, by the affinity laws: 4/3 H s^2 - H/3 (q / Q)^2.
PRESSURES = 10 + np.maximum(60 * SPEEDS**2 - 15 * (20 / 25) ** 2, 0)


@pytest.fixture
def inp(tmp_path):
    (path := tmp_path / "net.inp").write_text(NETWORK)
    return path


def matched(inp, *columns):
    def series(name, unit, values):
        proposal = Proposal("reading", values.min(), values.max(), error=values.max() / 200)
        return Series(name, None, unit, proposal, (), np.arange(len(values)), values)

    records = [series(*column) for column in columns]
    sensors = [sensor_of(each.source, each, None, each.unit) for each in records]
    return sensors[0], " ".join(match_sensors(sensors, read_network(inp), inp))


@pytest.mark.parametrize(
    ("tag", "unit", "rated"),
    [
        ("PU1_Speed", "Hz", 50),
        ("PU1_Speed", "Hz", 60),
        ("PU1", "Hz", 60),
        ("PU1.Freq", None, 50),
        ("PU1_Hz", None, 60),
        ("PU1_RPM", None, 1475),
        ("PU1_Speed", "rpm", 1775),
        ("PU1_VSD", "1/min", 2950),
        ("VFD_PU1_Output", None, 60),
        ("PU1_Speed", None, 100),
    ],
)
def test_the_pressure_tells_the_rated_speed(inp, tag, unit, rated):
    sensor, _ = matched(inp, (tag, unit, SPEEDS * rated), ("P_B", "m", PRESSURES))
    assert sensor.variable == "speed/PU1" and "unit" not in sensor.settings
    assert sensor.settings["scale"] == pytest.approx(1 / rated, rel=1e-5)
    assert 0.01 <= sensor.settings["error"] <= 0.02
    assert any("scale:" in line and "EDIT" in line for line in sensor.lines())


@pytest.mark.parametrize(("highest", "rated"), [(50.2, 50), (57, 60)])
def test_with_no_other_sensor_the_highest_reading_tells(inp, highest, rated):
    sensor, notes = matched(inp, ("PU1_Freq", None, SPEEDS / 0.8 * highest))
    assert sensor.settings["scale"] == pytest.approx(1 / rated, rel=1e-5)
    assert "going by its highest reading" in notes


@pytest.mark.parametrize(("unit", "full"), [("%", 100), (None, 1)])
def test_a_relative_speed_needs_no_scale(inp, unit, full):
    sensor, _ = matched(inp, ("PU1_Speed", unit, SPEEDS * full))
    assert sensor.variable == "speed/PU1" and "scale" not in sensor.settings


def test_a_speed_that_fits_no_rating_is_left_to_the_user(inp):
    sensor, notes = matched(inp, ("PU1_Freq", None, SPEEDS * 500))
    assert sensor.variable is None and "give it a scale" in notes


def test_a_drives_other_tags_are_not_its_speed(inp):
    matcher = Matcher(read_network(inp))
    for tag in ("PU1_VFD_Current", "Power_VSD_PU1", "PU1_VFD_Fault", "PU1_Freq_SP"):
        assert matcher.guess(tag, binary=False) is None
    assert matcher.guess("PU1_VFD_Running", binary=True).variable == "status/PU1"
