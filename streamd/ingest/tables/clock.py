"""A table's time cells as instants."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
from numpy.typing import NDArray

from streamd.config.settings import Config
from streamd.core.errors import DataError
from streamd.core.timebase import DAY, HOUR, SECOND, Micros, from_datetime, to_datetime
from streamd.ingest.samples import Reason
from streamd.ingest.tables.names import loose, tidy
from streamd.ingest.tables.numbers import is_number
from streamd.ingest.tables.sheets import Block
from streamd.ingest.tables.swapped_dates import SwappedDates
from streamd.ingest.tables.time_columns import DURATION, PERIOD, TimeColumns, mostly
from streamd.ingest.tables.zones import Stated, zone_in
from streamd.ingest.times import (
    LATEST,
    UNITS,
    from_epoch,
    has_zone,
    localize,
    numeric_date,
    parse_moment,
)
from streamd.ingest.values import Unusable, show

NO_TIME = -(2**63)

_UNIT_WORDS = {
    "ns": "ns nanoseconds",
    "us": "us μs microseconds",
    "ms": "ms msec millis milliseconds",
    "s": "s sec secs second seconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
    "d": "d day days",
}
_UNIT_OF = {word: unit for unit, words in _UNIT_WORDS.items() for word in words.split()}
_NO_UNIT = re.compile(r"\b(?:(?!1\b)\d+[ -]?|(?:start|end) of (?:the )?)[a-z]+")
"""A remark such as `15 min means` or `end of hour` is about the readings."""
_SINCE = re.compile(r"since (\d{4}-\d\d?-\d\d?(?:[ T][\d:.]+)?(?: ?(?:Z|UTC|[-+]\d[\d:]*))?)")
_COMPACT = re.compile(
    r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)(?: ?([0-2]\d[0-5]\d(?:\d\d)?)| (.+))?"
)
_BARE_PERIOD = re.compile(r" (\d\d?)(\d\d)? ?- ?(\d\d?)(\d\d)?$")
_SERIAL_OF_1970 = 25_569
_SERIAL_DATES = (_SERIAL_OF_1970, 73_051)
_DECISIVE = 3

Span = tuple[Micros, Micros]
"""The earliest and latest instant that a stamp can mean."""


class Clock:
    def __init__(
        self,
        name: str,
        time: TimeColumns,
        config: Config,
        examples: list[tuple[int, str]],
        blocks: Callable[[], Iterable[Block]],
        titles: str,
    ) -> None:
        self._name, self._time, self._blocks = name, time, blocks
        self._settings, self._day_first_setting = config.data, config.day_first
        stated = None if config.data.timezone else zone_in(time.heading, titles, config.timezone)
        self.zone = config.data.timezone or (stated and stated.zone) or config.timezone
        start = self._settings.start
        self._start = from_datetime(start.replace(tzinfo=start.tzinfo or self.zone)) if start else 0
        if start is None and (since := _SINCE.search(time.heading)):
            with suppress(Unusable):
                self._start = parse_moment(since[1], self.zone, bool)[0]
        self._unit = "auto"
        self.day_first: bool | None = None
        examples = [entry for entry in examples if re.search(r"\d", entry[1])]
        self._swaps = SwappedDates(name)
        self._read = self._choose_reader(examples)
        self.is_time_of_day = self._read == self._read_duration
        is_calendar = self._read not in (self._read_duration, self._read_count)
        is_set = "timezone" in config.model_fields_set or config.data.timezone is not None
        self.is_zone_assumed = is_calendar and not is_set and (not stated or stated.is_standard)
        needs_zone = is_calendar and not mostly(has_zone, [text for _, text in examples])
        self._stated, self._local = (
            stated if needs_zone or self._read == self._read_period else None,
            config.timezone,
        )
        if self._stated and self._stated.zone is None:
            raise self._zone_error(self._stated, "could be more than one zone")

    def _zone_error(self, stated: Stated, cause: str) -> DataError:
        return DataError(
            f"{self._name}: the header's {show(stated.text)} {cause}; set data.timezone to the "
            "zone of its times, such as Europe/Berlin, or Etc/GMT-1 for UTC+1 all the year"
        )

    def _check_season(self, stated: Stated, times: NDArray[np.int64]) -> None:
        """Refuse a zone such as CET in July, which may be Berlin's clock or an hour behind it."""
        offset, local = self.zone.utcoffset(None), self._local
        if offset in (datetime(2025, month, 1, tzinfo=local).utcoffset() for month in (1, 7)):
            for hour in np.unique(times[times != NO_TIME] // HOUR).tolist():
                if (moment := to_datetime(hour * HOUR).astimezone(local)).utcoffset() != offset:
                    cause = f"may or may not mean local time, which is {moment:%Z on %Y-%m-%d}"
                    raise self._zone_error(stated, cause)

    def stamps(self, block: Block) -> list[str]:
        if len(self._time.pieces) == 1:
            return block.column(self._time.columns[0])
        rows = list(zip(*map(block.column, self._time.columns), strict=True))
        joined = {row: self._time.join(row) for row in set(rows)}
        return [joined[row] for row in rows]

    def read_many(self, stamps: list[str]) -> NDArray[np.int64]:
        """Return the span of each stamp, as two columns, with NO_TIME where it is unreadable."""
        numbers = {stamp: number for number, stamp in enumerate(dict.fromkeys(stamps))}
        if self._read == self._read_text and self._settings.swapped_dates is None:
            self._swaps.observe(numbers)
        spans: list[Micros] = []
        for stamp in numbers:
            try:
                spans += self._read(stamp)
            except Unusable:
                spans += NO_TIME, NO_TIME
        distinct = np.array(spans, np.int64).reshape(-1, 2)
        if self._stated and self._stated.is_standard:
            self._check_season(self._stated, distinct[:, 0])
        if len(numbers) == len(stamps):
            return distinct
        return distinct[np.fromiter(map(numbers.__getitem__, stamps), np.intp, len(stamps))]

    def finish(self) -> None:
        """Refuse what only all of the stamps together can show."""
        self._swaps.refuse()

    def problem(self, stamp: str) -> str:
        """Say why a stamp is unreadable."""
        try:
            self._read(stamp)
        except Unusable as problem:
            return problem.cause if tidy(stamp) else "the row has no time"
        raise AssertionError(stamp)

    def _choose_reader(self, examples: list[tuple[int, str]]) -> Callable[[str], Span]:
        texts = [tidy(text) for _, text in examples]
        heading, unit = loose(self._time.heading), self._settings.time_unit
        if self._settings.time_format:
            return self._read_pattern
        if _are_periods(texts):
            if self._settings.period is None:
                line, text = next(each for each in examples if _period(each[1]))
                cause = f"{show(text)} is a period; set data.period to start or end"
                raise DataError(f"{self._name}:{line}: {cause}, for the time of its readings")
            return self._read_period
        if len(self._time.pieces) == 1 and mostly(lambda t: bool(DURATION.fullmatch(t)), texts):
            return self._read_duration
        if not mostly(lambda text: is_number(text.partition(" ")[0]), texts) or mostly(
            _is_spelt, texts
        ):
            return self._read_text
        if unit == "excel":
            return self._read_serial
        plain = _NO_UNIT.sub("", heading)
        words = (_UNIT_OF[word] for word in re.split(r"\W+", plain) if word in _UNIT_OF)
        stated = next(words, "") if unit is None else unit
        if not stated and mostly(lambda text: _COMPACT.fullmatch(text) is not None, texts):
            return self._read_compact
        if not stated and self._is_serial(heading, examples):
            return self._read_serial
        self._unit = stated or "auto"
        return self._read_count

    def _is_serial(self, heading: str, examples: list[tuple[int, str]]) -> bool:
        """Whether numbers such as 46023.5 count days, as in a spreadsheet, or else seconds."""
        numbers = [_number(tidy(text).partition(" ")[0]) for _, text in examples]
        within = [n for n in numbers if n is not None and _SERIAL_DATES[0] < n < _SERIAL_DATES[1]]
        if len(within) <= 0.8 * len(numbers):
            return False
        if re.search("dat|fecha|excel", heading):
            return True
        if all(number % 1 == 0 for number in within):
            return False
        # Days to the second have many decimals, which a count of seconds seldom has.
        seconds = [number * 86_400 for number in within]
        on_seconds = all(abs(second - round(second)) < 0.05 for second in seconds)
        if on_seconds and any(round(number, 3) != number for number in within):
            return True
        line, text = examples[0]
        raise DataError(
            f"{self._name}:{line}: the time {show(text)} could be seconds or a spreadsheet's "
            "serial date; set data.time_unit to s or excel"
        )

    def _read_text(self, stamp: str) -> Span:
        stamp = self._swaps.mend(stamp) if self._settings.swapped_dates else stamp.strip()
        return parse_moment(
            stamp if stamp.isascii() else tidy(stamp), self.zone, self._is_day_first
        )

    def _read_period(self, stamp: str) -> Span:
        match = _period(stamp)
        if match is None:
            raise Unusable(Reason.BAD_TIME, f"{show(stamp)} is not a period")
        start = self._read_text(match["start"])
        if self._settings.period == "start":
            return start
        # By its length, so that the end falls right at midnight and when the clocks change.
        texts = match["start"], match["end"] if match["day"] else match["date"] + match["to"]
        first, last = (parse_moment(text, UTC, self._is_day_first)[0] for text in texts)
        length = last - first if last > first else (last - first) % DAY or DAY
        return start[0] + length, start[1] + length

    def _read_compact(self, stamp: str) -> Span:
        match = _COMPACT.fullmatch(tidy(stamp))
        if match is None:
            raise Unusable(Reason.BAD_TIME, f"{show(stamp)} is not a date and time")
        clock = match[2] or match[3] or "00"
        return self._read_text(f"{match[1]} {clock.zfill(4) if clock.isdecimal() else clock}")

    def _read_pattern(self, stamp: str) -> Span:
        try:
            moment = datetime.strptime(tidy(stamp), self._settings.time_format or "")
        except ValueError:
            raise Unusable(
                Reason.BAD_TIME, f"{show(stamp)} does not fit data.time_format"
            ) from None
        return self._read_text(moment.isoformat())

    def _read_count(self, stamp: str) -> Span:
        if (number := _number(stamp)) is None:
            raise Unusable(Reason.BAD_TIME, f"{show(stamp)} is not a time")
        time = from_epoch(abs(number), self._unit) * (-1 if number < 0 else 1)
        # Elapsed times are short. One from 1973 on is a count since 1970, whatever data.start is.
        time += self._start if time < 10**8 * SECOND else 0
        return time, time

    def _read_duration(self, stamp: str) -> Span:
        time = self._start + _duration(tidy(stamp))
        return time, time

    def _read_serial(self, stamp: str) -> Span:
        day, _, clock = tidy(stamp).partition(" ")
        days, fraction = _number(day), _number(clock or "0")
        if days is None or not 0 < days + (fraction or 0) < LATEST / DAY:
            raise Unusable(Reason.BAD_TIME, f"{show(stamp)} is not a serial date")
        exact = (days + (fraction or 0) - _SERIAL_OF_1970) * DAY
        # A whole second is meant if the digits that were written allow it.
        decimals = len(re.split("[.,]", clock if fraction else day)[-1])
        tick = SECOND if abs(exact - round(exact, -6)) <= DAY * 10.0**-decimals else 1000
        wall = round(exact / tick) * tick + (_duration(clock) if fraction is None else 0)
        return localize(wall, self.zone)

    def _is_day_first(self) -> bool:
        if self.day_first is None:
            self.day_first = self._settle_day_first()
        return self.day_first

    def _settle_day_first(self) -> bool:
        """Read on until the dates settle their order, and hold the setting against them."""
        proofs: dict[bool, list[tuple[int, str]]] = {True: [], False: []}
        dates: dict[tuple[int, int, str], tuple[int, str]] = {}
        for line, match in self._numeric_dates():
            date = int(match[1]), int(match[3]), match[4]
            if date in dates:
                continue
            dates[date] = line, match[0]
            if min(date[:2]) <= 12 < max(date[:2]) <= 31:
                proofs[date[0] > 12].append(dates[date])
            if abs(len(proofs[True]) - len(proofs[False])) >= _DECISIVE:
                break
        self._refuse_year_first(dates)
        lead, setting = len(proofs[True]) - len(proofs[False]), self._day_first_setting
        if setting is not None and lead and (lead > 0) != setting:
            line, text = proofs[not setting][0]
            cause = f"{text} contradicts day_first: {str(setting).lower()}; change or drop that"
            raise DataError(f"{self._name}:{line}: {cause}")
        if setting is not None or lead:
            return lead > 0 if setting is None else setting
        line, text = next((v for k, v in dates.items() if k[0] != k[1]), (1, "a date"))
        if "." in text and not proofs[False]:
            return True  # Nobody puts the month first in a date with points.
        raise DataError(
            f"{self._name}:{line}: {text} could be day first or month first, and no other date "
            "in the file settles it; set day_first to true or false"
        )

    def _numeric_dates(self) -> Iterable[tuple[int, re.Match[str]]]:
        for block in self._blocks():
            starts = [stamp[:24] for stamp in block.column(self._time.columns[0])]
            first_lines = dict(zip(reversed(starts), reversed(block.lines), strict=True))
            for start in dict.fromkeys(starts):
                if match := numeric_date(tidy(start).lstrip("'")):
                    yield first_lines[start], match

    def _refuse_year_first(self, dates: dict[tuple[int, int, str], tuple[int, str]]) -> None:
        """26/01/15 and then 26/01/16 are two days in a row, and not a year apart."""
        steady = len({date[0] for date in dates}) < len({date[2] for date in dates})
        for (first, second, last), (line, text) in dates.items():
            if len(last) == 2 and steady and (first, second, f"{int(last) - 1:02}") in dates:
                raise DataError(
                    f"{self._name}:{line}: {text} seems to start with the year; say so in "
                    'data.time_format, as in "%y/%m/%d %H:%M"'
                )


def _is_spelt(text: str) -> bool:
    """Whether a stamp that starts with a number goes on as a date, as `31 Jan 2026` does."""
    return len(text.partition(" ")[0]) < 5 and " " in text


def _number(text: str) -> float | None:
    try:
        return (
            int(text)
            if len(text) > 15 and text.strip().isdecimal()
            else float(text.replace(",", "."))
        )
    except ValueError:
        return None


def _duration(text: str) -> Micros:
    match = DURATION.fullmatch(text)
    if match is None:
        raise Unusable(Reason.BAD_TIME, f"{show(text)} is not a time")
    seconds = int(match[2]) * 60 + float(f"{match[3] or 0}.{match[4] or 0}")
    return int(match[1]) * HOUR + round(seconds * UNITS["s"])


def _period(stamp: str) -> re.Match[str] | None:
    def with_colons(match: re.Match[str]) -> str:
        return " {}:{}-{}:{}".format(*match.groups("00"))

    return PERIOD.fullmatch(_BARE_PERIOD.sub(with_colons, tidy(stamp)[:100]))


def _are_periods(texts: list[str]) -> bool:
    """Whether stamps such as 10:00-10:30 end in a second time, and not in an offset from UTC."""
    matches = [match for text in dict.fromkeys(texts) if (match := _period(text))]
    if not matches or 2 * len(matches) < len(set(texts)):
        return False
    if any(match["day"] or match[0][match.end("start")] != "-" for match in matches):
        return True
    clocks = [[_duration(m[end].rstrip("apmAPM ")) for end in ("from", "to")] for m in matches]
    lengths = Counter((last - first) % DAY for first, last in clocks)
    ends = {match["to"] for match in matches}
    return len(ends) >= max(min(len(matches), 3), 2) and 2 * max(lengths.values()) > len(matches)
