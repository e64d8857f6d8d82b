"""The limits of docs/limits.md. The inputs past them are read under caps on memory and time."""

import gzip
import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamd.core.errors import UserError
from streamd.ingest.data import read_data
from streamd.ingest.tables import table
from streamd.models.workload import slow_replays
from streamd.site import load_site
from testbed.epanet import network_site
from testbed.epanet_town import TOWN
from testbed.grids import slow
from testbed.ingest import read
from testbed.models import site_from

# Without its limit, each of the inputs takes minutes or gigabytes.
CAPPED = """
import json, resource, sys
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
resource.setrlimit(resource.RLIMIT_DATA, (600 << 20, 600 << 20))
from pathlib import Path
from streamd.config.settings import Config
from streamd.core.errors import UserError
from streamd.ingest.data import read_data
from streamd.site import load_site
for path in map(Path, sys.argv[1:]):
    try:
        if path.suffix == ".yaml":
            outcome = f"{len(load_site(path).config.sensors)} sensors"
        else:
            outcome = f"{sum(1 for _ in read_data(Config(sensors={'a': {}}), [path]))} inputs"
    except UserError as error:
        outcome = str(error)[:1000]
    print(json.dumps([path.name, outcome]), flush=True)
"""
MAIN = "http://schemas.openxmlformats.org/spreadsheetml/2006/main"
LINKS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
PACKAGE = "http://schemas.openxmlformats.org/package/2006"
KIND = "application/vnd.openxmlformats-officedocument.spreadsheetml"


def text(content):
    return lambda path: path.write_text(content)


def model(kind, **keys):
    return text(json.dumps({"models": {"m": {"kind": kind, "step": 1, **keys}}}))


def nested(first, later):
    lines = [f"x{n}: &x{n} " + later.format(", ".join([f"*x{n - 1}"] * 9)) for n in range(1, 12)]
    return text("\n".join([f"x0: &x0 {first}", *lines]))


def workbook(rows="", strings="", styles="", sheets=1, prologue="", ballast=0):
    """`ballast` is bytes that do not pack, so that the limit on the ratio is not met first."""
    sheet = '<sheet name="s{0}" sheetId="{0}" r:id="r"/>'
    parts = {
        "[Content_Types].xml": f'<Types xmlns="{PACKAGE}/content-types">'
        f'<Override PartName="/xl/workbook.xml" ContentType="{KIND}.sheet.main+xml"/>'
        f'<Override PartName="/xl/text.xml" ContentType="{KIND}.sharedStrings+xml"/></Types>',
        "xl/workbook.xml": f'<workbook xmlns="{MAIN}" xmlns:r="{LINKS}"><sheets>'
        f"{''.join(map(sheet.format, range(1, sheets + 1)))}</sheets></workbook>",
        "xl/_rels/workbook.xml.rels": f'<Relationships xmlns="{PACKAGE}/relationships">'
        f'<Relationship Id="r" Type="{LINKS}/worksheet" Target="s.xml"/></Relationships>',
        "xl/text.xml": f'{prologue}<sst xmlns="{MAIN}"><si><t>time</t></si><si><t>a</t></si>'
        "{strings}</sst>",
        "xl/styles.xml": f'<styleSheet xmlns="{MAIN}">{{styles}}</styleSheet>',
        "xl/s.xml": f'<worksheet xmlns="{MAIN}"><sheetData><row><c t="s"><v>0</v></c>'
        '<c t="s"><v>1</v></c></row>{rows}</sheetData></worksheet>',
    }
    repeated = {"rows": rows, "strings": strings, "styles": styles}

    def write(path):
        given = {key: each[0] * each[1] if each else "" for key, each in repeated.items()}
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for name, content in parts.items():
                archive.writestr(name, content.format(**given))
            archive.writestr("ballast", bytes(ballast), zipfile.ZIP_STORED)

    return write


def parquet(columns):
    return lambda path: pq.write_table(pa.table(columns()), path, compression="zstd")


ROW = "<row {}><c><v>1</v></c><c><v>2</v></c>{}</row>"
LONG_TEXT = f"<si><t>{'x' * 2**20}</t></si>"
INPUTS = {
    "endless.yaml": (lambda path: path.symlink_to("/dev/zero"), "at most 16 MiB"),
    "values.yaml": (text(f"x: [{'1,' * 4_000_000}]"), "at most 1,000,000 lines and commas"),
    "aliases.yaml": (nested("[1]", "[{}]"), ":7: with its aliases"),
    "merges.yaml": (nested("{}", "{{<<: [{}]}}"), "over 1,000,000 values"),
    "text.yaml": (nested("x" * 90_000, "[{}]"), "over 16 MiB"),
    "itself.yaml": (text("x: &x {<<: *x}"), "nested more than 32 levels"),
    "deep.yaml": (text("[" * 100_000), "nested more than 32 levels"),
    "value.yaml": (text(f"x: {'1' * 200_000}"), "at most 100,000 characters"),
    "digits.yaml": (text(f"sensors: {{a: {{error: {'1' * 99_000}x}}}}"), "expected a bound"),
    "models.yaml": (
        text("models:\n  m: &m {kind: signal}\n" + "".join(f"  {n}: *m\n" for n in range(10_000))),
        "at most 10,000 models",
    ),
    "states.yaml": (model("linear", states=list(range(1001)), A=1, C=1), "at most 1,000 entries"),
    "points.yaml": (model("field", estimate=dict.fromkeys(range(2501), 0)), "at most 2,500"),
    "formulas.yaml": (model("equations", constraints=["x = 1"] * 2001), "at most 2,000"),
    "inp.yaml": (model("network", inp="/dev/zero", measure={}), "at most 256 MiB"),
    "columns.csv": (text(f"time,a{',' * 3_000_000}\n0,1"), "100,000 columns at most"),
    "line.csv.gz": (
        lambda path: path.write_bytes(gzip.compress(b"x" * 2**20) * 2000),
        "a line has over 4,194,304 characters",
    ),
    "sparse.csv": (text(f"time,a{',' * 3000}\n" + "0,1\n" * 500_000), "fewer than one cell in"),
    "row.xlsx": (workbook((ROW.format('r="2000000000"', ""), 1)), "ends at row 1,048,576"),
    "last row.xlsx": (workbook((ROW.format('r="1048576"', ""), 1)), "1 inputs"),
    "far column.xlsx": (
        workbook((ROW.format("", '<c r="XFD1"><v>1</v></c>'), 20_000)),
        "fewer than one cell in",
    ),
    "packed.xlsx": (workbook(strings=(LONG_TEXT, 10)), "at most 200 times its size"),
    "tags.xlsx": (workbook(strings=("<si/>", 700_000)), "more XML tags than its size allows"),
    "strings.xlsx": (workbook(strings=(LONG_TEXT, 64), ballast=10**6), "at most 64 MiB"),
    "styles.xlsx": (workbook(styles=("<x/>", 5_000_000), ballast=10**6), "at most 16 MiB"),
    "cell.xlsx": (workbook((LONG_TEXT, 5), ballast=10**6), "a row may unpack to at most 4 MiB"),
    "shared.xlsx": (
        workbook((ROW.format("", '<c t="s"><v>2</v></c>'), 1000), (LONG_TEXT, 1)),
        "1000 inputs",
    ),
    "sheets.xlsx": (workbook(sheets=1001), "at most 1,000 sheets"),
    "entities.xlsx": (workbook(prologue='<!DOCTYPE sst [<!ENTITY e "x">]>'), "XML entities"),
    "rows.parquet": (
        parquet(lambda: dict.fromkeys(("time", "a"), pa.nulls(6_000_000))),
        "at most 200 cells or bytes",
    ),
    "shared.parquet": (
        parquet(
            lambda: {
                "time": range(1000),
                "a": range(1000),
                "note": pa.DictionaryArray.from_arrays([0] * 1000, ["x" * 10**6]),
            }
        ),
        "1000 inputs",
    ),
}


@pytest.mark.slow
def test_each_limit_holds_under_a_cap_on_memory_and_processor_time(tmp_path):
    for name, (write, _) in INPUTS.items():
        write(tmp_path / name)
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, *(tmp_path / name for name in INPUTS)],
        capture_output=True,
        text=True,
        cwd=Path(__file__).parents[1],
        env=os.environ | {"ARROW_DEFAULT_MEMORY_POOL": "system"},
    )
    outcomes = dict(map(json.loads, done.stdout.splitlines()))
    assert done.returncode == 0, (list(outcomes)[-1:], done.stderr[-2000:])
    assert {name: said for name, said in outcomes.items() if INPUTS[name][1] not in said} == {}


def test_the_header_may_change_only_so_often(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "_MOST_HEADERS", 3)
    sections = [f"time,a,b{n}\n{n},1,2\n" for n in range(5)]
    assert len(read(tmp_path, "".join(sections[:4]))) == 4
    with pytest.raises(UserError, match=":9: the header may change 3 times"):
        read(tmp_path, "".join(sections))


def calls(work):
    """Count the function calls, which unlike a time are the same on every machine."""
    count = 0

    def note(*_):
        nonlocal count
        count += 1

    sys.setprofile(note)
    try:
        work()
    finally:
        sys.setprofile(None)
    return count


def names_with_units(folder, names):
    header = ",".join(f"{name} (m)" for name in names)
    assert len(read(folder, f"time,{header}\n0{',1' * len(names)}", names)) == len(names)


def tags_with_units(folder, names):
    rows = "".join(f"{name} (m),0,1\n" for name in names)
    assert len(read(folder, f"tag,time,value\n{rows}", names)) == len(names)


def a_time_for_each(folder, names):
    header = ",".join(f"time,{name}" for name in names)
    rows = [header, ",".join(["2026-01-01 00:00,1"] * len(names)), "2026-01-01 00:01,1"]
    assert len(read(folder, "\n".join(rows), names)) == len(names) + 1


def misspelt_wildcards(folder, names):
    sensors = {name: {"topic": "+"} for name in names}
    models = {"m": {"kind": "signal", "sensors": [f"{name}x" for name in names]}}
    with pytest.raises(UserError, match=f"'{names[-1]}x'; did you mean '{names[-1]}'"):
        site_from(folder, json.dumps({"sensors": sensors, "models": models}))


@pytest.mark.parametrize(
    "work", [names_with_units, tags_with_units, a_time_for_each, misspelt_wildcards]
)
@pytest.mark.parametrize("fewest", [70, slow(100)])
def test_work_is_linear_in_the_number_of_names(tmp_path, work, fewest):
    work(tmp_path, ["warm", "up"])
    few, many = (
        calls(lambda count=count: work(tmp_path, [f"s{count}_{n:03}" for n in range(count)]))
        for count in (fewest, 3 * fewest)
    )
    assert many < 3.5 * few


def linear(keys):
    model = f"kind: linear, states: x, outputs: a, A: 1, C: 1, {keys}"
    return f"sensors: {{a: {{error: 1}}}}\nmodels: {{m: {{{model}}}}}"


@pytest.mark.parametrize(
    ("keys", "warned"),
    [
        ("step: 1ms, Q: 1", ["step"]),
        ("step: 1s, Q: 1", []),
        ("step: 1h, process_error: 1, window: 10000", ["window"]),
        ("step: 1h, process_error: 1, window: 100", []),
    ],
)
def test_a_step_or_window_that_would_take_hours(tmp_path, keys, warned):
    slow = [line for line in site_from(tmp_path, linear(keys)).warnings if "processor" in line]
    assert [line.split(": ")[1].removeprefix("models.m.") for line in slow] == warned


@pytest.mark.parametrize(("hours", "count"), [(range(0, 9000, 2), 1), ([-400_000, 0, 1], 0)])
def test_a_replay_is_forecast_from_its_own_times(tmp_path, hours, count):
    site, warnings = site_from(tmp_path, linear("step: 1s, Q: 1, max_gap: 10000")), []
    (path := tmp_path / "a.csv").write_text(
        "time,a\n" + "".join(f"{1767225600 + 3600 * hour},1\n" for hour in hours)
    )

    def preview(times):
        warnings.extend(slow_replays(site.config, site.models, times))

    next(read_data(site.config, [path], preview=preview))
    assert ["is 32,392,800 steps" in warning for warning in warnings] == [True] * count


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({}, ["--bounds 13h solves them less often, and --only alarms not at all"]),
        ({"bounds": 13 * 3600}, []),
        ({"alarms_only": True}, []),
    ],
)
def test_a_replay_with_slow_bounds_names_the_option(tmp_path, options, advice):
    path = network_site(tmp_path, TOWN, {"level/Tank": 0.1}, tank_balance=False, prove_health=True)
    site = load_site(path.path, **options)
    warnings = slow_replays(site.config, site.models, lambda: [np.arange(8760) * 3600 * 10**6])
    assert [
        each.split("; ")[1].removesuffix(", with the same alarms") for each in warnings
    ] == advice
