"""A network as plain data, in metres, litres per second and seconds.

Links and controls refer to nodes and links by their position in `Network.nodes` and `.links`.
"""

from dataclasses import dataclass
from typing import Literal

Curve = tuple[tuple[float, float], ...]
"""Points (x, y), with x rising."""
Pattern = tuple[float, ...]
NodeKind = Literal["junction", "reservoir", "tank"]
LinkKind = Literal["pipe", "pump", "prv", "psv", "pbv", "fcv", "tcv", "gpv", "pcv"]
Trigger = Literal["below", "above", "time", "clock", "any"]
Relation = Literal["below", "above", "equal", "unequal"]
Subject = Literal[
    "level",
    "pressure",
    "demand",
    "flow",
    "setting",
    "closed",
    "open",
    "active",
    "time",
    "clock",
    "other",
]
Formula = Literal["hazen-williams", "darcy-weisbach", "chezy-manning"]

FOOT = 0.3048


@dataclass(frozen=True, slots=True)
class Units:
    """The units of a file, or of a model's messages, and the size of each."""

    flow: str
    length: str
    pressure: str
    flow_size: float
    """Litres per second."""
    length_size: float
    """Metres."""
    pressure_size: float
    """Metres of head."""


@dataclass(frozen=True, slots=True)
class Demand:
    base: float
    """Includes the file's demand multiplier."""
    pattern: Pattern
    pattern_id: str


@dataclass(frozen=True, slots=True)
class Tank:
    lowest: float
    highest: float
    volume: Curve
    """Litres against level."""
    overflows: bool


@dataclass(frozen=True, slots=True)
class Node:
    id: str
    kind: NodeKind
    elevation: float
    """A reservoir has here its head before the pattern."""
    position: tuple[float, float] | None = None
    demands: tuple[Demand, ...] = ()
    emitter: float = 0.0
    """Outflow at a pressure of one metre."""
    pattern: Pattern = (1.0,)
    """The pattern multiplies a reservoir's head."""
    tank: Tank | None = None


@dataclass(frozen=True, slots=True)
class Position:
    """What a link is set to: shut, wide open, or working to a setting."""

    status: Literal["closed", "open", "set"]
    setting: float = 0.0
    """A pump's relative speed, or a valve's head, flow, loss coefficient or percent open."""


CLOSED = Position("closed")
OPEN = Position("open")


@dataclass(frozen=True, slots=True)
class Link:
    id: str
    kind: LinkKind
    start: int
    end: int
    initial: Position
    working: Position = OPEN
    """What it is set to when it is not closed, as far as its own line in the file says."""
    length: float = 0.0
    diameter: float = 0.0
    roughness: float = 0.0
    """C, Manning's n, or a height in metres, by the network's formula."""
    minor_loss: float = 0.0
    """The loss is in velocity heads."""
    check_valve: bool = False
    curve: Curve = ()
    """Head against flow of a pump or a GPV; percent of flow against percent open of a PCV."""
    power: tuple[float, float] = (0.0, 0.0)
    """Least and most horsepower that the file may mean, for a pump with no curve."""
    pattern: Pattern = ()
    """The pattern gives a pump's speed."""
    leak_area: float = 0.0
    """The whole pipe's cracks have this area, in square millimetres."""
    leak_expansion: float = 0.0
    """Growth of `leak_area` with each metre of pressure."""


@dataclass(frozen=True, slots=True)
class Comparison:
    """One test in the condition of a control or a rule.

    `level` is of a tank, and `pressure` is the height of water over any other node. `time` counts
    from time zero and `clock` from midnight. A `demand` with no node is the whole network's, and a
    `flow` has no sign. `closed`, `open` and `active` test a link's status, and have no value.
    """

    subject: Subject
    relation: Relation = "equal"
    value: float = 0.0
    node: int = -1
    link: int = -1
    inclusive: bool = False
    """Whether `below` or `above` also holds at the value itself."""


@dataclass(frozen=True, slots=True)
class Control:
    """One action of a simple control or of a rule, with something that must hold for it to act.

    `below` and `above` compare the height of water over `node` with `value`. `time` counts seconds
    from time zero and `clock` from midnight. `any` stands for a condition that is not followed.
    """

    link: int
    position: Position
    trigger: Trigger
    value: float = 0.0
    node: int = -1
    is_rule: bool = False
    """A rule may have further conditions, and acts some time after they hold."""
    condition: tuple[tuple[Comparison, ...], ...] = ()
    """The whole of it, where it is known: one comparison of each group must hold."""
    is_else: bool = False
    """It acts while `condition` does not hold."""
    priority: float = 0.0
    only_opens: bool = False
    """A rule's STATUS IS OPEN leaves the speed or setting of a link that is not closed."""


@dataclass(frozen=True, slots=True)
class PressureDemand:
    """Demand rises from nothing at `minimum` pressure to all of it at `required`."""

    minimum: float
    required: float
    exponent: float


@dataclass(frozen=True)
class Network:
    nodes: tuple[Node, ...]
    links: tuple[Link, ...]
    controls: tuple[Control, ...]
    units: Units
    formula: Formula
    cubic_foot: float
    """Litres in a cubic foot, as EPANET rounds it for this file's flow unit."""
    viscosity: float
    """The viscosity is relative to water at 20 degrees Celsius."""
    specific_gravity: float
    emitter_exponent: float
    emitter_backflow: bool
    pressure_demand: PressureDemand | None
    accuracy: float
    """EPANET stops iterating when the flows change by less than this share."""
    hydraulic_step: int
    pattern_step: int
    pattern_start: int
    clock_start: int
    duration: int
    rule_step: int
    digest: str
    """The digest is taken over the file's bytes."""
    guessed_encoding: str | None = None
    """Set when an id holds letters whose code page the file does not settle."""

    def switched_links(self) -> list[Link]:
        """Return the links that a control, a rule or a speed pattern can change."""
        controlled = {control.link for control in self.controls}
        return [link for k, link in enumerate(self.links) if k in controlled or link.pattern]

    def period(self, seconds: float) -> int:
        """Return the pattern period that holds a time, counted from the file's time zero."""
        return int((seconds + self.pattern_start) // self.pattern_step)
