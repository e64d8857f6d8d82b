"""Which variable of a network a tag stands for: L_T1, Pump9.Flow, PT-J280 and the like."""

import re
from collections.abc import Iterator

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
}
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


class Matcher:
    def __init__(self, network: Network) -> None:
        self._elements: dict[tuple[str, ...], list[Node | Link]] = {}
        for group in (network.nodes, network.links):
            for element in group:
                self._elements.setdefault(_key(element.id), []).append(element)

    def variable(self, tag: str, *, binary: bool) -> str | None:
        """Return a name such as `level/T1`, unless the tag fits none, or several equally well."""
        scored = sorted(set(self._candidates(tag, binary)), reverse=True)
        if not scored or (len(scored) > 1 and scored[0][0] == scored[1][0]):
            return None
        return scored[0][1]

    def _candidates(self, tag: str, binary: bool) -> Iterator[tuple[tuple[int, int], str]]:
        tokens = list(_TOKEN.finditer(tag))[-_MOST_TOKENS:]
        words = [token[0].lower() for token in tokens]
        for first in range(len(tokens)):
            for last in range(first, len(tokens)):
                text = tag[tokens[first].start() : tokens[last].end()]
                rest = words[:first] + words[last + 1 :]
                if _is_part_of_an_id(tokens, first, last):
                    continue
                for element in self._elements.get(_key(text), ()):
                    if quantity := _quantity(rest, _kind(element), binary):
                        yield (last - first, text == element.id), f"{quantity}/{element.id}"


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
    if _NOT_A_READING.intersection(words) or (kinds and kind not in kinds):
        return None
    named = {_QUANTITY_OF[word] for word in words if word in _QUANTITY_OF}
    if not named and all(word in _KIND_OF for word in words):
        named = {"status" if binary and "status" in _QUANTITIES[kind] else _QUANTITIES[kind][0]}
    # A drive reports much else, so its name means the speed only with nothing more after it.
    last = next((word for word in reversed(words) if word not in _OUTPUT | _KIND_OF.keys()), "")
    if not named and not binary and last in _DRIVES and _OF_A_DRIVE.isdisjoint(words):
        named = {"speed"}
    fitting = named.intersection(_QUANTITIES[kind])
    return fitting.pop() if len(fitting) == 1 else None
