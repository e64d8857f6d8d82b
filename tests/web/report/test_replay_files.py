"""`replay --csv` and `--report` as a user runs them."""

import csv
import json
import os
import subprocess

import pytest

from streamd.cli.replay import command
from streamd.core.errors import DataError, RunError, UserError
from testbed.daemon import STREAMD

NAMES = ["=1*1", "-x", "@y", 'a,"b"', "t;=2", "010", "Zulauf m³"]
GUARDED = ["'=1*1", "'-x", "'@y", 'a,"b"', "t;'=2", "010", "Zulauf m³"]
ROWS = 300


@pytest.fixture
def inputs(tmp_path):
    sensors = {n: {"column": f"c{i}", "error": 0.5, "unit": "+u"} for i, n in enumerate(NAMES)}
    sensors["010"] = {"column": "c5", "sigma": 0.5, "range": [-10, 0]}
    models = {"each": {"kind": "signal", "sensors": NAMES, "max_rate": 1}}
    config, data = tmp_path / "config.yaml", tmp_path / "data.csv"
    config.write_text(json.dumps({"sensors": sensors, "models": models}))
    lines = ["time," + ",".join(f"c{i}" for i in range(len(NAMES)))]
    lines += [f"{1767225600 + 60 * n}" + f",{n % 7 - 5.25}" * len(NAMES) for n in range(ROWS)]
    data.write_text("\n".join(lines))
    return config, [data]


def test_the_table_holds_what_standard_output_does_and_changes_none_of_it(inputs, tmp_path, capfd):
    command(*inputs)
    plain = capfd.readouterr().out
    (tmp_path / "out.csv").write_text("older and longer\n" * 100_000)
    command(*inputs, csv=tmp_path / "out.csv", report=tmp_path / "out.html")
    assert capfd.readouterr().out == plain

    bodies = [json.loads(line)["payload"] for line in plain.splitlines()]
    estimates = [body for body in bodies if "values" in body]
    with (tmp_path / "out.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert len(bodies) > len(rows) == ROWS * len(NAMES)
    for row, body in zip(rows, estimates, strict=True):
        ((name, entry),) = body["values"].items()
        assert row.pop("variable") == GUARDED[NAMES.index(name)]
        assert row.pop("unit") == ("'+u" if entry.pop("unit", None) else "")
        assert all(row.pop(key) == body[key] for key in ("time", "model", "quality"))
        assert {field: float(text) for field, text in row.items() if text} == entry


@pytest.mark.slow
def test_the_files_are_whole_though_the_reader_of_standard_output_leaves(inputs, tmp_path):
    table, report = tmp_path / "out.csv", tmp_path / "out.html"
    arguments = [*STREAMD, "replay", inputs[0], *inputs[1], "--csv", table, "--report", report]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
    assert process.returncode == 0
    assert len(table.read_bytes().splitlines()) == 1 + ROWS * len(NAMES)
    assert f">{ROWS * len(NAMES):,}<" in report.read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"csv": "data.csv"}, "would overwrite the input .*data.csv"),
        ({"report": "config.yaml"}, "would overwrite the input .*config.yaml"),
        ({"csv": "soft.csv"}, "would overwrite the input .*data.csv"),
        ({"csv": "hard.csv"}, "would overwrite the input .*data.csv"),
        ({"csv": "out", "report": "folder/../out"}, "would overwrite the file of --csv"),
        ({"csv": "new.csv", "report": "absent/r.html"}, "--report .*r.html: .*No such file"),
        ({"report": "folder"}, "--report .*folder: cannot be written: Is a directory"),
    ],
)
def test_a_bad_output_is_refused_before_any_work(inputs, tmp_path, capfd, options, cause):
    def contents():
        return {path: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()}

    (tmp_path / "folder").mkdir()
    (tmp_path / "soft.csv").symlink_to("data.csv")
    (tmp_path / "hard.csv").hardlink_to(tmp_path / "data.csv")
    before = contents()
    with pytest.raises(UserError, match=cause):
        command(*inputs, **{option: tmp_path / name for option, name in options.items()})
    assert contents() == before
    assert capfd.readouterr().out == ""


def test_a_file_that_the_config_names_is_an_input_too(inputs, tmp_path):
    config, data = inputs
    login = {"mqtt": {"username": "u", "password_file": "secret"}}
    config.write_text(json.dumps(json.loads(config.read_text()) | login))
    with pytest.raises(UserError, match=r"would overwrite the input .*secret"):
        command(config, data, csv=tmp_path / "secret")


def test_unusable_data_leaves_an_older_report_and_no_new_file(inputs, tmp_path):
    inputs[1][0].write_text("time,other\n2026-01-01T00:00:00Z,1\n")
    (tmp_path / "out.html").write_text("older")
    with pytest.raises(DataError):
        command(*inputs, csv=tmp_path / "out.csv", report=tmp_path / "out.html")
    assert (tmp_path / "out.html").read_text() == "older"
    assert not (tmp_path / "out.csv").exists()


def test_a_write_that_fails_names_the_file(inputs, tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    reader = subprocess.Popen(["head", "-c1", pipe], stdout=subprocess.DEVNULL)
    with reader, pytest.raises(RunError, match=r"--csv .*pipe: cannot be written: Broken pipe"):
        command(*inputs, csv=pipe)
