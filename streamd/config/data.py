"""The `data` section: how to read tables where the file itself does not settle it."""

import re
from datetime import UTC, datetime
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, WithJsonSchema

from streamd.config.source import Names
from streamd.config.values import Settings, Text, Zone

_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "pipe": "|"}
_MARKS = {".": "point", ",": "comma", "dot": "point"}


def _encoding(name: str) -> str:
    try:
        b"a\x00\x00\x00".decode(name)
    except (LookupError, ValueError):
        raise ValueError(f"expected an encoding such as utf-8 or cp1252, got {name!r}") from None
    return name


def _separator(name: str) -> str:
    separator = _SEPARATORS.get(name.lower(), name)
    if len(separator) != 1 or separator in '"\r\n':
        raise ValueError(f"expected comma, semicolon, tab, space or one character, got {name!r}")
    return separator


def _time_format(pattern: str) -> str:
    try:
        datetime.strptime(datetime(2001, 2, 3, tzinfo=UTC).strftime(pattern), pattern)
        if "%" in pattern:
            return pattern
    except Exception:  # strptime lets errors of the regular expression it builds through.
        pass
    raise ValueError(f'expected a pattern such as "%y/%m/%d %H:%M", got {pattern!r}')


def _header(raw: Any) -> Any:
    if raw is None or str(raw).lower() == "none":
        return raw and "none"
    if not re.fullmatch(r"\+?0*[1-9]\d{0,17}(?:\.0*)?", str(raw).strip()):
        raise ValueError(f"expected a line's number, from 1, or none, got {raw!r}")
    return int(float(raw))


def _start(raw: Any) -> datetime:
    try:
        return raw if isinstance(raw, datetime) else datetime.fromisoformat(str(raw))
    except ValueError:
        raise ValueError(f"expected a time such as 2026-01-01T08:00:00, got {raw!r}") from None


class DataSettings(Settings):
    encoding: Annotated[Text, AfterValidator(_encoding)] | None = None
    """Encoding of text files that have no byte-order mark, such as cp1250."""
    separator: Annotated[str, AfterValidator(_separator)] | None = None
    """comma, semicolon, tab, space or any one character."""
    decimal: Annotated[
        Literal["point", "comma"] | None,
        BeforeValidator(lambda raw: _MARKS.get(str(raw), raw)),
        WithJsonSchema({"enum": ["point", "comma", ".", ","]}),
    ] = None
    """The decimal mark, which decides what 1,234 and 1.234 mean."""
    sheet: Text | None = None
    """The sheet of a workbook. Default: every sheet that has a sensor's data."""
    header: Annotated[
        int | Literal["none"] | None,
        BeforeValidator(_header),
        WithJsonSchema({"anyOf": [{"type": "integer", "minimum": 1}, {"const": "none"}]}),
    ] = None
    """The line that holds the column names, or none."""
    time: Names | None = None
    """The time column, or the columns that together make up the time."""
    time_format: Annotated[str, AfterValidator(_time_format)] | None = None
    """How times are spelt, as a strptime pattern."""
    swapped_dates: bool | None = None
    """Whether a spreadsheet has swapped day and month in the dates that it converted."""
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d", "excel"] | None = None
    """Unit of a numeric time; excel is a spreadsheet's serial date."""
    start: Annotated[datetime, BeforeValidator(_start)] | None = None
    """The moment that an elapsed time counts from. Default: 1970-01-01T00:00:00Z."""
    timezone: Zone | None = None
    """Zone of the times that have none of their own. Default: the header's, or else timezone."""
    period: Literal["start", "end"] | None = None
    """Whether the readings of a period such as 10:00-10:30 belong to its start or its end."""
    series: Names = ()
    """The columns that tell series of one name apart, such as site; or none."""
    tag: Text | None = None
    """The column of a long table that names the sensor."""
    value: Text | None = None
    """The column of a long table that holds the reading."""
    quality: Text | None = None
    """The column that holds each row's quality flag, or none."""
    good_quality: Names | None = None
    """The quality flags that mean good."""
    missing: Names = ()
    """Values that stand for no reading, such as -999."""
