"""Reading and commanding a running daemon's alarms, through the broker."""

import secrets
from contextlib import suppress
from typing import get_args

from streamd.alarms.commands import Command, check_command
from streamd.config.alarms import Severity
from streamd.core.errors import RunError, UserError, suggest
from streamd.engine.messages import Body
from streamd.service.client import Client

_SETTLE = 0.2
_STATUS_WAIT = 2.0
_ANSWER_WAIT = 10.0
_ALWAYS_OBEYED = ("acknowledge", "shelve", "unshelve")
_WAITS_FOR_OPERATOR = ("unacknowledged", "returned-unacknowledged")


class AlarmConsole:
    def __init__(self, client: Client, prefix: str) -> None:
        self._client, self._prefix = client, prefix
        self.online = False
        self._alarms: dict[str, Body] = {}
        self._answers: dict[str, Body] = {}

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

    def about(self, action: str, name: str) -> Body:
        """Return the fields of a command on the alarm KIND/SUBJECT."""
        if name not in self._alarms and self._client.retains:
            raise UserError(f"there is no alarm {name}{suggest(name, self._alarms)}")
        kind, _, subject = name.partition("/")
        return {"action": action, "kind": kind, "subject": subject}

    async def obey(self, requests: list[Body]) -> None:
        """Send commands, and wait for their answers. Raises UserError if any is refused."""
        waiting = {
            secrets.token_hex(8): each for each in requests if self._matters(check_command(each))
        }
        if not waiting:
            return
        if self._client.retains and not self.online:
            raise RunError("the daemon is offline, so no command was sent")
        # Where the broker's access rules predate the answers, the alarm's own message will do.
        with suppress(RunError):
            await self._client.subscribe("answer")
        before = dict(self._alarms)
        for key, fields in waiting.items():
            self._client.publish(f"{self._prefix}/command", fields | {"id": key})

        def is_done(key: str) -> bool:
            name = _name(waiting[key])
            has_changed = self._alarms.get(name) is not before.get(name)
            return key in self._answers or (
                waiting[key]["action"] in _ALWAYS_OBEYED and has_changed
            )

        while unanswered := [_name(waiting[key]) for key in waiting if not is_done(key)]:
            if await self._next(_ANSWER_WAIT) is None:
                raise RunError(f"the daemon did not answer for {', '.join(unanswered)}")
        answers = (self._answers.get(key, {}) for key in waiting)
        if reasons := [str(answer["reason"]) for answer in answers if "reason" in answer]:
            raise UserError("\n".join(reasons))

    def _matters(self, command: Command) -> bool:
        alarm = self._alarms.get(f"{command.kind}/{command.subject}")
        if alarm is None or command.note or command.action not in ("acknowledge", "unshelve"):
            return True
        if command.action == "acknowledge":
            return alarm["state"] in _WAITS_FOR_OPERATOR
        return bool(alarm["state"] == "shelved")

    async def _next(self, seconds: float) -> str | None:
        message = await self._client.receive(seconds)
        if message is None:
            return None
        topic, body = message
        if topic == "status":
            self.online = body.get("online") is True
        elif topic == "answer":
            self._answers[str(body.get("id"))] = body
        elif {"kind", "subject", "state", "active", "since", "message"} <= body.keys():
            self._alarms[f"{body['kind']}/{body['subject']}"] = body
        return topic


def _name(fields: Body) -> str:
    return f"{fields['kind']}/{fields['subject']}" if "kind" in fields else "the work"
