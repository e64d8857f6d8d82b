"""Operators' requests, as they arrive on the command topic."""

from typing import Literal

import orjson
from pydantic import Field

from streamd.config.alarms import AlarmKind
from streamd.config.validation import validate
from streamd.config.values import PositiveDuration, Settings, Text
from streamd.core.errors import SettingsError, UserError
from streamd.core.timebase import WEEK_SECONDS

LONGEST_SHELVING = WEEK_SECONDS
_LARGEST_COMMAND = 16_384


class Command(Settings):
    action: Literal["acknowledge", "shelve", "unshelve"]
    kind: AlarmKind
    subject: Text
    duration: PositiveDuration = Field(default=3600.0, le=LONGEST_SHELVING)
    """How long to shelve the alarm for."""


def check_command(raw: object) -> Command:
    command, problems = validate(Command, raw, None)
    if command is None or problems:
        raise SettingsError(problems)
    return command


def parse_command(payload: bytes) -> Command:
    if len(payload) > _LARGEST_COMMAND:
        raise UserError(f"expected a command of at most {_LARGEST_COMMAND} bytes")
    try:
        return check_command(orjson.loads(payload))
    except orjson.JSONDecodeError as error:
        raise UserError(f"expected a JSON object with action, kind and subject: {error}") from None
