"""The plain text of a notification. Apprise escapes it for services that take HTML or Markdown."""

import re
import socket
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import NamedTuple, Self

from streamd.config.settings import Config
from streamd.core.errors import some
from streamd.core.text import printable, spell_amount
from streamd.engine.messages import Body
from streamd.service.notify.notices import Notice
from streamd.web.relations import alarm_path

_IN_FULL = 10
_NAMED = 200
# Chat services find mentions and named links even in plain text. A zero-width space breaks them.
_CHAT_SYNTAX = re.compile(r"(?<!\w)@(?=\S)|<(?=[!@#]|at>|users/|\w+:)|\](?=\()", re.IGNORECASE)
# Apprise does not escape a title for every service, so there markup gives way to full-width signs.
_TITLE_SIGNS = {ord(sign): ord(sign) + 0xFEE0 for sign in "<>[]*`~|"}


class Letter(NamedTuple):
    title: str
    text: str
    is_good_news: bool = False


@dataclass(frozen=True)
class Wording:
    site: str
    address: str
    zone: tzinfo

    @classmethod
    def of(cls, config: Config) -> Self:
        host, port = config.http.address
        if host in ("0.0.0.0", "::"):
            host = socket.gethostname()
        own = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
        return cls(config.mqtt.client_id, config.http.public_url or own, config.timezone)

    def link(self, body: Body) -> str:
        return f"{self.address}/{alarm_path(body['kind'], body['subject'])}"

    def letter(self, notices: Sequence[Notice]) -> Letter:
        """Word one notice in full, or several as a digest."""
        standing = sum(notice.stands for notice in notices)
        if len(notices) == 1:
            title = _headline(notices[0])
            lines = [inert(notices[0].body["message"]), self.link(notices[0].body)]
            lines += self.facts(notices[0])
        else:
            title = f"{len(notices)} alarms: {standing} active, {len(notices) - standing} ended"
            lines = [f"{self.address}/"]
            for notice in notices[:_IN_FULL]:
                sentence = f"{_headline(notice)}: {notice.body['message']}"
                lines += ["", inert(sentence), self.link(notice.body)]
            if rest := [_headline(notice) for notice in notices[_IN_FULL:]]:
                lines += ["", inert(f"Also {some(rest, _NAMED)}")]
        return Letter(self.title(title), "\n".join(lines), not standing)

    def title(self, text: str) -> str:
        return inert(f"{self.site}: {text}").translate(_TITLE_SIGNS)

    def facts(self, notice: Notice) -> list[str]:
        body = notice.body
        others = [name for name in body.get("suspects", ()) if name != body["subject"]]
        place = [
            f"{word} {body[key]}"
            for word, key in (("junction", "location"), ("pipe", "pipe"))
            if key in body
        ]
        if lonlat := body.get("lonlat"):
            place.append(f"latitude {lonlat[1]:.5f}, longitude {lonlat[0]:.5f}")
        ending = not body["active"] and f"{self._time(body['time'])}, {body['outcome']}"
        facts = {
            "Size": spell_amount(body.get("size")),
            "Bias": spell_amount(body.get("bias")),
            "Lost": spell_amount(body.get("lost")),
            "Place": ", ".join(place),
            "Suspects": some(others, 20),
            "Evidence": "proven" if body["proven"] else "statistical",
            "Began": self._time(body.get("began")),
            "Since": self._time(body["since"]),
            "Raised": notice.untold_episodes > 1 and f"{notice.untold_episodes} times",
            "Ended": ending,
            "Shelved until": self._time(body.get("shelved_until")),
            "By": body.get("user"),
            "Note": body.get("note"),
        }
        return [inert(f"{name}: {fact}") for name, fact in facts.items() if fact]

    def _time(self, moment: str | None) -> str | None:
        if moment is None:
            return None
        return f"{datetime.fromisoformat(moment).astimezone(self.zone):%Y-%m-%d %H:%M:%S %Z}"


def inert(text: str) -> str:
    """Keep users' text on one line, and from calling anyone or naming a link in a chat."""
    return _CHAT_SYNTAX.sub("\\g<0>\u200b", printable(text))


def _headline(notice: Notice) -> str:
    body = notice.body
    alarm = f"{body['kind']} on {body['subject']} ({body['severity']})"
    if notice.stands:
        return alarm if notice.untold_episodes else f"update of {alarm}"
    if body["active"]:
        return f"{alarm} is shelved"
    return f"{alarm} was raised and has ended" if notice.untold_episodes else f"{alarm} has ended"
