"""Tables with no header, with groups above it, or with a remark in the heading of the time."""

import pytest

from streamd.core.errors import DataError
from testbed.ingest import at, brief, discover, read

ROWS = "2026-01-13 10:00,1.5,7\n2026-01-13 10:15,2.5,8\n"
SETTINGS = "[Logger]\n  Instrument type =Level logger\n  TIME : 10 s\n\n[Data]\n2\n"


@pytest.mark.parametrize(
    "text",
    [
        ROWS,
        ROWS.replace(",", ";").replace(".", ","),
        ROWS.replace(" ", ","),
        "Export of the north well\n" + ROWS,
        SETTINGS + ROWS.replace(",", "   ") + "END OF DATA FILE\n",
        SETTINGS + ROWS,
        "North well,,\n" + ROWS,
        "sep=,\n" + ROWS,
    ],
)
def test_columns_with_no_header_are_named_after_the_file(tmp_path, text):
    found = discover(tmp_path, text)[0]
    assert list(found.values()) == [[1.5, 2.5], [7, 8]]
    assert all(name.startswith("data_") for name in found)


def test_one_tag_with_its_flags_and_no_header(tmp_path):
    text = "13/01/2026 10:00;4,5;Good\n13/01/2026 10:15;0;Bad"
    for sensors in (["well"], {"a": {"column": "column 2"}}):
        found = brief(read(tmp_path, text, sensors, "well.csv"))
        assert [row[1:] for row in found] == [
            (at("2026-01-13T10:00"), 4.5),
            (at("2026-01-13T10:15"), "bad_quality"),
        ]


def test_the_setting_says_that_numbers_are_no_header(tmp_path):
    assert discover(tmp_path, "0,1\n5,2", data={"header": "none"})[0] == {"data": [1, 2]}


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("Date,Filters,Filters\nFrom,Flow,Pressure", ["Flow", "Pressure"]),
        ("Date,Filters,\n,Flow,Pressure", ["Flow", "Pressure"]),
        (",North,South\ntime,Flow,Flow", ["North Flow", "South Flow"]),
        ("Report,North,South\ntime,a,b\n,m,ft", ["a", "b"]),
    ],
)
def test_groups_above_the_names(tmp_path, header, names):
    text = f"{header}\n{ROWS}"
    assert discover(tmp_path, text)[0] == dict(zip(names, ([1.5, 2.5], [7, 8]), strict=True))
    assert [item.value for item in read(tmp_path, text, names)] == [1.5, 7, 2.5, 8]


@pytest.mark.parametrize("separator", [",", ";", " "])
@pytest.mark.parametrize(
    ("heading", "stamp"),
    [
        ("Time (local, see notes; checked)", "2026-01-13T11:00"),
        ("Time (UTC)", "2026-01-13 10:00"),
        ("Time [UTC+2, no DST]", "2026-01-13T12:00"),
        ("Zeit (MEZ/MESZ)", "2026-01-13T11:00"),
        ("Time (PT15M)", "2026-01-13T11:00"),
        ("Time (15 min means)", "1768298400"),
        ("Time (hours since 2026-01-13)", "11"),
    ],
)
def test_a_remark_in_the_heading_of_the_time(tmp_path, separator, heading, stamp):
    text = "\n".join(map(separator.join, [(heading, "a", "b"), (stamp, "1", "2")]))
    found = brief(read(tmp_path, text, "ab", timezone="Europe/Berlin"))
    assert found == [("a", at("2026-01-13T10:00"), 1), ("b", at("2026-01-13T10:00"), 2)]


def test_the_start_of_an_interval_is_its_time_in_any_order_of_columns(tmp_path):
    text = "a,To date,From date\n1,2026-01-13 10:15,2026-01-13 10:00"
    assert brief(read(tmp_path, text)) == [("a", at("2026-01-13T10:00"), 1)]


def test_a_zone_after_a_comma_shifts_no_column(tmp_path):
    found = brief(read(tmp_path, f"Date Time, GMT+01:00,a,b\n{ROWS}"))
    assert found[0] == ("a", at("2026-01-13T09:00"), 1.5)


@pytest.mark.parametrize(
    ("text", "setting"),
    [
        ("Time of day a b\n2026-01-13T10:00 1 2", "data.header"),
        ("Time (local standard time),a\n2026-07-13 10:00,1", "data.timezone"),
    ],
)
def test_a_remark_that_leaves_doubt_is_refused(tmp_path, text, setting):
    with pytest.raises(DataError, match=setting):
        read(tmp_path, text, timezone="Europe/Berlin")
