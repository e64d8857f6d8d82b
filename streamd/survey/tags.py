"""Checking a tag table, and writing one from the sensors that `init` proposes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from streamd.config.sensor import SensorSettings
from streamd.config.source import is_wildcard_topic
from streamd.config.validation import validate
from streamd.config.values import Scope
from streamd.core.text import csv_row
from streamd.ingest.tag_table import COLUMNS, TagRow, TagTable
from streamd.models.network.inp.elements import Network
from streamd.models.network.inp.reader import read_network
from streamd.models.network.inp.variables import MEASURED, Variable, list_variables, why_unknown
from streamd.survey.drives import speed_unit
from streamd.survey.network_units import unit_problem
from streamd.survey.sensors import Sensor


def check_tags(table: TagTable, inp: Path | None) -> None:
    """Raise DataError with every mistake in the table, by row."""
    network = read_network(inp) if inp else None
    variables = list_variables(network, MEASURED) if network else {}
    lines: dict[str, int] = {}
    table.rows = [_with_usual_spelling(row) for row in table.rows]
    for row in table.rows:
        problems = list(_source_problems(row))
        if not row.tag:
            problems.append("the tag is empty")
        elif lines.setdefault(row.tag, row.line) != row.line:
            problems.append(f"the tag is repeated from row {lines[row.tag]}")
        if network and row.variable:
            problems += _variable_problems(row, network, variables)
        table.problems += [(row.line, f"{row.tag}: {p}" if row.tag else p) for p in problems]
    table.raise_problems()
    if network is None and any(row.variable for row in table.rows):
        table.notes.append(f"{table.name}: the column variable is not used without --inp.")


def where_of(row: TagRow) -> tuple[tuple[str, str], ...]:
    """Read a cell such as `site=north, id=37`."""
    pairs = (each.partition("=") for each in row.where.split(", ") if each)
    return tuple((key.strip(), value.strip()) for key, _, value in pairs)


def tag_table_text(sensors: Sequence[Sensor]) -> str:
    """Return the table as CSV. It has the column `where` only if a sensor needs it."""
    rows: list[list[str | None]] = []
    for sensor in sensors:
        settings = sensor.settings
        where = settings.get("where") or settings.get("tags") or {}
        source = [settings.get(key) if sensor.has_topic else None for key in ("topic", "select")]
        # The table has the unit of the readings as they are sent.
        unit = settings.get("unit")
        if sensor.series and settings.keys() & {"scale", "counter"}:
            unit = sensor.series.unit
        spelt = ", ".join(f"{key}={value}" for key, value in where.items())
        rows.append([sensor.name, sensor.variable, unit, *source, spelt])
    width = len(COLUMNS) - (not any(row[-1] for row in rows))
    text = csv_row(COLUMNS[:width]) + "".join(csv_row(row[:width]) for row in rows)
    return text if text.isascii() else f"\ufeff{text}"  # Excel needs the mark to read UTF-8.


def _with_usual_spelling(row: TagRow) -> TagRow:
    quantity, slash, element = (row.variable or "").partition("/")
    if slash and quantity.strip().lower() in MEASURED:
        return replace(row, variable=f"{quantity.strip().lower()}/{element.strip()}")
    return row


def _source_problems(row: TagRow) -> Iterator[str]:
    if not all(key and value for key, value in where_of(row)):
        yield f"where: expected KEY=VALUE, as in id=37, got {row.where!r}"
    if not row.topic:
        return
    raw = {"topic": row.topic, "select": row.select or row.tag or "value"}
    _, problems = validate(SensorSettings, raw, Scope(Path(), frozenset(), frozenset()))
    yield from (f"topic: {problem.message}" for problem in problems)
    if not problems and is_wildcard_topic(row.topic):
        yield f"topic: expected the one topic of this tag, with no + or #, got {row.topic!r}"


def _variable_problems(
    row: TagRow, network: Network, variables: dict[str, Variable]
) -> Iterator[str]:
    name = row.variable or ""
    variable = variables.get(name)
    if variable is None:
        yield f"variable: {why_unknown(name, network, MEASURED)}"
        # The unit can be judged by the quantity alone, which saves the user a second round.
        alike = (v for v in variables.values() if name.startswith(f"{v.quantity}/"))
        variable = None if name.startswith("setting/") else next(alike, None)
    if variable and row.unit and not (variable.quantity == "speed" and speed_unit(row.unit)):
        problem = unit_problem(row.unit, variable, network)
        yield from [f"the unit {row.unit!r} does not fit {name}; {problem}"] * bool(problem)
