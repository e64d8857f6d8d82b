"""An `event`: several sensors that went wrong together, and what that looks like."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from streamd.alarms.finding import AlarmId, Finding
from streamd.config.alarms import AlarmKind, Severity
from streamd.core.errors import some
from streamd.core.plain import Plain
from streamd.core.timebase import Micros

Symptom = Literal["silent", "rejected", "frozen", "value", "model"]

OF_KIND: dict[AlarmKind, Symptom] = {"stale": "silent", "rejected": "rejected", "stuck": "frozen"}
_WORDS: dict[Symptom, str] = {
    "silent": "fell silent",
    "rejected": "sent unusable samples",
    "frozen": "stopped changing",
    "value": "jumped or left their usual range",
    "model": "departed from their model",
}
_VERDICTS = {
    "link": "the link, a logger or a controller, and not the plant",
    "plant": "a change in the plant, and not faults of the sensors",
}
_FEW, _FEW_OF_MANY = 4, 6


class LastSample(NamedTuple):
    time: Micros
    value: float | None
    stale_after: Micros


@dataclass(slots=True)
class Withheld:
    """An active condition of a sensor that has not raised its own alarm."""

    source: str
    kind: AlarmKind
    sensor: str
    time: Micros
    since: Micros
    """When it began. In an event, a pause or an outage makes it begin again."""
    severity: Severity
    symptom: Symptom
    last: LastSample
    event: str = ""
    """The event that stands for it. It is empty until that is decided."""
    present: bool = True
    repeats: int = 0
    """How many times in a row it was found since most of its event recovered."""

    @property
    def alarm(self) -> AlarmId:
        return self.kind, self.sensor

    def save(self) -> Plain:
        record = {name: getattr(self, name) for name in self.__slots__}
        return record | {"last": self.last._asdict()}

    @classmethod
    def restore(cls, record: Plain) -> "Withheld":
        return cls(**record | {"last": LastSample(**record["last"])})


@dataclass(slots=True)
class Event:
    subject: str
    since: Micros
    raised: Micros
    severity: Severity
    symptoms: dict[str, tuple[Symptom, float | None]] = field(default_factory=dict)
    """The first symptom of each sensor, with the reading if that was the symptom."""
    related: list[str] = field(default_factory=list)
    """The alarms that its sensors had raised before it was seen to be an event."""
    recovered: Micros | None = None
    """Since when at least half of its sensors have been well."""
    is_planned: bool = False
    """It has no alarm yet, as all of its sensors are under work."""

    def add(self, member: Withheld) -> None:
        value = member.last.value if member.symptom == "value" else None
        self.symptoms.setdefault(member.sensor, (member.symptom, value))

    def is_of_few(self, sensors_of_site: int) -> bool:
        """Whether it has so few sensors that each may have a fault of its own."""
        count = len(self.symptoms)
        return count <= _FEW or count <= min(_FEW_OF_MANY, sensors_of_site // 2)

    def is_outage(self, wrong: Sequence[Withheld], readings: Mapping[str, float | None]) -> bool:
        """Whether half of its sensors give no reading now, as when a gateway or a plant stops.

        A zero counts as none, and so does a negative value that several share, which is a code.
        """
        values = {each.sensor: readings.get(each.sensor) for each in wrong}
        counts = Counter(values.values())
        out = {name for name, x in values.items() if x == 0 or (x and x < 0 and counts[x] > 1)}
        out |= {each.sensor for each in wrong if each.symptom in OF_KIND.values()}
        return 2 * len(out) >= len(self.symptoms)

    def finding(self) -> Finding:
        """A plant does not silence its sensors, freeze them or give them all one reading."""
        sensors = sorted(self.symptoms)
        counts = Counter(self.symptoms.values())
        deeds: Counter[str] = Counter()
        of_link = 0
        for (symptom, value), count in counts.items():
            is_code = value is not None and (value == 0 or count > 1)
            deeds[f"read {value:.6g}" if is_code else _WORDS[symptom]] += count
            of_link += count if is_code or symptom in OF_KIND.values() else 0
        cause = "link" if 2 * of_link > len(sensors) else "plant"
        ranked = sorted(deeds, key=lambda deed: (-deeds[deed], deed))
        message = (
            f"{len(sensors)} sensors {' or '.join(ranked[:3])} together ({some(sensors, 5)}). "
            f"It looks like {_VERDICTS[cause]}"
        )
        details = {"cause": cause} | ({"related": self.related} if self.related else {})
        return Finding("event", self.subject, message, tuple(sensors), details, proven=False)
