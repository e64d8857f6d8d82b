"""Whether a fit is of this network and these sensors. A file that was only saved again is the same.

Each node and link has a mark: a digest of the facts that its hydraulics rest on, to four digits.
Released files hold these marks, so the lists of facts never change.
"""

import hashlib
from collections.abc import Mapping, Sequence

from streamd.core.errors import some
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
        "sensor": {f"{g.sensor} on {g.variable.name}": f"{size:.6g}" for g, size in gauges},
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
    """Say how the model differs from the one that was fitted, or nothing if it does not."""
    for what, now in present.items():
        then = fitted[what]
        change = "the unit of sensor" if what == "sensor" else what
        causes = {
            f"it has no {what}": [name for name in now if name not in then],
            f"the model has no {what}": [name for name in then if name not in now],
            f"there is a change to {change}": [n for n in now if then.get(n, now[n]) != now[n]],
        }
        found = [f"{cause} {some([*map(repr, ids)], 4)}" for cause, ids in causes.items() if ids]
        if found:
            other = {"sensor": "other sensors", "leak site": "other leaks"}
            return f"was fitted for {other.get(what, 'another network')}: {', and '.join(found)}"
    return ""
