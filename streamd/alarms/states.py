"""The life of one alarm, after ISA-18.2."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Literal, get_args

from streamd.alarms.finding import AlarmOutcome
from streamd.config.alarms import AlarmKind, Severity
from streamd.core.timebase import Micros, from_datetime, rfc3339

State = Literal["normal", "unacknowledged", "acknowledged", "returned-unacknowledged", "shelved"]
Event = Literal["raise", "clear", "acknowledge"]

# What is not listed changes nothing. Shelving leads from any state to `shelved`, and its end to
# `unacknowledged` or `normal`, whichever the condition then calls for.
TRANSITIONS: dict[tuple[State, Event], State] = {
    ("normal", "raise"): "unacknowledged",
    ("unacknowledged", "acknowledge"): "acknowledged",
    ("unacknowledged", "clear"): "returned-unacknowledged",
    ("acknowledged", "clear"): "normal",
    ("returned-unacknowledged", "acknowledge"): "normal",
    ("returned-unacknowledged", "raise"): "unacknowledged",
}

RANKS: dict[str, int] = {name: rank for rank, name in enumerate(get_args(Severity))}
SEVERITIES: dict[AlarmKind, Severity] = {
    "stale": "medium",
    "range": "medium",
    "rejected": "medium",
    "stuck": "low",
    "sensor_fault": "high",
    "leak": "critical",
    "likely_leak": "high",
    "inconsistent": "high",
    "divergence": "medium",
    "model_error": "high",
    "connection": "high",
    "event": "high",
}


@dataclass(slots=True)
class Alarm:
    kind: AlarmKind
    subject: str
    since: Micros
    """The time at which the condition that last raised it began."""
    time: Micros
    state: State = "normal"
    active: bool = False
    severity: Severity = "medium"
    model: str = ""
    message: str = ""
    suspects: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    shelved_until: Micros | None = None
    proven: bool | None = None
    """It is None for an alarm saved without this field, until the alarm is found again."""
    outcome: AlarmOutcome = "recovered"
    """Why it last cleared."""
    described: Micros | None = None
    """The data's time of `message` and `details`. A command moves `time`, and leaves this."""
    user: str = ""
    note: str = ""
    """These two are of the last command."""

    @property
    def location(self) -> str | None:
        return self.details.get("location")

    @property
    def began(self) -> Micros:
        began = self.details.get("began")
        return from_datetime(datetime.fromisoformat(began)) if began else self.since

    def apply(self, event: Event) -> bool:
        """Follow an event, and return whether it changed the state."""
        before = self.state
        self.state = TRANSITIONS.get((before, event), before)
        return self.state != before

    def shelve(self, until: Micros) -> None:
        self.state, self.shelved_until = "shelved", until

    def unshelve(self) -> None:
        self.state, self.shelved_until = "unacknowledged" if self.active else "normal", None

    def body(self) -> dict[str, Any]:
        body = {
            "kind": self.kind,
            "subject": self.subject,
            "model": self.model or None,
            "active": self.active,
            "state": self.state,
            "outcome": None if self.active else self.outcome,
            "severity": self.severity,
            "proven": bool(self.proven),
            "since": rfc3339(self.since),
            "time": rfc3339(self.time),
            "message": self.message,
            "suspects": self.suspects or None,
            "shelved_until": self.shelved_until and rfc3339(self.shelved_until),
            "user": self.user or None,
            "note": self.note or None,
        }
        extra = {key: value for key, value in self.details.items() if key not in body}
        if self.proven is False:  # A detector that does not date a fault takes it to be new.
            extra.setdefault("began", body["since"])
        return {key: value for key, value in (body | extra).items() if value is not None}
