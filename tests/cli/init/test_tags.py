"""The tag table, and the guesses that it overrules."""

import json

import pytest

from streamd.core.errors import UserError
from streamd.engine.replay import Replay
from streamd.ingest.data import read_data
from streamd.site import load_site
from testbed.tags import export, initialise, measured

TABLE = """tag,variable,unit,topic,select
RES3_LVL.PV,level/1,m,scada/res3,
PT-104.PV,pressure/J7,bar,scada/ash,p
Zulauf Süd,flow/201,m³/h,scada/fit,
PS1_P2_RUN,status/PU1,,scada/ps1,run
"""
MEASURE = {
    "RES3_LVL.PV": "level/1",
    "PT-104.PV": "pressure/J7",
    "Zulauf Süd": "flow/201",
    "PS1_P2_RUN": "status/PU1",
}


@pytest.mark.slow
def test_loop_numbers_flags_and_readings_of_the_wrong_size_are_not_matched(tmp_path, capsys):
    columns = {
        "P_J7": [48.4, 48.6],
        "PT-104.PV": [52.1, 52.3],
        "DMA7/FIT_201": [30.5, 31.5],
        "WORKS_P1.RUN": [0, 1],
        "PS1_P2_RUN": [0, 1],
        "P_104": [0, 1],
        "P_101": [21.5, 22.5],
        "Tank1_Level": [61.5, 70.5],
        "PS1_PU1_RUN": [1, 0],
        "PS2_PU1_RUN": [0, 1],
        "Node104.Pressure": [52.2, 52.4],
    }
    site = initialise(tmp_path, town=True, data=export(tmp_path, columns, hours=4))
    assert measured(site) == {"P_J7": "pressure/J7", "Node104.Pressure": "pressure/104"}
    said = capsys.readouterr().err
    assert "P_104 is not taken for pressure/104: it reads only 0 or 1" in said
    assert "Tank1_Level is not taken for level/1: it reads 66 m, in a tank of 6 m" in said


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode(),
        TABLE.replace(",", ";").replace("\n", "\r\n").encode("cp1252"),
        ("Tags of the works\n\n" + TABLE.replace(",", "\t") + "\t\t\t\t\n").encode("utf-16"),
        TABLE.replace("tag,variable", " Tag , VARIABLE").replace("level/", "Level/").encode(),
    ],
    ids=["plain", "German Excel", "Unicode text with a title", "typed"],
)
def test_a_table_gives_the_sensors_and_the_measure(tmp_path, content):
    site = initialise(tmp_path, table=content, town=True)
    assert measured(site) == MEASURE
    gauge = site.config.sensors["PT-104.PV"]
    assert (gauge.topic, gauge.select, gauge.unit) == ("scada/ash", "p", "bar")
    assert site.config.sensors["Zulauf Süd"].unit == "m³/h"


def test_all_of_a_tables_errors_come_at_once_by_row(tmp_path):
    rows = ["A,level/T9,gpm,", "B,flow/201,bar,", "A,,,", ",flow/P2,,", "C,,,a/+", "D,,m,t,extra"]
    with pytest.raises(UserError) as raised:
        initialise(tmp_path, table="\n".join(["tag,variable,unit,topic", *rows]), town=True)
    expected = [
        "row 2: A: variable: the file has no node 'T9'",
        "row 2: A: the unit 'gpm' does not fit level/T9",
        "row 3: B: the unit 'bar' does not fit flow/201; expected a flow",
        "row 4: A: the tag is repeated from row 2",
        "row 5: the tag is empty",
        "row 6: C: topic: expected the one topic",
        "row 7: it has more cells than the header",
    ]
    for line, part in zip(str(raised.value).splitlines(), expected, strict=True):
        assert part in line
    assert not (tmp_path / "plant.yaml").exists()


def test_the_guesses_go_out_as_a_table_whose_corrections_win(tmp_path):
    columns = {"P_J7": [48.4, 48.6], "P_104": [52.1, 52.2], "=RES #3 (m)": [3.1, 3.2, 3.15]}
    data, out = export(tmp_path, columns, hours=4), tmp_path / "out.csv"
    first = initialise(tmp_path, town=True, data=data, tags_out=out)
    assert out.read_text().splitlines() == [
        "tag,variable,unit,topic,select",
        "P_J7,pressure/J7,m,,",
        "P_104,pressure/104,m,,",
        "'=RES_3,,m,,",
    ]
    table = out.read_text().replace("pressure/104", "").replace("RES_3,,m,", "RES_3,level/1,m,res")
    site = initialise(tmp_path, table=table, town=True, data=data, name="second.yaml")
    assert measured(site) == {"P_J7": "pressure/J7", "=RES_3": "level/1"}
    assert list(site.config.sensors) == list(first.config.sensors)
    level = site.config.sensors["=RES_3"]
    assert (level.topic, level.column) == ("res", "=RES #3 (m)")


def test_a_network_publishes_in_its_sensors_units_only_where_the_config_says_so(tmp_path):
    data = export(tmp_path, {"P_J7 (bar)": [4.75, 4.76], "F_PU1 (m3/h)": [150, 151]}, hours=3)
    site = initialise(tmp_path, town=True, data=data)

    def last(site):
        batches = Replay(site).run(read_data(site.config, data))
        return [body for batch in batches for t, body in batch if "/estimate/" in t][-1]["values"]

    own = last(site)
    site.path.write_text(site.path.read_text().replace("units: sensors", ""))
    files = last(load_site(site.path))
    for name, unit, size in (("flow/P2", "m3/h", 1 / 3.6), ("pressure/104", "bar", 10.1972)):
        assert own[name]["unit"] == unit
        for end in ("lower", "value", "upper"):
            assert own[name][end] * size == pytest.approx(files[name][end], rel=1e-4)
    assert own["level/1"] == files["level/1"]


def test_each_field_of_a_captures_json_is_a_sensor(tmp_path):
    lines = [
        {"tst": 1767225600.5 + n, "topic": topic, "payload": json.dumps({"ts": 1767225600 + n} | f)}
        for n in range(12)
        for topic, f in (("a/plc", {"flow": 80.5 + n % 3, "p": 5.5}), ("a/rtu", {"p": 4.5}))
    ]
    (capture := tmp_path / "capture.jsonl").write_text("\n".join(map(json.dumps, lines)))
    config = initialise(tmp_path, data=[capture]).config
    sources = [(sensor.topic, sensor.select) for sensor in config.sensors.values()]
    assert sources == [("a/plc", "flow"), ("a/plc", "p"), ("a/rtu", "p")]
    assert len(list(read_data(config, [capture]))) == 36
