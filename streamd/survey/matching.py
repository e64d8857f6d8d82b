"""Which variable of a network a tag stands for: L_T1, Pump9.Flow, PT-J280 and the like."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from streamd.models.network.inp.elements import Link, Network, Node

_WORDS = {
    "level": "l lt li lit lv lvl lev level depth",
    "flow": "f ft fi fit fm q flw flow flowrate",
    "status": "s st sts stat status state run running on open xs zs",
    "pressure": "p pt pi pit pr pres press pressure",
    "head": "h hgl head",
    "demand": "d dem demand",
    "speed": "spd speed freq frequency hz hertz rpm",
}
_QUANTITY_OF = {word: quantity for quantity, words in _WORDS.items() for word in words.split()}
_QUANTITIES = {
    "tank": ("level", "pressure", "head"),
    "junction": ("pressure", "head", "demand"),
    "reservoir": ("head",),
    "pump": ("flow", "status", "speed"),
    "pipe": ("flow", "status"),
    "valve": ("flow", "status"),
}
"""What is measured on each kind of element, the most usual first."""
_KIND_OF = {
    **dict.fromkeys(("t", "tk", "tank"), "tank"),
    **dict.fromkeys(("j", "junc", "junction"), "junction"),
    **dict.fromkeys(("pu", "pmp", "pump"), "pump"),
    **dict.fromkeys(("v", "valve"), "valve"),
    **{kind: kind for kind in ("pipe", "reservoir")},
}
_NOT_A_READING = {
    *("sp", "set", "setpoint", "cmd", "command", "alarm", "alm", "fault", "min", "max", "hi", "lo"),
    *("high", "low", "total", "tot", "time", "hours", "pct", "percent", "limit", "closed", "off"),
    *("temp", "temperature", "batt", "battery", "rssi", "quality", "hrs"),
    *("auto", "remote", "mode", "avail", "available", "trip", "fail", "starts", "volume", "raw"),
}
_INSTRUMENTS = {"lt", "li", "lit", "ft", "fi", "fit", "fm", "pt", "pi", "pit", "xs", "zs"}
"""In a plant's tags, the number after one of these is that of a loop."""
_FILLERS = {"pv", "value", "val"}
_ROOTS = {"plant", "scada", "site", "town", "water", "tags", "sensors", "telemetry", "data"}
_STATIONS = {"ps", "wps", "bps", "sps", "stn", "station", "booster", "wtw", "wtp", "well", "bh"}
_BESIDE = {"in", "inlet", "out", "outlet", "suction", "discharge", "upstream", "downstream"}
_DRIVES = ("vsd", "vfd")
_OUTPUT = {"out", "output", "fb", "fbk", "feedback", "act", "actual", "pv"}
_OF_A_DRIVE = {"current", "amps", "power", "kw", "torque", "volts", "voltage", "temp", "energy"}
_TOKEN = re.compile(r"\d+|[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+")
_MOST_TOKENS = 24


def words_of(tag: str) -> list[str]:
    return [word.lower() for word in _TOKEN.findall(tag)]


def _kind(element: Node | Link) -> str:
    return element.kind if element.kind in _QUANTITIES else "valve"


def _key(text: str) -> tuple[str, ...]:
    """PU-01, pu1 and Pu_1 are one id, where the file has no two that differ only so."""
    return tuple(
        t.lstrip("0") if t.isdigit() else t for t in re.findall(r"\d+|[^\W\d_]+", text.lower())
    )


class Guess(NamedTuple):
    variable: str
    is_bare: bool
    """Whether only a number names the element, with no word for its kind."""
    place: tuple[str, ...]
    """The tag's other numbers, each with the word before it, such as that of a pumping station."""


class Matcher:
    def __init__(self, network: Network) -> None:
        self._elements: dict[tuple[str, ...], list[Node | Link]] = {}
        for group in (network.nodes, network.links):
            for element in group:
                self._elements.setdefault(_key(element.id), []).append(element)

    def guess(self, tag: str, *, binary: bool) -> Guess | None:
        """Name a variable such as `level/T1`, unless the tag fits none, or several equally well."""
        scored = sorted(set(self._candidates(tag, binary)), reverse=True)
        if not scored or (len(scored) > 1 and scored[0][0] == scored[1][0]):
            return None
        return scored[0][1]

    def _candidates(self, tag: str, binary: bool) -> Iterator[tuple[tuple[int, int], Guess]]:
        tokens = list(_TOKEN.finditer(tag))[-_MOST_TOKENS:]
        for first in range(len(tokens)):
            for last in range(first, len(tokens)):
                start, end = tokens[first].start(), tokens[last].end()
                if _is_part_of_an_id(tokens, first, last):
                    continue
                for element in self._elements.get(_key(tag[start:end]), ()):
                    parts = tag[:start], tag[start:end], tag[end:]
                    if guess := _guess(*parts, element, binary):
                        yield (last - first, parts[1] == element.id), guess


def _guess(before: str, text: str, after: str, element: Node | Link, binary: bool) -> Guess | None:
    """Read a tag in which `text` spells the element's id."""
    kind, own = _kind(element), words_of(text)
    ahead, behind = words_of(before), [word for word in words_of(after) if word not in _FILLERS]
    quantity = _quantity([word for word in ahead if word not in _ROOTS] + behind, kind, binary)
    if quantity is None:
        return None
    pairs = [*pairwise(["", *ahead]), *pairwise(["", *behind])]
    place = tuple(word + number for word, number in pairs if number.isdigit())
    at_station = not _STATIONS.isdisjoint(ahead)
    level = words_of(re.split(r"[/.]", before)[-1]) + behind
    has_other_words = any(w not in _QUANTITY_OF and w not in _KIND_OF for w in level)
    previous = ahead[-1] if ahead else ""
    if text.isdigit():
        if previous in _KIND_OF or previous in ("n", "node", "link"):
            is_local = at_station and isinstance(element, Link)
            return None if is_local else Guess(f"{quantity}/{element.id}", False, place)
        is_labelled = previous in _QUANTITY_OF or not ahead
        if not is_labelled or place or has_other_words or _INSTRUMENTS.intersection(ahead + behind):
            return None
        # In P1_RUN or P1_FLOW, P is no quantity.
        if previous and _QUANTITY_OF[previous] != quantity:
            return None
        return Guess(f"{quantity}/{element.id}", True, place)
    if own[0] in _QUANTITY_OF and own[-1].isdigit():
        # P2 may be a pipe, a pressure, or the second pump of any station.
        is_told = kind in map(_KIND_OF.get, ahead + behind)
        if not is_told and (at_station or (kind == "pipe" and has_other_words)):
            return None
        if text != element.id and _QUANTITY_OF.keys().isdisjoint(ahead + behind):
            return None
    if at_station and isinstance(element, Link) and text != element.id and not _is_named(own):
        return None
    return Guess(f"{quantity}/{element.id}", False, place)


def _is_named(words: list[str]) -> bool:
    """Whether an id is more than a kind and a number, as PS1_P2 is and PUMP2 is not."""
    return len(words) > 2 or words[0] not in _KIND_OF


def _is_part_of_an_id(tokens: list[re.Match[str]], first: int, last: int) -> bool:
    """The 1 of Plc1 or of T1_2 is no element's id, but that of Tank1 or P1 may be."""
    before = tokens[first - 1] if first else None
    if last + 1 < len(tokens) and tokens[last + 1][0].isdigit():
        return True
    if before is None or not tokens[first][0].isdigit():
        return False
    word = before[0].lower()
    known = word in _KIND_OF or word in _QUANTITY_OF or word in ("n", "node", "link")
    return not known and (word.isdigit() or before.end() == tokens[first].start())


def _quantity(words: list[str], kind: str, binary: bool) -> str | None:
    kinds = {_KIND_OF[word] for word in words if word in _KIND_OF}
    if kind == "tank" and "reservoir" in kinds:  # A service reservoir is a tank in the file.
        kinds.add("tank")
    if _NOT_A_READING.intersection(words) or (kinds and kind not in kinds):
        return None
    if kind != "pump" and {"run", "running"}.intersection(words):
        return None
    named = {_QUANTITY_OF[word] for word in words if word in _QUANTITY_OF}
    if kind == "tank" and "level" not in named and _BESIDE.intersection(words):
        return None
    if not named and all(word in _KIND_OF for word in words):
        named = {"status" if binary and "status" in _QUANTITIES[kind] else _QUANTITIES[kind][0]}
    # A drive reports much else, so its name means the speed only with nothing more after it.
    last = next((word for word in reversed(words) if word not in _OUTPUT | _KIND_OF.keys()), "")
    if not named and not binary and last in _DRIVES and _OF_A_DRIVE.isdisjoint(words):
        named = {"speed"}
    fitting = named.intersection(_QUANTITIES[kind])
    return fitting.pop() if len(fitting) == 1 else None
