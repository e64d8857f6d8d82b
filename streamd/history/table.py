"""The kept readings as a CSV table, with a column for each sensor."""

from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter

from streamd.config.sensor import declared_name
from streamd.config.settings import Config
from streamd.core.text import csv_row
from streamd.core.timebase import Period, rfc3339
from streamd.history.reader import History
from streamd.history.streams import by_time


def table_lines(history: History, config: Config, period: Period) -> Iterator[str]:
    """Yield the header and a row for each time. A second value of one time gets a second row.

    The numbers are as they came, before `scale` and `offset`, which a replay applies again.
    """
    declared = [name for name, sensor in config.sensors.items() if not sensor.is_wildcard]
    matches = sorted(n for n in history.names if "#" not in n and declared_name(config.sensors, n))
    places = {name: place for place, name in enumerate(dict.fromkeys(declared + matches))}
    columns = [places.get(name) for name in history.names]
    yield csv_row(["time", *places])
    for part in by_time(history, period):
        readings = zip(part.time.tolist(), part.series.tolist(), part.value.tolist(), strict=True)
        for time, group in groupby(readings, itemgetter(0)):
            rows: list[list[str]] = []
            for _, series, value in group:
                if (column := columns[series]) is None:
                    continue
                text = repr(value)
                row = next((row for row in rows if row[column] in ("", text)), None)
                if row is None:
                    rows.append(row := [""] * len(places))
                row[column] = text
            yield from (f"{rfc3339(time)},{','.join(row)}\n" for row in rows)
