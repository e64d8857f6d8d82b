"""`replay --commands`: operators' commands, one a line, each with a `time`."""

from pathlib import Path

import orjson

from streamd.alarms.commands import check_command
from streamd.cli.arguments import moment_of
from streamd.config.settings import Config
from streamd.core.errors import UserError
from streamd.engine.events import Event


def read_commands(path: Path, config: Config) -> list[Event]:
    """Raises UserError with a line for each command that is wrong."""
    try:
        lines = path.read_bytes().removeprefix(b"\xef\xbb\xbf").splitlines()
    except OSError as error:
        raise UserError(f"--commands {path}: cannot be read: {error.strerror}") from None
    commands, problems = [], []
    for number, line in enumerate(lines, 1):
        try:
            if line.strip():
                commands.append(_command(line, config))
        except UserError as error:
            problems += [f"{path}:{number}: {cause}" for cause in str(error).splitlines()]
    if problems:
        raise UserError("\n".join(problems))
    return commands


def _command(line: bytes, config: Config) -> Event:
    try:
        fields = orjson.loads(line)
    except orjson.JSONDecodeError as error:
        raise UserError(f"expected a JSON object: {error.msg}") from None
    if not isinstance(fields, dict) or "time" not in fields:
        raise UserError("expected a JSON object with a time and an action")
    time = moment_of("time", str(fields.pop("time")), config)
    check_command(fields)
    return Event("command", (fields, time))
