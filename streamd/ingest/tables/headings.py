"""The names of columns where no one row gives them as they are: none, groups, or split remarks."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import accumulate, pairwise
from pathlib import PurePath

from streamd.ingest.tables.flag_columns import QUALITY_NAMES
from streamd.ingest.tables.headers import is_data
from streamd.ingest.tables.names import Catalog, tidy
from streamd.ingest.tables.numbers import is_reading
from streamd.ingest.tables.quality import is_unmistakable
from streamd.ingest.tables.sheets import Row, Sheet
from streamd.ingest.tables.time_columns import (
    find_time,
    is_date,
    is_moment,
    is_time_name,
    is_time_part,
    squeeze,
)
from streamd.ingest.tables.units import is_unit


def first_dated_row(head: list[Row]) -> int | None:
    """Return the place of the first row with a date and then readings, if that is the rule."""
    rows = [
        place
        for place, (_, cells) in enumerate(head[:150])
        if is_date(cells[0]) and any(map(is_reading, cells[1:30]))
    ]
    numbered = sum(cells[0][:1].isdecimal() for _, cells in head[:150])
    return rows[0] if 2 * len(rows) > numbered else None


def default_names(sheet: Sheet, body: list[Row], catalog: Catalog) -> list[str]:
    """Name columns after their file, so that files of different tags never become one series."""
    width = _usual_width(body)
    columns = [[row[i] for _, row in body[:20] if "".join(row[i : i + 1])] for i in range(width)]
    time = find_time([""] * width, columns.__getitem__)
    times = time.columns if time else [0]
    names = dict.fromkeys(times, "time" if len(times) == 1 else "")
    for index, cells in enumerate(columns):
        if 2 * sum(map(is_unmistakable, cells)) > len(cells) and index > max(times) + 1:
            names[index] = "quality"
    stem = re.sub(r"(?:\.[A-Za-z]\w{0,6})+(?=\[|$)", "", PurePath(sheet.name).name)
    values = [index for index in range(width) if index not in names]
    for index in values:
        own, numbered = f"{stem}_{index + 1}" if values[1:] else stem, f"column {index + 1}"
        names[index] = numbered if catalog.has_column(numbered) or _has_role(own) else own
        catalog.unnamed[names[index]] = None
    return [names[index] for index in range(width)]


def _usual_width(body: list[Row]) -> int:
    widths = Counter(len(cells) for _, cells in body[:20] if is_data(cells))
    return max(widths, key=widths.__getitem__, default=0)


def _has_role(name: str) -> bool:
    return is_time_name(name) or is_time_part(name) or squeeze(name) in QUALITY_NAMES


def are_groups(cells: list[str], below: list[str]) -> bool:
    """Whether one heading spans columns that the row below names differently."""
    upper, lower = list(map(tidy, cells)), list(map(tidy, below))
    upper += [""] * (len(lower) - len(upper))
    if is_data(below) or 2 * sum(map(is_unit, lower)) >= sum(map(bool, lower)):
        return False
    return any(
        second in (first, "") and first and not _has_role(first) and "" != left != right != ""
        for (first, second), (left, right) in zip(pairwise(upper), pairwise(lower), strict=False)
    )


def with_groups(names: list[str], above: list[str]) -> list[str]:
    """Put their groups before names that repeat, if that tells them apart."""
    counts = Counter(filter(None, map(tidy, names)))
    repeated = {n for n in counts if counts[n] > 1 and not (is_time_name(n) or is_time_part(n))}
    cells: list[str] = [*map(tidy, above), *[""] * len(names)]
    groups: Iterable[str] = accumulate(cells, lambda before, cell: cell or before)
    joined = [
        f"{group} {tidy(name)}".strip() if tidy(name) in repeated else name
        for group, name in zip(groups, names, strict=False)
    ]
    changed = [new for new, old in zip(joined, names, strict=True) if tidy(old) in repeated]
    return names if all(map(_has_role, repeated)) or len(set(changed)) < len(changed) else joined


def whole_headings(cells: list[str], separator: str | None, body: list[Row]) -> list[str]:
    """Join the remarks that the separator has cut from their names, as in `Time (UTC, start)`."""
    width, is_spaced = _usual_width(body), separator == " "
    if separator is None or not (is_spaced or len(cells) > width > 0):
        return cells
    names = cells[:1]
    for cell in cells[1:]:
        last = names[-1][-200:]
        is_open = last.count("(") + last.count("[") > last.count(")") + last.count("]")
        is_prose = cell.startswith(" ") and not cells[-1].startswith(" ")
        if is_open or is_prose or (is_spaced and cell.startswith(("(", "["))):
            names[-1] += separator + cell
        else:
            names.append(cell)
    row = next((row for _, row in body if len(row) == width and is_data(row)), [])
    if is_spaced and len(names) == width - 1 > 0 and all(map(is_moment, row[:2])):
        names.insert(1, "")  # One heading stands for the date and the time of day.
    return names if is_spaced or len(names) >= width else cells


def is_wider(names: list[str], body: list[Row]) -> bool:
    """Whether rows of data lack some of the columns, all of them."""
    return 0 < max((len(row) for _, row in body[:50] if is_data(row)), default=0) < len(names)
