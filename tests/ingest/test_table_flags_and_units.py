import pytest

from streamd.core.errors import DataError
from streamd.ingest.tables.units import is_unit, split_unit
from testbed.ingest import SECOND, brief, discover, read


def table(header, row, good, bad, rows=6):
    """The reading in the last row but one is marked as bad."""
    flags = [good] * (rows - 2) + [bad, good]
    return "\n".join([header, *(row.format(t=n, q=flag) for n, flag in enumerate(flags))])


@pytest.mark.parametrize(
    ("header", "row", "good", "bad"),
    [
        ("tagid,intvalue,floatvalue,dataintegrity,t_stamp", "a,,3,{q},{t}", "192", "0"),
        ("tagid,intvalue,floatvalue,dataintegrity,t_stamp", "a,3,NULL,{q},{t}", "192", "600"),
        ("Time,Tagname,Value,Status,Marker", "{t},a,3,{q},B", "", "E"),
        ("Time,b,Sts_00,a,Sts_01", "{t},1,U,3,{q}", "", "E"),
        ("Time,a,a status", "{t},3,{q}", "", "*"),
        ("VarName;Time;VarValue;Validity", "a;{t};3;{q}", "1", "0"),
        ("tag,time,value,Questionable", "a,{t},3,{q}", "False", "True"),
        ("tag,time,value,Güte", "a,{t},3,{q}", "192", "24"),
        ("tag,time,value,status,state", "a,{t},3,Auto,{q}", "Good", "Bad"),
        ("time,a,a.Quality", "{t},3,{q}", "194", "86"),
        ("time,a,Quality", "{t},3,{q}", "128", "24"),
        ("time,a,a.Q", "{t},3,{q}", "128", "27"),
        ("time,a,StatusCode", "{t},3,{q}", "1152", "2150694912"),
        ("time,a,StatusCode", "{t},3,{q}", "0", "32768"),
        ("time,a,Quality", "{t},3,{q}", "262336", "262168"),
        ("time,a,Quality", "{t},3,{q}", "192", "500"),
        ("time,a,a_qual", "{t},3,{q}", "NULL", "7"),
        ("time,a (m),aQuality", "{t},3,{q}", "192", "777"),
        ("time,a,QC_a", "{t},3,{q}", "", "4"),
        ("time,a,a_flag", "{t},3,{q}", "", "1"),
        ("time,a,Tag Quality", "{t},3,{q}", "Good", "Bad"),
        ("time,a,Data Quality Flag", "{t},3,{q}", "", "9"),
        ("time,a,Q (m3/h),Quality,OPCQuality", "{t},3,0,133,{q}", "192", "24"),
        ("time,a,Valid", "{t},3,{q}", "Y", "N"),
        ("time,Quality,a,Quality,b", "{t},{q},3,Bad,1", "Good", "Bad"),
        ("time,a,a.Quality,Valid", "{t},3,192,{q}", "1", "0"),
        ("time,a,Good,Questionable,b,Good,Questionable", "{t},3,1,{q},1,0,1", "0", "1"),
        ("tag,time,value,Good,Questionable", "a,{t},3,True,{q}", "False", "True"),
        ("tag,time,value,Good,Questionable", "a,{t},3,{q},False", "True", "False"),
        ("tag,time,value,Result Qualifier", "a,{t},3,{q}", "", "J"),
        ("tag,time,value,Quality,OPCQuality", "a,{t},3,133,{q}", "192", "24"),
    ],
)
def test_a_historians_flags_are_obeyed(tmp_path, header, row, good, bad):
    found = brief(read(tmp_path, table(header, row, good, bad)))
    assert [value for *_, value in found] == [3, 3, 3, 3, "bad_quality", 3]


@pytest.mark.parametrize("header", ["tag,time,value,status", "note,time,a,a.Status"])
def test_the_first_mark_may_come_far_down(tmp_path, header):
    found = brief(read(tmp_path, table(header, "a,{t},3,{q}", "", "E", rows=450)))
    assert [entry for entry in found if entry[2] != 3] == [("a", 448 * SECOND, "bad_quality")]


@pytest.mark.parametrize("name", ["quality", "a_qual", "a.Q", "flag", "a_cd", "QC a"])
def test_a_wide_tables_unknown_codes_are_refused_and_the_settings_work(tmp_path, name):
    text = table(f"time,a,{name}", "{t},3,{q}", "100", "50")
    for command in (read, discover):
        with pytest.raises(DataError, match=rf"in '{name}', cannot tell .* data\.good_quality"):
            command(tmp_path, text)
    assert discover(tmp_path, text, data={"good_quality": "100"})[0] == {"a": [3] * 5}
    assert len(read(tmp_path, text, data={"quality": "none"})) == 6


def test_a_list_of_good_flags_leaves_a_second_column_its_meaning(tmp_path):
    text = table("tag,time,value,quality,Questionable", "a,{t},3,1,{q}", "0", "1")
    assert discover(tmp_path, text, data={"good_quality": "1"})[0] == {"a": [3] * 5}


def test_flags_mark_the_columns_of_their_own_tag(tmp_path):
    text = "time,T1.Level,T1.Quality,T10.Level,air quality\n0,1,192,2,40\n1,0,24,2,41"
    expected = {"T1.Level": [1], "T10.Level": [2, 2], "air quality": [40, 41]}
    assert discover(tmp_path, text)[0] == expected


def test_a_flow_that_has_a_unit_is_no_flag(tmp_path):
    found, _ = discover(tmp_path, "time,a,Q (m3/h)\n0,1,0\n1,2,128")
    assert found == {"a": [1, 2], "Q (m3/h)": [0, 128]}


def test_a_validity_of_zero_is_bad_even_if_there_is_no_other(tmp_path):
    assert brief(read(tmp_path, "VarName;Time;VarValue;Validity\na;0;3;0")) == [
        ("a", 0, "bad_quality")
    ]


@pytest.mark.parametrize(("good", "bad"), [("A", "E"), ("0", "2")])
def test_codes_of_no_known_kind_need_the_setting(tmp_path, good, bad):
    text = table("tag,time,value,status", "a,{t},3,{q}", good, bad)
    with pytest.raises(DataError, match=r"data\.good_quality"):
        read(tmp_path, text)
    assert brief(read(tmp_path, text, data={"good_quality": good}))[4][2] == "bad_quality"


@pytest.mark.parametrize(("usual", "other"), [("A", "A"), ("Auto", "Manual")])
def test_a_status_that_marks_nothing_loses_nothing(tmp_path, usual, other):
    text = table("tag,time,value,status", "a,{t},3,{q}", usual, other)
    assert [item.value for item in read(tmp_path, text)] == [3] * 6


@pytest.mark.parametrize(
    ("heading", "name", "unit"),
    [
        ("Temp, °C (LGR S/N: 1000001, SEN S/N: 1000001, LBL: the upper pool)", "Temp", "°C"),
        ("Flow [m³/h] (avg)", "Flow", "m³/h"),
        ("Pressure (bar(g))", "Pressure", "bar(g)"),
        ("水位\uff08m\uff09", "水位", "m"),
        ("Level (north)", "Level", None),
        ("Level, north", "Level, north", None),
        ("tank[2]", "tank[2]", None),
    ],
)
def test_the_unit_in_a_heading(heading, name, unit):
    assert split_unit(heading) == (name, unit)


def test_what_is_a_unit():
    units = (
        "L/s|MGD|ML/d|m^3/h|Nm3/h|gpm|cfs|mH2O|kg/cm2|psig|kPa|mAOD|inch|µS/cm|mg/L|NTU|%|%RH|"
        "Deg C|degF|W/m^2|meters/second|kWh|mA|Volts|rpm|1/min|m s-1|CFU/100mL|"
        "cubic feet per second"
    )
    others = "14n|15s|20d|TS|RN|Avg|Smp|max|raw|PV|SP|north|#1|S/N 12|Pump 1|-|float|N/A|n.a."
    assert [text for text in units.split("|") if not is_unit(text)] == []
    assert [text for text in others.split("|") if is_unit(text)] == []


@pytest.mark.parametrize(
    "text",
    [
        "time,a,b\nTS,[m],Avg\n0,1,2",
        "time,a,b\n0,1 m,2",
        "tag,time,value,unit\na,0,1,m\nb,0,2,none",
    ],
)
def test_units_below_the_header(tmp_path, text):
    assert discover(tmp_path, text) == ({"a": [1], "b": [2]}, {"a": "m"})


def test_a_cell_in_another_unit_is_rejected(tmp_path):
    text = "time,a\n0,900 W\n1,1.2 kW\n2,5 errors\n3,800"
    found = read(tmp_path, text)
    assert [value for *_, value in brief(found)] == [900, "not_a_number", "not_a_number", 800]
    assert found[1].detail.endswith("it is in 'kW', but its unit is 'W'")
    assert brief(read(tmp_path, text, {"a": {"unit": "kW"}}))[1][2] == 1.2
