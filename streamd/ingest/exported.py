"""Recognising a table from `streamd export`, to which `data` and `column` do not apply."""

import csv
import re
from collections.abc import Sequence

from streamd.config.data import DataSettings
from streamd.config.sensor import declared_name
from streamd.config.settings import Config
from streamd.core.text import csv_cell
from streamd.ingest.files import DataFile

_ROW = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]+Z(,[-+.\de]*)+")


def for_exports(config: Config, files: Sequence[DataFile]) -> Config:
    """Return the config to read some tables with: unchanged, unless all are exports."""
    headers = [_header(file) for file in files]
    if not (files and all(headers)):
        return config
    # A name that a spreadsheet would run as a formula is written with an apostrophe.
    spelt = {name: next(csv.reader([csv_cell(name)]))[0] for name in config.sensors}
    columns = {column for header in headers for column in header}
    others = columns.difference(spelt.values())
    if not all(declared_name(config.sensors, column) for column in others):
        return config
    sensors = {
        name: sensor.model_copy(update={"column": spelt[name]})
        if sensor.column not in columns and (spelt[name] in columns or sensor.is_wildcard)
        else sensor
        for name, sensor in config.sensors.items()
    }
    data = DataSettings().model_copy(update={"missing": config.data.missing})
    return config.model_copy(update={"sensors": sensors, "data": data})


def _header(file: DataFile) -> list[str]:
    """Return the columns after the time, or none if the file is not laid out as an export."""
    if not file.start.startswith("time,"):
        return []
    header, _, rest = next(file.chunks()).text.partition("\n")
    return next(csv.reader([header]))[1:] if _ROW.fullmatch(rest.partition("\n")[0]) else []
