import io
import sys
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamd.config.settings import Config
from streamd.core.errors import DataError, UserError
from streamd.ingest.data import read_data
from testbed.ingest import SECOND, at, brief, discover, read

MOMENT = datetime(2026, 1, 13, 10, 30)


def parquet(columns, **options):
    pq.write_table(pa.table(columns), stream := io.BytesIO(), **options)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"time": pa.array([MOMENT], pa.timestamp("ns"))}, "2026-01-13T10:30+09:00"),
        (
            {"t": pa.array([MOMENT.replace(tzinfo=UTC)], pa.timestamp("ms", "CET"))},
            "2026-01-13T10:30",
        ),
        ({"__index_level_0__": [MOMENT]}, "2026-01-13T10:30+09:00"),
        ({"date": [date(2026, 1, 13)], "time": [time(10, 30)]}, "2026-01-13T10:30+09:00"),
        ({"ts": [1768300200000]}, "2026-01-13T10:30"),
        ({"time (min)": [timedelta(seconds=90)]}, "1970-01-01T00:01:30"),
        ({"time": [timedelta(seconds=90)]}, "1970-01-01T00:01:30"),
    ],
)
def test_each_type_of_time(tmp_path, columns, expected):
    found = read(tmp_path, parquet({"a": [1.5]} | columns), timezone="Asia/Tokyo")
    assert brief(found) == [("a", at(expected), 1.5)]


def test_each_type_of_reading_whatever_the_decimal_mark_of_text(tmp_path):
    columns = {
        "time": [0, 1],
        "double": [1.234, None],
        "list": [[1], [2]],
        "single": pa.array([0.1, 1e-9], pa.float32()),
        "decimal": [Decimal("1.234"), None],
        "state": [True, False],
        "pump": [{"speed": 7}, None],
        "blob": [b"\xff", None],
    }
    found, _ = discover(tmp_path, parquet(columns), data={"decimal": "comma"})
    assert found == {
        "double": [1.234],
        "single": [0.1, 1e-9],
        "decimal": [1.234],
        "state": [1, 0],
        "pump.speed": [7],
    }


def test_a_long_table_in_several_row_groups(tmp_path):
    columns = {
        "tag": pa.array(["a", "b"] * 3).dictionary_encode(),
        "time": range(6),
        "value": range(6),
        "quality": ["Good", None, "Bad", "Good", "Good", "Good"],
    }
    found = read(tmp_path, parquet(columns, row_group_size=2))
    assert brief(found) == [("a", 0, 0), ("a", 2 * SECOND, "bad_quality"), ("a", 4 * SECOND, 4)]
    assert "data.csv:4: a" in found[1].detail


def test_a_damaged_file_and_a_missing_extra_are_named(tmp_path, monkeypatch):
    content = parquet({"time": [0], "a": [1]})
    for damaged in (content[:-20], content[:6] + bytes(40) + content[46:]):
        with pytest.raises(DataError, match="not a readable Parquet file"):
            read(tmp_path, damaged)
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(UserError, match="needs the 'parquet' extra"):
        read(tmp_path, content)


def int96(footer):
    """Other writers store no Arrow schema, so its key gets another name of the same length."""
    table = pa.table({"time": [MOMENT], "a": [1]}, metadata=footer)
    pq.write_table(table, stream := io.BytesIO(), use_deprecated_int96_timestamps=True)
    return stream.getvalue().replace(b"ARROW:schema", b"OTHER:schema")


@pytest.mark.parametrize("key", ["org.apache.spark.sql.parquet.row.metadata", "writer.time.zone"])
def test_the_int96_times_of_spark_and_hive_are_instants(tmp_path, key):
    assert read(tmp_path, int96({key: ""}), timezone="Asia/Tokyo")[0].time == at("2026-01-13T10:30")


@pytest.mark.parametrize(("zone", "expected"), [("CET", "10:30"), (None, "10:30+09:00")])
def test_arrows_int96_times_keep_their_zone(tmp_path, zone, expected):
    columns = {"time": pa.array([MOMENT], pa.timestamp("us", zone)), "a": [1]}
    content = parquet(columns, use_deprecated_int96_timestamps=True)
    assert read(tmp_path, content, timezone="Asia/Tokyo")[0].time == at(f"2026-01-13T{expected}")


def test_other_int96_times_need_their_zone(tmp_path):
    with pytest.raises(DataError, match=r"INT96 .* data\.timezone to UTC or to Asia/Tokyo"):
        read(tmp_path, int96({}), timezone="Asia/Tokyo")
    found = read(tmp_path, int96({}), timezone="Asia/Tokyo", data={"timezone": "UTC"})
    assert found[0].time == at("2026-01-13T10:30")


def test_a_partitioned_folder_and_its_parts_one_by_one(tmp_path):
    columns = {"tag": ["a", "b/c", "a"], "time": [0, 0, 1], "value": [1, 2, 3]}
    pq.write_to_dataset(pa.table(columns), folder := tmp_path / "export", partition_cols=["tag"])
    (folder / "_SUCCESS").touch()
    (folder / ".part.crc").write_bytes(b"crc")
    config = Config(sensors={"a": {}, "b": {"column": "b/c"}})
    for paths in ([folder], sorted(folder.glob("tag=*")), sorted(folder.rglob("*.parquet"))):
        assert brief(read_data(config, paths)) == [("a", 0, 1), ("b", 0, 2), ("a", SECOND, 3)]


def test_parts_are_matched_by_name_and_plain_folders_tell_series_apart(tmp_path):
    for site, columns in (("x", {"time": [0], "a": [1]}), ("y", {"b": [9], "a": [2], "time": [0]})):
        (tmp_path / site).mkdir()
        (tmp_path / site / "part").write_bytes(parquet(columns))
    config = Config(sensors={"a/x": {}, "a/y": {}})
    assert brief(read_data(config, [tmp_path])) == [("a/x", 0, 1), ("a/y", 0, 2)]


@pytest.mark.parametrize(
    ("name", "message"),
    [("_SUCCESS", "no Parquet parts"), ("a.csv", "not a Parquet part"), ("_delta_log", "Delta")],
)
def test_a_folder_of_something_else_is_refused(tmp_path, name, message):
    (tmp_path / name).write_text("time,a")
    with pytest.raises(DataError, match=message):
        list(read_data(Config(sensors={"a": {}}), [tmp_path]))


def test_the_periods_of_pandas_do_not_pass_for_seconds(tmp_path):
    marks = {"ARROW:extension:name": "pandas.period", "ARROW:extension:metadata": '{"freq": "h"}'}
    schema = pa.schema([pa.field("time", pa.int64(), metadata=marks), ("a", pa.int64())])
    with pytest.raises(DataError, match="'time' holds periods"):
        read(tmp_path, parquet(pa.table([[491_194], [1]], schema=schema)))
