"""Bare numbers on topics of their own, for SCADA clients that cannot pick JSON apart."""

import orjson

from streamd.core.state import Changes, Saved
from streamd.engine.messages import Body, Message, topic_of
from streamd.service.store import Outgoing

SECTION = "plain"
_FIELDS = ("value", "lower", "upper")


class PlainTopics:
    """Mirrors each JSON message, and withdraws a bare value that it no longer has.

    A bare number carries no time, so a bound left standing would be taken for a current one.
    """

    def __init__(self, saved: Saved, changes: Changes) -> None:
        self._changes = changes
        self._standing: dict[str, list[str]] = {
            topic: saved.take(SECTION, topic) for topic in saved.names(SECTION)
        }

    def mirror(self, prefix: str, message: Message) -> list[Outgoing]:
        topic, body = message
        bare = _bare_values(prefix, body) if body else {}
        before = self._standing.get(topic, [])
        if list(bare) == before:
            return list(bare.items())
        if bare:
            self._standing[topic] = list(bare)
            self._changes.put(SECTION, topic, list(bare))
        else:
            del self._standing[topic]
            self._changes.delete(SECTION, topic)
        return [*((gone, b"") for gone in before if gone not in bare), *bare.items()]

    def withdraw_all(self) -> list[Outgoing]:
        return [gone for topic in list(self._standing) for gone in self.mirror("", (topic, None))]


def _bare_values(prefix: str, body: Body) -> dict[str, bytes]:
    if "obeyed" in body:
        return {}
    if "values" not in body:
        flag = body["active"] and body["state"] != "shelved"
        return {topic_of(prefix, "active", body["kind"], body["subject"]): b"%d" % flag}
    return {
        topic_of(prefix, field, body["model"], variable): orjson.dumps(entry[field])
        for variable, entry in body["values"].items()
        for field in _FIELDS
        if field in entry
    }
