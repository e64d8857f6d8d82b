"""What each column, tag or topic of a record suggests, when no config describes it yet."""

import re
from collections.abc import Collection, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np

from streamd.config.settings import Config
from streamd.core.errors import DataError
from streamd.core.plain import Floats, Indices
from streamd.core.timebase import HOUR, Micros
from streamd.ingest.payloads.addresses import Address
from streamd.ingest.recording import Column, Recording
from streamd.ingest.tables.names import split_unit
from streamd.models.peers.rows import row_means
from streamd.survey.codes import SENTINELS, sentinels
from streamd.survey.proposals import Omission, Proposal, propose

KEPT_SAMPLES = 18_000
_FLAG = re.compile(r"(?i)(.+?)[ _./-]*(?:qual(?:ity|ifiers?)?|flags?|q[ac]|qaqc|[ _./-](?:q|cd))")
_MOST_FLAGS = 32
_ALIKE = 0.8


@dataclass(frozen=True)
class Series:
    source: str
    """This is the name of its column, tag or topic."""
    address: Address | None
    unit: str | None
    proposal: Proposal
    codes: tuple[float, ...] = ()
    """Its logger sends these when it has no reading."""
    times: Indices = field(default_factory=lambda: np.zeros(0, np.int64))
    values: Floats = field(default_factory=lambda: np.zeros(0))
    """With `times`, these are the latest samples that the proposal trusts."""
    is_brief: bool = False
    """Whether it was only heard for a moment, so that it shows its size and nothing more."""
    hourly: tuple[Indices, Floats] = (np.zeros(0, np.int64), np.zeros(0))
    """These are the ends and the means of its hours, which reach further back."""


@dataclass
class Survey:
    series: list[Series] = field(default_factory=list)
    unreadable: list[str] = field(default_factory=list)
    """Columns or tags with no number in them."""
    flags: list[str] = field(default_factory=list)
    """Columns that qualify another's readings."""
    unnamed: list[str] = field(default_factory=list)
    """The names that were made up for columns with no header."""
    notes: Sequence[str] = ()
    missing: set[float] = field(default_factory=set)
    day_first: bool | None = None
    start: Micros = 0
    end: Micros = 0


def survey(config: Config, recording: Recording) -> Survey:
    found, spans = Survey(), []
    switched: dict[int, Series] = {}
    """The series with wild values, as they are if a status explains those."""
    with ExitStack() as cleanup:
        contents = recording.contents(config, cleanup)
        stems = {split_unit(name)[0].casefold() for name in contents.names}
        for column in contents.columns():
            if _is_flag(column.name, column.values, stems):
                _refuse_flags(config, column)
                found.flags.append(column.name)
                continue
            series = _series(column)
            if any(each.what == "wild" for each in series.proposal.omissions):
                switched[len(found.series)] = _series(column, is_switched=True)
            found.series.append(series)
            # An unusual code of one sensor may be a true reading of another.
            found.missing.update(set(series.codes) & set(SENTINELS))
            times = column.times[~np.isin(column.values, series.codes)]
            spans += [int(times.min()), int(times.max())]
    if not found.series:
        names = ", ".join(map(str, recording.paths))
        raise DataError(
            " ".join([f"{names}: found no readings that are plain numbers", *contents.notes])
        )
    statuses = [each for each in found.series if each.proposal.kind == "status"]
    for place, series in switched.items():
        wild = np.setdiff1d(series.times, found.series[place].times)
        if any(_marks(status, wild) for status in statuses):
            found.series[place] = series
    read = {series.source for series in found.series} | set(found.flags)
    found.unreadable = [name for name in contents.names if name not in read]
    found.unnamed = [name for name in contents.unnamed if name in read]
    found.day_first, found.notes = contents.day_first, contents.notes
    found.start, found.end = min(spans), max(spans)
    return found


def _series(column: Column, *, is_switched: bool = False) -> Series:
    codes = sentinels(column.values)
    is_code = np.isin(column.values, codes)
    coded = Omission.of("logger code", column.times, is_code)
    times, first = np.unique(column.times[~is_code], return_index=True)
    values = column.values[~is_code][first]
    proposal, healthy = propose(times, values, is_switched=is_switched)
    proposal = replace(proposal, omissions=coded + proposal.omissions)
    kept = np.flatnonzero(healthy)[-KEPT_SAMPLES:]
    source = column.name, column.address, column.unit
    hourly = row_means(times[healthy], values[healthy], HOUR)
    return Series(*source, proposal, tuple(codes), times[kept], values[kept], hourly=hourly)


def of_increments(total: Series, *, as_rate: bool) -> Series:
    """Return the series of a running total's amounts, or of its rates per hour."""
    rises, times = np.diff(total.values), total.times[1:]
    values = rises * HOUR / np.diff(total.times) if as_rate else rises
    # A reset is no amount, and nor is the way back from one false reading.
    known = (rises >= 0) & np.r_[True, rises[:-1] >= 0]
    # Differences of large numbers that are equal in the file differ in their last bits.
    times, values = times[known], values[known].round(6)
    if not len(times):
        return replace(total, proposal=Proposal("total", 0, 0, total.proposal.step))
    proposal, healthy = propose(times, values)
    proposal = replace(proposal, kind="total", stale_after=total.proposal.stale_after)
    times, values = times[healthy], values[healthy]
    hourly = row_means(times, values, HOUR)
    return replace(total, proposal=proposal, times=times, values=values, hourly=hourly)


def _marks(status: Series, times: Indices) -> bool:
    """Whether a status is in one of its states at nearly all of some times, and at few others."""
    for state in (0, 1):
        then = status.times[status.values == state]
        if np.isin(times, then).sum() > _ALIKE * max(len(times), len(then)):
            return True
    return False


def _refuse_flags(config: Config, column: Column) -> None:
    """The table reader obeys columns of flags. What is left is a series with times of its own."""
    if config.data.quality is None and not column.is_topic and np.ptp(column.values):
        raise DataError(
            f"{column.name!r} looks like quality flags, but does not stand beside their readings; "
            "export it as a column of the same rows, or set data.quality to none to leave it out"
        )


def _is_flag(name: str, values: Floats, stems: Collection[str]) -> bool:
    """Whether a column is named like `temp_qual` beside `temp`, and holds a few whole codes."""
    match = _FLAG.fullmatch(name[-200:])
    if match is None or split_unit(match[1])[0].casefold() not in stems:
        return False
    return not (values % 1).any() and len(np.unique(values)) <= _MOST_FLAGS
