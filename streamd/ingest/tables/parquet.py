"""A Parquet file or folder as rows of text cells, to be read by the rules of every other table."""

from base64 import b64decode
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from itertools import takewhile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from streamd.config.settings import Config
from streamd.core.errors import DataError, import_extra
from streamd.ingest.files import DataFile
from streamd.ingest.tables.sheets import CELLS_IN_A_BLOCK, LONGEST_CELL, Block, Row, Sheet
from streamd.ingest.tables.time_columns import is_time_name
from streamd.ingest.tables.units import split_unit

_MOST_PACKED = 200
_ALWAYS_ALLOWED = 10_000_000
_WRITERS_IN_UTC = (b"org.apache.spark.", b"writer.time.zone")
"""Spark and Hive put such keys in the footer, and mean their INT96 times as instants."""
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


class ParquetSheet(Sheet):
    """The names of the columns count as line 1, and the rows of the parts follow one another."""

    header_line = 1

    def __init__(self, file: DataFile, config: Config) -> None:
        self.name = file.name
        self._parts = [_Part(part, file, config) for part in file.parts]
        self._names = list(dict.fromkeys(name for part in self._parts for name in part.names))
        self.check_width(1, len(self._names))
        if len(self._names) < 2:
            raise DataError(f"{self.name}: a table needs a time column and at least one more")

    def _batches(self, after: int) -> Iterator[list[Row]]:
        yield [(1, self._names)]
        for block in self.blocks(1, len(self._names)):
            yield [(line, block.row(index)) for index, line in enumerate(block.lines)]

    def blocks(self, after: int, width: int) -> Iterator[Block]:
        """Small parts share a block, as the first block stands for the whole table."""
        places = {name: index for index, name in enumerate(self._names)}
        line, done, cells = 2, 0.0, list[str]()
        for part in self._parts:
            for count, columns in part.batches(max(CELLS_IN_A_BLOCK // width, 20)):
                start = len(cells)
                cells += [""] * (count * width)
                for name, texts in zip(part.names, columns, strict=True):
                    cells[start + places[name] :: width] = texts
                done += count * part.bytes_per_row
                if 2 * len(cells) >= CELLS_IN_A_BLOCK:
                    lines = range(line, line := line + len(cells) // width)
                    yield Block(lines, cells, width, [], int(done))
                    cells = []
        if cells:
            yield Block(range(line, line + len(cells) // width), cells, width, [], int(done))


def _partitions(part: Path, table: Path) -> dict[str, str]:
    """Return the columns that a part's folders stand for, as `site=north` does."""
    inner = part.relative_to(table).parts[:-1]
    outer = takewhile(lambda name: "=" in name, part.absolute().parts[-2 - len(inner) :: -1])
    pairs = [name.split("=", 1) for name in (*reversed([*outer]), *inner) if "=" in name]
    found = {unquote(key): unquote(value).replace(_NO_PARTITION, "") for key, value in pairs}
    plain = "".join(f"{name}/" for name in inner if "=" not in name)
    return found | ({"folder": plain[:-1]} if plain else {})


class _Part:
    """One file. It is open only while it is read, as a table may have thousands."""

    def __init__(self, file: DataFile, table: DataFile, config: Config) -> None:
        self._parquet = import_extra("pyarrow.parquet", "parquet", f"Reading {file.name}")
        self._file, self.name = file, file.name
        self._arrow, self._compute = import_module("pyarrow"), import_module("pyarrow.compute")
        with file.open() as (stream, _), self._explained():
            self._facts = facts = self._parquet.read_metadata(stream)
            self._check_size(facts)
            schema = self._parquet.ParquetFile(stream, metadata=facts).schema_arrow
            flat = self._arrow.schema([field for field in schema if self._is_flat(field.type)])
            own = self._arrow.Table.from_batches([], flat).flatten().schema
        self._check_columns(own)
        self._fields = flat.names
        folders = _partitions(Path(file.name), Path(table.name))
        self._folders = {key: value for key, value in folders.items() if key not in own.names}
        self.names: list[str] = [*map(self._heading, own), *self._folders]
        self.bytes_per_row = file.size / max(facts.num_rows, 1)
        self._in_utc = self._instants(config)

    def _heading(self, field: Any) -> str:
        """An elapsed time is given in seconds, whatever unit its name has."""
        is_elapsed = self._arrow.types.is_duration(field.type) and is_time_name(field.name)
        return split_unit(field.name)[0] if is_elapsed else str(field.name)

    def _check_columns(self, schema: Any) -> None:
        if len(set(schema.names)) < len(schema):
            raise DataError(f"{self.name}: two columns have the same name; rename one")
        # These would pass for seconds since 1970, and for a local time of day.
        periods = [f.name for f in schema if "pandas.period" in f"{f.type} {f.metadata}"]
        is_duckdb = (self._facts.created_by or "").startswith("DuckDB")
        clocks = [
            column.path
            for column in self._facts.schema
            if is_duckdb and str(column.logical_type).startswith("Time(isAdjustedToUTC=true")
        ]
        if names := periods + clocks:
            raise DataError(
                f"{self.name}: {names[0]!r} holds periods, or times of day with a zone; export it "
                "as time stamps"
            )

    def _instants(self, config: Config) -> set[str]:
        """Return the INT96 columns that are in UTC. That type cannot say so itself."""
        facts, footer = self._facts, self._facts.metadata or {}
        names = {each.path for each in facts.schema if each.physical_type == "INT96"}
        if b"ARROW:schema" in footer:  # Arrow's own schema tells which of them have a zone.
            with self._explained():
                stored = self._arrow.py_buffer(b64decode(footer[b"ARROW:schema"]))
                schema = self._arrow.ipc.read_schema(stored)
            return {field.name for field in schema if getattr(field.type, "tz", None)} & names
        if any(key.startswith(_WRITERS_IN_UTC) for key in footer):
            return names
        if names and config.data.timezone is None and str(config.timezone) != "UTC":
            raise DataError(
                f"{self.name}: the INT96 times of {min(names)!r} may be in UTC or local, and the "
                f"file does not say; set data.timezone to UTC or to {config.timezone}"
            )
        return set()

    def _is_flat(self, kind: Any) -> bool:
        types = self._arrow.types
        inner = [field.type for field in kind] if types.is_struct(kind) else [kind]
        return not any(map(types.is_nested, inner))

    def _check_size(self, facts: Any) -> None:
        groups = [facts.row_group(index) for index in range(facts.num_row_groups)]
        cells = sum(group.num_rows for group in groups) * facts.num_columns
        unpacked = max(cells, sum(group.total_byte_size for group in groups))
        if unpacked > max(_MOST_PACKED * self._file.size, _ALWAYS_ALLOWED):
            raise DataError(
                f"{self.name}: a Parquet file may unpack to at most {_MOST_PACKED:,} cells or "
                "bytes for each of its own bytes; export the table as .csv"
            )

    def batches(self, size: int) -> Iterator[tuple[int, list[list[str]]]]:
        """Yield a number of rows, and their cells column by column."""
        with self._file.open() as (stream, _), self._explained():
            reader = self._parquet.ParquetFile(
                stream,
                metadata=self._facts,
                # A long text that many rows share is cut short before it is copied to each.
                read_dictionary=[column.path for column in self._facts.schema],
                buffer_size=2**16,
                pre_buffer=False,
                coerce_int96_timestamp_unit="us",  # In nanoseconds, the year 9999 wraps around.
            )
            for batch in reader.iter_batches(size, columns=self._fields, use_threads=False):
                table = self._arrow.table(batch).flatten()
                pairs = zip(table.column_names, table.columns, strict=True)
                own = [self._texts(c.combine_chunks(), name in self._in_utc) for name, c in pairs]
                yield len(batch), own + [[cell] * len(batch) for cell in self._folders.values()]

    def _texts(self, column: Any, in_utc: bool) -> list[str]:
        arrow, compute, kind = self._arrow, self._compute, column.type
        if arrow.types.is_dictionary(kind):
            texts = [*self._texts(column.dictionary, in_utc), ""]
            codes = column.indices.cast(arrow.int64()).fill_null(-1).to_numpy().tolist()
            return [texts[code] for code in codes]
        if arrow.types.is_duration(kind):
            ticks = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit]
            column = compute.divide(column.cast(arrow.int64()).cast("double", safe=False), ticks)
        zoned = arrow.types.is_timestamp(kind) and (in_utc or kind.tz is not None)
        try:
            text = (column.cast(arrow.timestamp(kind.unit)) if zoned else column).cast("string")
        except (arrow.ArrowInvalid, arrow.ArrowNotImplementedError):
            return ["(not text)"] * len(column)
        if zoned:
            text = compute.binary_join_element_wise(text, "Z", "")
        elif arrow.types.is_floating(column.type) or arrow.types.is_decimal(kind):
            # A stored 1.234 must not pass for a number with a thousands point.
            text = compute.replace_substring_regex(text, r"\.\d\d\d$", r"\00")
        cells: list[str] = (
            compute.utf8_slice_codeunits(text, 0, LONGEST_CELL).fill_null("").to_pylist()
        )
        return cells

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (self._arrow.ArrowException, OSError, ValueError) as error:
            raise DataError(f"{self.name}: not a readable Parquet file ({error})") from error
