"""One sensor for each tag, from the export's columns, what the broker sent and the tag table."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

from streamd.config.source import SPARKPLUG, sparkplug_address
from streamd.core.errors import some
from streamd.ingest.payloads.addresses import Address
from streamd.ingest.tables.names import split_unit
from streamd.ingest.tag_table import TagRow, TagTable
from streamd.survey.heard import Heard
from streamd.survey.sensors import Namer, Sensor, sensor_of
from streamd.survey.series import Series
from streamd.survey.tags import where_of

_SUFFIXES = ("value", "val", "v", "pv")
_BY_TAG = ("kepware", "opcua", "sparkplug")
Key = tuple[str, ...]


@dataclass(eq=False)
class _Tag:
    source: str
    series: Series | None = None
    address: Address | None = None
    row: TagRow | None = None
    name: str = ""
    """This is its name unless the table gives another."""

    def keys(self) -> set[Key]:
        """Return its name, and for an address each ending of its path, as `_key` spells them."""
        keys = {_key(split_unit(self.source)[0])}
        path = self.address.path if self.address else ""
        keys.update(_key(path[cut.end() :]) for cut in re.finditer(r"^|[/.]", path[:500]))
        return keys - {()}


def join_sensors(
    recorded: Iterable[Series], heard: Heard | None, table: TagTable, notes: list[str]
) -> list[Sensor]:
    """Raises DataError if a row's topic has several readings, and the row does not say which."""
    tags = [_Tag(series.source, series, series.address) for series in recorded]
    if heard:
        captured = {tag.address for tag in tags}
        tags += [
            _Tag(name, heard.series.get(name), address)
            for name, address in heard.addresses.items()
            if address not in captured
        ]
    namer = Namer()
    for tag in tags:
        tag.name = namer.name(split_unit(tag.source)[0], tag.source)
    tags = _Table(table, tags).apply()
    if heard:
        tags = _join_by_name(tags)
    if (heard or any(tag.series for tag in tags)) and (
        absent := [tag.source for tag in tags if tag.row and not tag.series]
    ):
        notes.append(f"No reading was found of these tags of the table: {some(absent, 10)}.")
    if heard and (unheard := [tag.source for tag in tags if not tag.address]):
        notes.append(
            f"No topic was heard for {some(unheard, 10)}. Listen for longer, or give each its "
            "topic in a tag table."
        )
    namer = Namer()
    names = {tag: namer.exact(tag.row.tag) for tag in tags if tag.row}
    return [_sensor(tag, names.get(tag) or namer.name(tag.name)) for tag in tags]


def _sensor(tag: _Tag, name: str) -> Sensor:
    series, row, address = tag.series, tag.row, tag.address
    unit = (row and row.unit) or (series and series.unit) or (address and address.unit) or None
    if series:
        series = replace(series, unit=unit)
        if row and row.variable:  # A level that has only risen is no running total.
            series = replace(series, proposal=replace(series.proposal, total=None))
    sensor = sensor_of(name, series, address, unit)
    sensor.stated_variable = row.variable if row else None
    return sensor


def _key(name: str) -> Key:
    """Return a name without case, separators and an ending such as `.PV` or `/value`."""
    words = re.findall(r"\d+|[^\W\d_]+", name.casefold())
    while words and words[-1] in _SUFFIXES:
        words.pop()
    return tuple(words)


def _by_key(tags: Iterable[_Tag]) -> dict[Key, list[_Tag]]:
    index = defaultdict(list)
    for tag in tags:
        for key in tag.keys():  # noqa: SIM118 (it is no dictionary)
            index[key].append(tag)
    return index


def _join_by_name(tags: list[_Tag]) -> list[_Tag]:
    """Give a column the address whose path ends in its name, if neither has a rival."""
    index = _by_key(tag for tag in tags if tag.address and not _has_history(tag))
    pairs = [
        (tag, found[0])
        for tag in tags
        if not tag.address and len(found := index.get(_key(split_unit(tag.source)[0]), [])) == 1
        if not (tag.row and found[0].row)
    ]
    claims = Counter(live for _, live in pairs)
    for column, live in pairs:
        if claims[live] == 1:
            column.address, column.row = live.address, column.row or live.row
    return [tag for tag in tags if claims[tag] != 1]


def _has_history(tag: _Tag) -> bool:
    return tag.series is not None and not tag.series.is_brief


def _topic_key(topic: str) -> str:
    return SPARKPLUG + sparkplug_address(topic) if topic.startswith(SPARKPLUG) else topic


def _shared_levels(one: str, other: str) -> int:
    return sum(takewhile(bool, map(str.__eq__, one.split("/"), other.split("/"))))


class _Table:
    """Finds the column and the address that each row stands for."""

    def __init__(self, table: TagTable, tags: list[_Tag]) -> None:
        self._table, self._tags = table, tags
        self._by_key = _by_key(tags)
        self._by_name: dict[str, list[_Tag]] = defaultdict(list)
        self._by_topic: dict[str, list[_Tag]] = defaultdict(list)
        for tag in tags:
            for name in {tag.name, tag.source, split_unit(tag.source)[0]}:
                self._by_name[name].append(tag)
            if tag.address:
                self._by_topic[_topic_key(tag.address.topic)].append(tag)
        self._sharers = Counter((row.topic, row.select) for row in table.rows)
        self._spellings = Counter(_key(row.tag) for row in table.rows)

    def apply(self) -> list[_Tag]:
        """Return the table's tags in its own order, and then the others."""
        stated, used = [], set()
        for row in self._table.rows:
            column = self._named(row, lambda tag: tag.address is None)
            if row.topic:
                live = self._on_topic(row)
            else:
                live = self._named(row, lambda tag: tag.address is not None)
            best = column or live
            series = best.series if best else None
            stated.append(_Tag(row.tag, series, self._address(row, live), row))
            used |= {column, live}
        self._table.raise_problems()
        return stated + [tag for tag in self._tags if tag not in used]

    def _named(self, row: TagRow, is_wanted: Callable[[_Tag], bool]) -> _Tag | None:
        found = list(filter(is_wanted, self._by_name.get(row.tag, ())))
        if not found and self._spellings[key := _key(row.tag)] == 1:
            found = list(filter(is_wanted, self._by_key.get(key, ())))
        return found[0] if len(found) == 1 else None

    def _on_topic(self, row: TagRow) -> _Tag | None:
        there = self._by_topic.get(_topic_key(row.topic), [])
        where, wanted = set(where_of(row)), _key(row.select)
        fitting = {t: t.address for t in there if t.address and where <= set(t.address.where)}
        exact = [tag for tag, at in fitting.items() if (at.select or "") == row.select]
        found = exact or [t for t, at in fitting.items() if _key(at.select or "") == wanted]
        if not found:
            ends = {tag: _key(at.select or "")[-len(wanted) :] for tag, at in fitting.items()}
            found = [tag for tag, end in ends.items() if not row.select or end == wanted]
        named = [tag for tag in found if tag in self._by_key.get(_key(row.tag), ())]
        if len(named) == 1:
            return named[0]
        if not found:
            return None
        first = fitting[found[0]]
        is_alone = bool(where) or self._sharers[row.topic, row.select] == 1
        if len(found) == 1 and not first.tag and (is_alone or (exact and not first.where)):
            return found[0]
        if len(found) == 1 and (row.select or where) and is_alone:
            return found[0]
        if not first.tag:  # Otherwise the topic carries tags, and this one has not come yet.
            choices = some([fitting[t].path.removeprefix(f"{fitting[t].topic}/") for t in found], 5)
            cause = f"its topic carries {choices}; say which with the column select or where"
            self._table.problems.append((row.line, f"{row.tag}: {cause}"))
        return None

    def _address(self, row: TagRow, live: _Tag | None) -> Address | None:
        if live and (address := live.address):
            is_same = _key(address.select or "") == _key(row.select) and address.format == "auto"
            is_kept = not row.select or (bool(row.topic) and not is_same)
            return address if is_kept else replace(address, select=row.select)
        if not row.topic:
            return None
        guesses = {repr(each.settings()): each for each in self._like_its_neighbours(row)}
        if len(guesses) == 1:
            return guesses.popitem()[1]
        if row.topic.startswith(SPARKPLUG):
            return Address(row.topic, "sparkplug", row.select or row.tag)
        return Address(row.topic, select=row.select or None, where=where_of(row))

    def _like_its_neighbours(self, row: TagRow) -> Iterator[Address]:
        """A tag that was not heard is taken to be sent as those on the most similar topics are."""
        topic = _topic_key(row.topic)
        shared = {each: _shared_levels(row.topic, each) for each in self._by_topic}
        most = max(shared.values(), default=0)
        nearest = [topic] if topic in shared else [t for t in shared if shared[t] == most > 0]
        for tag in (tag for each in nearest for tag in self._by_topic[each]):
            assert tag.address is not None
            other, select, where = tag.address, row.select or None, where_of(row)
            if (other.format == "sparkplug") != row.topic.startswith(SPARKPLUG):
                continue
            if select is None and other.format in _BY_TAG:
                select = row.tag
            elif select is None and other.select:
                select = other.select.replace(other.tag, row.tag) if other.tag else other.select
            if other.tag and not where and other.format == "auto":
                where = tuple((key, row.tag) for key, value in other.where if value == other.tag)
            address = replace(other, topic=row.topic, select=select, where=where, unit=None)
            if other.tag and other.tag in (other.time_path or ""):
                address = replace(address, time_path=str(other.time_path).rpartition(".")[2])
            yield address
