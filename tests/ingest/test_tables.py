"""Ways to write one table, each of which must give the clean file's result or say why not."""

import gzip
import io
import re
from datetime import datetime, time

import openpyxl
import pytest

from streamd.core.errors import DataError
from streamd.core.timebase import rfc3339
from testbed.ingest import at, brief, read

T1, T2 = "2026-01-13 10:00:00", "2026-01-13 10:30:00"
CLEAN = [("a", at(T1), 1.5), ("b", at(T1), -1234.5), ("a", at(T2), 2.0), ("b", at(T2), 4.25)]
BODY = f"{T1},1.5,-1234.5\n{T2},2,4.25\n"
WIDE = f"time,a,b\n{BODY}"
LONG = f"a,{T1},1.5,Q\nb,{T1},-1234.5,Q\na,{T2},2,Q\nb,{T2},4.25,Q\n"
SEMICOLONS = WIDE.replace(",", ";")

VARIANTS = {
    "clean": WIDE,
    "utf-8 with a mark": WIDE.encode("utf-8-sig"),
    "utf-16 with tabs": WIDE.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": WIDE.encode("utf-16-be"),
    "gzip": gzip.compress(WIDE.encode()),
    "old line ends": WIDE.replace("\n", "\r"),
    "pipes": WIDE.replace(",", " | "),
    "spaces": "# time a  b\n1768298400  1.5 -1234.5\n1768300200 2 4.25",
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace("1234", "1\u00a0234").encode("cp1252"),
    "quoted thousands": WIDE.replace("-1234.5", '"-1,234.5"'),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', WIDE),
    "accountants' minus": WIDE.replace("-1234.5", "(1234.5)"),
    "typographic minus": WIDE.replace("-1234.5", "\u22121234.5"),
    "sep line": "sep=~\n" + WIDE.replace(",", "~"),
    "titles": f"Plant report; May\nFrom,{T1}\nSite,north\n\n,Tanks,\n{WIDE}",
    "units and markers": f"time,a,b\n,m,m3/h\n5s,15d,14n\n# note,1,2\n{BODY},,\n\nTotal,3.5,9\n",
    "header again": f"time,a,b\n{T1},1.5,-1234.5\ntime,a,b\n{T2},2,4.25\n",
    "header in another order": f"time,a,b\n{T1},1.5,-1234.5\nb,time,a\n4.25,{T2},2\n",
    "units in the cells": f"time,a,b\n{T1},1.5 m,-1234.5 m³/h\n{T2},2m,4.25 m3/h\n",
    "units and decimal commas": f"time;a;b\n{T1};1,5 %;-1.234,5 °C\n{T2};2 %;4,25°C\n",
    "names with units": f"Time,A (m),B [m3/h]\n{BODY}",
    "numbered rows": '"#","Date Time, GMT+00:00","a, m (S/N: 1)","b, m (S/N: 1)"\n'
    f"1,{T1},1.5,-1234.5\n2,{T2},2,4.25\n",
    "index column": f",time,a,b\n0,{T1},1.5,-1234.5\n1,{T2},2,4.25\n",
    "unnamed time": f",a,b\n{BODY}",
    "time last": f"b,a,when\n-1234.5,1.5,{T1}\n4.25,2,{T2}",
    "newest first": f"time,a,b\n{T2},2,4.25\n{T1},1.5,-1234.5\n",
    "notes over two lines": f'time,a,b,note\n{T1},1.5,-1234.5,"x,\ny"\n{T2},2,4.25',
    "stray quote": f'time,a,b,note\n{T1},1.5,-1234.5,"x\n{T2},2,4.25,\n',
    "a time for each": f"Time,a,Time,b\n{T1},1.5,{T2},4.25\n{T2},2,{T1},-1234.5\n",
    "a time named after each": f"a Time,a,b Time,b\n{T1},1.5,{T2},4.25\n{T2},2,{T1},-1234.5\n",
    "a date that is no row's time": f"time,a,checked,b\n{T1},1.5,{T2},-1234.5\n{T2},2,{T1},4.25\n",
    "a period before the time": "_start,_time,_value,_field\n"
    + "".join(f"{T1},{rfc3339(moment)},{value},{name}\n" for name, moment, value in CLEAN),
    "long": "tag,time,value,quality\n" + LONG.replace("Q", "Good"),
    "long, other names": "Messstelle,Zeit,x,Status\n" + LONG.replace("Q", "192"),
    "long, OPC UA": "TagName,DateTime,Value,StatusCode\n" + LONG.replace("Q", "0"),
    "long, by tag": "tag,time,value,note\n" + "\n".join(sorted(LONG.split("\n"), reverse=True)),
    "long, other case": "tag,time,value,unit\n" + LONG.upper() + f"c,{T1},9,m\n",
}


@pytest.mark.parametrize("name", VARIANTS)
def test_every_variant_gives_the_clean_result(tmp_path, name):
    assert brief(read(tmp_path, VARIANTS[name], "ab")) == CLEAN


@pytest.mark.parametrize("encoding", ["utf-8", "cp1251", "cp866", "utf-16"])
def test_the_config_settles_a_code_page(tmp_path, encoding):
    sensors = {"a": {"column": "Уровень"}, "b": {}}
    assert brief(read(tmp_path, f"time,Уровень,b\n{BODY}".encode(encoding), sensors)) == CLEAN


@pytest.mark.parametrize(
    ("content", "message", "settings"),
    [
        (f"time\ta\n{T1}\t1,500", r":2: '1,500' could .* data.decimal", {"decimal": "comma"}),
        (f"time;a\n{T1};1.500\n{T2};2", r":2: '1.500' could .* data.decimal", {"decimal": "."}),
        ("n,a\n1768298.4e3x,9\n", r":1: found no time .* data.time", None),
        (f"time:a\n{T1.replace(':', '')}:1.5", "data.separator", {"separator": ":"}),
        ("time,a\n13|2026|01 10,1.5", r":2: .* data.time_format", {"time_format": "%d|%Y|%m %H"}),
        (f"tag,time,x,y\na,{T1},1.5,7", r":1: .* data.value", {"value": "x"}),
        (
            f"tag,time,value,quality\na,{T1},1.5,3\na,{T2},2,2",
            r":2: .* '3', '2' mean good; .* data.good_quality",
            {"good_quality": ["3"]},
        ),
        (f"time,a\n{T1},1,5\n", r":2: the row has 3 cells, but the header has 2", None),
        (f"time,a,a\n{T1},1,2", r":1: two columns are named 'a'", None),
        (f"time,a (m),a (ft)\n{T1},1,2", r":1: both .* column in full", None),
        (f"time,x\n{T1},1", r":1: no column belongs .* 'x', and the config has 'a'", None),
        (f"tag,time,value\nx,{T1},1", r":1: no tag belongs .* 'x'", None),
        (BODY * 2 + WIDE, ":1: these rows have no header; .* data.header to 5", {"header": 5}),
        (BODY, "the file has 'time', 'data_2', 'data_3', and the config has 'a'", None),
        ("0,1.5\n1,2", "no row of column names; .* data.header", None),
        ("time,a\n", ":1: there are no rows", None),
        ("\n", "the file is empty", None),
        (gzip.compress(WIDE.encode())[:-12], "damaged or cut short", None),
        (b"\xd0\xcf\x11\xe0....", r"an \.xls workbook", None),
        (b"PK\x03\x04....", "not a readable .xlsx", None),
    ],
)
def test_a_refusal_names_its_cause_and_the_setting_works(tmp_path, content, message, settings):
    with pytest.raises(DataError, match=message):
        read(tmp_path, content)
    if settings:
        assert brief(read(tmp_path, content, data=settings))[0] == CLEAN[0]


@pytest.mark.parametrize(("later", "first"), [("0,5", 1.234), ("0.5", 1234)])
def test_a_number_far_down_settles_the_decimal_mark(tmp_path, later, first):
    rows = ["0\t1,234", *(f"{n}\t7\t{'x' * 300}" for n in range(1, 1000)), f"1000\t{later}"]
    found = read(tmp_path, "\n".join(["time\ta\tnote", *rows]))
    assert (found[0].value, found[-1].value, len(found)) == (first, 0.5, 1001)


def test_a_bad_cell_or_row_loses_nothing_else(tmp_path):
    cells = ["", "NaN", "1e999", "null", "#DIV/0!", "1_0", "-999", "TRUE", '"5', "6", "2²", "1,2"]
    rows = [f"{second},{cell},7" for second, cell in enumerate(cells)]
    text = "\n".join(["time,a,b", *rows, "noon,1,7"])
    found = read(tmp_path, text, "ab", data={"missing": "-999"})
    assert [item.detail.split("data.csv")[1] for item in found[:2]] == [
        ":13: the row has 4 cells, but the header has 3",
        ":14: 'noon' is not a time",
    ]
    assert [(t // 10**6, v) for name, t, v in brief(found) if name == "a"] == [
        *[(1, "not_finite"), (2, "not_finite"), (3, "null"), (4, "not_a_number")],
        *[(5, "not_a_number"), (6, "null"), (7, 1), (8, "not_a_number"), (9, 6)],
        (10, "not_a_number"),
    ]
    assert [v for name, _, v in brief(found) if name == "b"] == [7] * 11
    assert found[3].detail.endswith("data.csv:3: a: the value is nan")


@pytest.mark.parametrize(
    ("good", "bad"),
    [("Good", "Bad"), ("192", "0"), ("0", "2147483648"), ("0x0", "0x40000000"), ("true", "false")],
)
def test_quality_in_long_and_wide_tables(tmp_path, good, bad):
    expected = [("a", 0, 1), ("a", 10**6, "bad_quality")]
    for header, rows in [
        ("time,value,quality,tag", f"0,1,{good},a\n1,2,{bad},a"),
        ("time,a,Quality", f"0,1,{good}\n1,2,{bad}"),
        ("time,a,a.Quality,b,b.Quality", f"0,1,{good},1,{bad}\n1,2,{bad},1,{good}"),
        ("time,b,Quality,a,Quality", f"0,1,{bad},1,{good}\n1,1,{good},2,{bad}"),
    ]:
        assert brief(read(tmp_path, f"{header}\n{rows}")) == expected


def test_readings_that_are_named_like_flags_are_not_flags(tmp_path):
    found = read(tmp_path, "time,a,a_status,Q,quality\n0,1,0,0,87.5\n1,2,1,20,3.5")
    assert brief(found) == [("a", 0, 1), ("a", 10**6, 2)]


def test_wildcards_shared_columns_and_absent_sensors(tmp_path):
    sensors = {"rooms": {"topic": "+"}, "a": {}, "copy": {"column": "a"}, "tnak": {}}
    wide = "time,a,rooms/z,rooms/x/y,tank\n0,1,2,3,4"
    long = "tag,time,value\na,0,1\nrooms/z,0,2\nrooms/x/y,0,3\ntank,0,4"
    for text in (wide, long):
        absent, *found = read(tmp_path, text, sensors)
        assert absent.detail == "no table has a column or tag 'tnak'; did you mean 'tank'?"
        assert brief(found) == [("rooms/x/y", 0, 3), ("rooms/z", 0, 2), ("a", 0, 1), ("copy", 0, 1)]


def test_a_name_that_only_resembles_a_sensor_yields_to_its_own(tmp_path):
    for text in ("time,A,a\n0,9,1", "date,HR,a\n1970-01-01,55.5,1", "tag,time,value\nA,0,9\na,0,1"):
        assert brief(read(tmp_path, text)) == [("a", 0, 1)]


def test_a_row_with_another_separator_is_counted(tmp_path):
    assert brief(read(tmp_path, f"{WIDE}{T2};1;2"))[0] == (None, None, "bad_time")


def test_a_last_line_that_was_cut_short_is_not_a_reading(tmp_path):
    found = brief(read(tmp_path, "time,a,b,c\n0,1,2.25,3\n1,4,2.2", "ab"))
    assert found[2:] == [("a", 10**6, 4), ("b", 10**6, "not_a_number")]


def test_a_sensor_may_be_named_like_a_time_or_a_flag(tmp_path):
    assert brief(read(tmp_path, "T,t\n20.5,0", "T")) == [("T", 0, 20.5)]
    long = "tag,time,value,status\nstatus,0,1,Good"
    assert brief(read(tmp_path, long, ["status"])) == [("status", 0, 1)]


def test_a_workbook_with_a_cover_and_a_sheet_for_each_period(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Monthly report", "north"])
    sheets = {
        "first": [["Export"], [], ["time", "a", "b"], [datetime.fromisoformat(T1), 1.5, "-1234,5"]],
        "second": [["Date", "Time", "a", "b"], [datetime(2026, 1, 13), time(10, 30), 2, 4.25]],
        "third": [["time", "a", "b"], [0, 1.234, "0,5"]],
    }
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    found = brief(read(tmp_path, stream.getvalue(), "ab", "data.xlsx"))
    assert found == [("a", 0, 1.234), ("b", 0, 0.5), *CLEAN]
    assert brief(read(tmp_path, stream.getvalue(), "ab", data={"sheet": "second"})) == CLEAN[2:]
    with pytest.raises(DataError, match="did you mean 'second'"):
        read(tmp_path, stream.getvalue(), data={"sheet": "secnod"})
