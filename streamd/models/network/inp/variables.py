"""The names of a network's quantities, such as flow/12 or next/level/2."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from streamd.core.errors import suggest
from streamd.models.network.inp.elements import Link, Network, Node
from streamd.models.network.inp.units import Measure

PUBLISHED = ("flow", "head", "pressure", "level", "demand", "next/level", "resistance")
MEASURED = ("flow", "head", "pressure", "level", "demand", "status", "speed", "setting")
OF_LINKS = ("flow", "resistance", "status", "speed", "setting")
REGULATORS = ("prv", "psv", "pbv", "fcv")
_OWNERS = {
    "pressure": ("junction", "tank"),
    "level": ("tank",),
    "next/level": ("tank",),
    "demand": ("junction",),
    "resistance": ("pipe",),
    "speed": ("pump",),
    "setting": REGULATORS,
}
_MEASURES: dict[str, Measure] = {
    **dict.fromkeys(("flow", "demand"), "flow"),
    **dict.fromkeys(("head", "level", "next/level"), "length"),
    "pressure": "pressure",
}


@dataclass(frozen=True, slots=True)
class Variable:
    name: str
    quantity: str
    index: int
    """The index is that of its link or node."""
    measure: Measure
    datum: float = 0.0
    """What a pressure or level is counted from: the node's head is this plus the variable."""


def list_variables(network: Network, quantities: Iterable[str]) -> dict[str, Variable]:
    found = {}
    for quantity in quantities:
        for index, element in enumerate(_elements(network, quantity)):
            if element.kind not in _OWNERS.get(quantity, (element.kind,)):
                continue
            measure = _MEASURES.get(quantity, "ratio")
            if quantity == "setting":
                measure = "flow" if element.kind == "fcv" else "pressure"
            is_height = quantity in ("pressure", "level", "next/level")
            datum = network.nodes[index].elevation if is_height else 0.0
            name = f"{quantity}/{element.id}"
            found[name] = Variable(name, quantity, index, measure, datum)
    return found


def matching(pattern: str, names: Collection[str]) -> list[str]:
    """Return the names that fit. Only * and ? are special, as ids may hold brackets."""
    if pattern in names:
        return [pattern]
    expression = re.compile(re.escape(pattern).replace(r"\*", ".*").replace(r"\?", "."))
    return [name for name in names if expression.fullmatch(name)]


def why_unknown(name: str, network: Network, quantities: Collection[str]) -> str:
    """Say what is wrong with a name that is no variable."""
    quantity = next((each for each in quantities if name.startswith(f"{each}/")), None)
    if quantity is None:
        forms = ", ".join(f"{each}/ID" for each in quantities)
        return f"expected one of {forms}, got '{name}'"
    wanted = name.removeprefix(f"{quantity}/")
    kinds = {element.id: element.kind for element in _elements(network, quantity)}
    if wanted in kinds:
        return f"'{wanted}' is a {kinds[wanted]}; expected a {' or '.join(_OWNERS[quantity])}"
    what = "link" if quantity in OF_LINKS else "node"
    hint = suggest(wanted, kinds)
    if network.guessed_encoding and not wanted.isascii():
        hint = f" when it is read as {network.guessed_encoding}; name its code page with encoding"
    return f"the file has no {what} '{wanted}'{hint}"


def _elements(network: Network, quantity: str) -> Sequence[Node | Link]:
    return network.links if quantity in OF_LINKS else network.nodes
