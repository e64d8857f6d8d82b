"""The tables of one file: one for each sheet, and a further one below each new header."""

from collections.abc import Iterator

from streamd.config.settings import Config
from streamd.core.errors import DataError
from streamd.ingest.files import DataFile
from streamd.ingest.samples import Reason, Rejection
from streamd.ingest.tables.feeds import NothingToRead
from streamd.ingest.tables.layout import Layout, find_layout
from streamd.ingest.tables.names import Catalog
from streamd.ingest.tables.numbers import is_number
from streamd.ingest.tables.parquet import ParquetSheet
from streamd.ingest.tables.section import Batch, Section
from streamd.ingest.tables.sheets import text_sheets
from streamd.ingest.tables.spool import join
from streamd.ingest.tables.time_columns import is_date
from streamd.ingest.tables.workbook import workbook_sheets

_MOST_HEADERS = 1000


def open_tables(file: DataFile, config: Config, catalog: Catalog) -> list["Table"]:
    """Return the tables of a file, to be read in turn."""
    return [Table(file, config, catalog)]


class Table:
    def __init__(self, file: DataFile, config: Config, catalog: Catalog) -> None:
        self._file, self._config, self._catalog = file, config, catalog
        self.day_first: bool | None = None
        """The order of the dates, if any that has been read depended on it."""
        self._units: dict[str, str] = {}
        self._errors: list[DataError] = []
        self._fed = False
        self._headers = 0

    def stated_units(self) -> dict[str, str]:
        """Return the units that the rows read so far give: below the header, or with a reading."""
        names = self._catalog.names
        return {names[n]: unit for n, unit in self._catalog.cell_units.items()} | self._units

    def batches(self) -> Iterator[Batch]:
        for layout in self._first_layouts():
            yield from self._read_sheet(layout)
        if not self._fed:
            causes = "\n".join(map(str, self._errors[:20]))
            raise DataError(causes or f"{self._file.name}: the workbook has no sheet")

    def _first_layouts(self) -> Iterator[Layout]:
        file, settings = self._file, self._config.data
        if not file.is_workbook:
            sheets = (
                [ParquetSheet(file, self._config)]
                if file.is_parquet
                else text_sheets(file, settings.separator)
            )
            yield find_layout(sheets, settings, self._catalog)
            return
        for sheet in workbook_sheets(file, settings.sheet):
            sheet.head()  # A sheet with no table is passed over, but not one that is damaged.
            try:
                yield find_layout([sheet], settings, self._catalog)
            except DataError as error:
                self._errors.append(error)

    def _read_sheet(self, layout: Layout | None) -> Iterator[Batch]:
        config, is_first = self._config, True
        while layout is not None:
            section = Section(layout, config, self._catalog)
            try:
                yield from section.batches()
                self._fed = True
                self._units |= section.units
            except NothingToRead as error:
                self._errors.append(error)
                if section.find_end() is not None or not is_first:
                    yield Batch(join([]), [Rejection(Reason.MISSING, str(error))], 0)
            if section.day_first is not None:
                self.day_first = section.day_first
                config = config.model_copy(update={"day_first": section.day_first})
            layout, is_first = self._next_layout(layout, section.end), False

    def _next_layout(self, above: Layout, line: int | None) -> Layout | None:
        if line is None:
            return None
        self._headers += 1
        if self._headers > _MOST_HEADERS:
            raise above.error(
                f"the header may change {_MOST_HEADERS:,} times; split the file", line
            )
        rest = above.sheet.below(line)
        try:
            settings = self._config.data.model_copy(update={"header": None})
            layout = find_layout([rest], settings, self._catalog)
        except DataError:
            if any(
                is_number(cells[0]) or any(map(is_date, cells[:30])) for _, cells in rest.head()
            ):
                raise
            return None  # It heads totals or the like.
        layout.titles = above.titles
        return layout
