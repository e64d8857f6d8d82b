"""Reading and commanding a running daemon's alarms, through the broker."""

from typing import get_args

from streamd.alarms.commands import Command, check_command
from streamd.config.alarms import Severity
from streamd.core.errors import RunError, UserError, suggest
from streamd.engine.messages import Body
from streamd.service.client import Client

_SETTLE = 0.2
_STATUS_WAIT = 2.0
_ANSWER_WAIT = 10.0
_WAITS_FOR_OPERATOR = ("unacknowledged", "returned-unacknowledged")


class AlarmConsole:
    def __init__(self, client: Client, prefix: str) -> None:
        self._client, self._prefix = client, prefix
        self.online = False
        self._alarms: dict[str, Body] = {}

    async def read(self) -> None:
        """Collect the retained alarms. The status is asked for last, so it marks their end."""
        await self._client.subscribe("alarm/#", "status")
        timeout = _STATUS_WAIT if self._client.retains else 0
        while (topic := await self._next(timeout)) is not None:
            if topic == "status":
                timeout = _SETTLE

    def listed(self, *, normal_too: bool) -> list[Body]:
        """Return the alarms, the most urgent first."""
        severities = get_args(Severity)
        return sorted(
            (alarm for alarm in self._alarms.values() if normal_too or alarm["state"] != "normal"),
            key=lambda a: (not a["active"], -severities.index(a["severity"]), a["since"]),
        )

    def unacknowledged(self) -> list[str]:
        return [name for name, a in self._alarms.items() if a["state"] in _WAITS_FOR_OPERATOR]

    async def obey(self, requests: list[tuple[str, str]], duration: str) -> None:
        """Send each (action, KIND/SUBJECT), and wait until the daemon has carried them all out."""
        commands = {name: self._command(action, name, duration) for action, name in requests}
        known = self._alarms
        waiting = {n: c for n, c in commands.items() if n not in known or _changes(c, known[n])}
        if waiting and self._client.retains and not self.online:
            raise RunError("the daemon is offline, so no command was sent")
        for command in waiting.values():
            self._client.publish(f"{self._prefix}/command", command.model_dump())
        before = dict(self._alarms)
        while unanswered := [name for name in waiting if known.get(name) is before.get(name)]:
            if await self._next(_ANSWER_WAIT) is None:
                raise RunError(f"the daemon did not answer for {', '.join(unanswered)}")

    def _command(self, action: str, name: str, duration: str) -> Command:
        if name not in self._alarms and self._client.retains:
            raise UserError(f"there is no alarm {name}{suggest(name, self._alarms)}")
        kind, _, subject = name.partition("/")
        fields = {"action": action, "kind": kind, "subject": subject, "duration": duration}
        return check_command(fields)

    async def _next(self, seconds: float) -> str | None:
        message = await self._client.receive(seconds)
        if message is None:
            return None
        topic, body = message
        if topic == "status":
            self.online = body.get("online") is True
        elif {"kind", "subject", "state", "active", "since", "message"} <= body.keys():
            self._alarms[f"{body['kind']}/{body['subject']}"] = body
        return topic


def _changes(command: Command, alarm: Body) -> bool:
    if command.action == "acknowledge":
        return alarm["state"] in _WAITS_FOR_OPERATOR
    return command.action == "shelve" or alarm["state"] == "shelved"
