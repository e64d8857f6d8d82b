"""Which elements and gauges of a model are those of a fit. Saving a file again changes none.

Each node and link has a mark: a digest of the facts that its hydraulics rest on, to four digits.
Released files hold these marks, so the lists of facts never change.
"""

import hashlib
from collections.abc import Mapping, Sequence

from streamd.core.errors import some
from streamd.models.network.filter.instruments import HEADS
from streamd.models.network.filter.observer import Observer
from streamd.models.network.inp.elements import Demand, Link, Network, Node, Position, Tank

Identity = Mapping[str, Mapping[str, str]]
"""For nodes, links, sensors and leak sites, the mark of each by its name."""
_FACTS: dict[type, str] = {
    Node: "id kind elevation position demands emitter pattern tank",
    Link: "id kind start end initial working length diameter roughness minor_loss check_valve "
    "curve power pattern leak_area leak_expansion",
    Demand: "base pattern pattern_id",
    Tank: "lowest highest volume overflows",
    Position: "status setting",
}


def identity(observer: Observer, sites: Sequence[int], *, by_number: bool = False) -> Identity:
    """With `by_number`, a link's ends count by their places in the file, as in version 1."""
    network, instruments = observer.plant.network, observer.instruments
    speller = _Speller(network, by_number)
    gauges = zip(instruments.gauges, instruments.size, strict=True)
    return {
        "node": {each.id: _digest(speller.spell(each)) for each in network.nodes},
        "link": {each.id: _digest(speller.spell(each)) for each in network.links},
        "sensor": {g.label: f"{size:.6g}" for g, size in gauges},
        "leak site": dict.fromkeys((network.nodes[node].id for node in sorted(sites)), ""),
    }


class _Speller:
    def __init__(self, network: Network, by_number: bool) -> None:
        self._nodes, self._by_number = network.nodes, by_number
        self._patterns: dict[int, str] = {}

    def spell(self, value: object) -> str:
        if isinstance(value, tuple) and len(value) <= 8:
            return " ".join(map(self.spell, value))
        if isinstance(value, tuple):
            if id(value) not in self._patterns:
                self._patterns[id(value)] = _digest(" ".join(map(self.spell, value)))
            return self._patterns[id(value)]
        for kind, facts in _FACTS.items():
            if isinstance(value, kind):
                return " ".join(self.spell(self._fact(value, name)) for name in facts.split())
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    def _fact(self, element: object, name: str) -> object:
        if name in ("start", "end") and not self._by_number:
            return self._nodes[getattr(element, name)].id
        return None if name == "position" else getattr(element, name)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:6]


def differences(fitted: Identity, present: Identity) -> str:
    """Say how the network differs from the one that was fitted, or nothing if it does not."""
    found = []
    for what in ("node", "link"):
        then, now = fitted[what], present[what]
        causes = {
            f"it has no {what}": [name for name in now if name not in then],
            f"the model has no {what}": [name for name in then if name not in now],
            f"there is a change to {what}": [n for n in now if then.get(n, now[n]) != now[n]],
        }
        found += [f"{cause} {some([*map(repr, ids)], 4)}" for cause, ids in causes.items() if ids]
    return ", and ".join(found)


def gauge_marks(of: Identity) -> dict[str, str]:
    """Return what a gauge's offset rests on: its variable, instrument, unit and node."""
    marks = {}
    for label, size in of["sensor"].items():
        place = label.rpartition(" on ")[2]
        quantity, _, element = place.partition(" from ")[0].partition("/")
        marks[label] = f"{place} {size} {of['node'].get(element) if quantity in HEADS else ''}"
    return marks


def new_labels(then: Mapping[str, str], now: Mapping[str, str]) -> dict[str, str]:
    """Take two sets of `gauge_marks`, and return the present label of each gauge that is left."""
    labels = {label: label for label, mark in then.items() if now.get(label) == mark}
    for label, mark in then.items():
        renamed = (each for each in now if now[each] == mark and each not in labels.values())
        if label not in labels and (found := next(renamed, None)):
            labels[label] = found
    return labels


def hydraulic_mark(of: Identity) -> str:
    """While this stays the same, so does each residual: only pressure gauges have come or gone."""
    places = (label.rpartition(" on ")[2].partition(" from ")[0] for label in of["sensor"])
    inputs = sorted(place for place in places if not place.startswith("pressure/"))
    facts = sorted(of["node"].items()), sorted(of["link"].items()), inputs
    return hashlib.sha256(ascii(facts).encode()).hexdigest()[:16]
