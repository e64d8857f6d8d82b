"""Operators' requests, as they arrive on the command topic."""

from contextlib import suppress
from typing import Literal

import orjson
from pydantic import Field

from streamd.alarms.finding import AlarmId
from streamd.config.alarms import AlarmKind
from streamd.config.validation import validate
from streamd.config.values import OneOrList, PositiveDuration, Settings, Text
from streamd.core.errors import Problem, SettingsError, UserError
from streamd.core.timebase import WEEK_SECONDS, Micros, rfc3339

LONGEST_SHELVING = WEEK_SECONDS
_LARGEST_COMMAND = 16_384


class Command(Settings):
    action: Literal["acknowledge", "shelve", "unshelve", "accept", "repaired", "work"]
    kind: AlarmKind | None = None
    subject: Text | None = None
    duration: PositiveDuration = Field(default=3600.0, le=LONGEST_SHELVING)
    """How long to shelve the alarm for."""
    subjects: OneOrList[Text] = Field(default_factory=list)
    """The models, sensors or patterns that work is done on."""
    start: Text | None = Field(default=None, alias="from")
    """When the work begins. Default: now."""
    until: Text | None = None
    user: Text = Field(default="", max_length=200)
    note: Text = Field(default="", max_length=2000)
    id: Text = Field(default="", max_length=200)
    """It is repeated in the answer."""

    @property
    def alarm(self) -> AlarmId:
        assert self.kind is not None and self.subject is not None
        return self.kind, self.subject


def check_command(raw: object) -> Command:
    command, problems = validate(Command, raw, None)
    if command is None or problems:
        raise SettingsError(problems)
    of_alarm: dict[str, object] = {"kind": command.kind, "subject": command.subject}
    of_work: dict[str, object] = {"subjects": command.subjects or None, "until": command.until}
    needed, others = of_alarm, of_work | {"from": command.start}
    if command.action == "work":
        needed, others = of_work, of_alarm
    problems = [Problem((key,), "required, but missing") for key in needed if needed[key] is None]
    text = f"does not apply to {command.action}"
    problems += [Problem((key,), text) for key in others if others[key] is not None]
    if problems:
        raise SettingsError(problems)
    return command


def parse_command(payload: bytes) -> Command:
    if len(payload) > _LARGEST_COMMAND:
        raise UserError(f"expected a command of at most {_LARGEST_COMMAND} bytes")
    try:
        return check_command(orjson.loads(payload))
    except orjson.JSONDecodeError as error:
        raise UserError(f"expected a JSON object with action, kind and subject: {error}") from None


def answer_to(payload: bytes, reason: str | None, now: Micros) -> dict[str, object]:
    """Say whether a command was obeyed. Even one that is malformed gets its `id` back."""
    fields = None
    with suppress(orjson.JSONDecodeError):
        fields = orjson.loads(payload) if len(payload) <= _LARGEST_COMMAND else None
    given = fields if isinstance(fields, dict) else {}
    keys = ("id", "action", "kind", "subject", "user")
    answer = {key: given[key] for key in keys if isinstance(given.get(key), str | int)}
    answer |= {"time": rfc3339(now), "obeyed": reason is None}
    return answer if reason is None else answer | {"reason": reason[:2000]}
