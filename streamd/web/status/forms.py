"""The page's forms, and the commands that they stand for. They work without JavaScript."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, tzinfo
from urllib.parse import urlencode

from streamd.core.errors import UserError
from streamd.core.plain import Plain
from streamd.core.timebase import from_datetime, rfc3339
from streamd.engine.messages import Body
from streamd.web.report.builder import section
from streamd.web.report.markup import Html, element, link, tag
from streamd.web.status.operators import Login

_SHELVINGS = {"1h": "an hour", "8h": "8 hours", "1d": "a day", "7d": "a week"}
_LONGEST_NOTE = 500


@dataclass(frozen=True)
class Forms:
    root: str
    """This leads from the page to the status page, so that a proxy may put both under any path."""
    here: str
    """This leads from the status page to the page."""
    has_operators: bool
    login: Login | None

    def operator(self) -> Html:
        if self.login:
            return self._form("logout", tag("b", self.login.user), " ", tag("button", "Log out"))
        return self._invitation("Log in") if self.has_operators else Html()

    def log_in(self, target: str) -> Html:
        fields = (
            _field("User", "user", autocomplete="username", autocapitalize="none", required=""),
            _field("Password", "password", type="password", autocomplete="current-password"),
            _hidden("next", target),
            tag("button", "Log in"),
        )
        return section("Log in", self._form("login", *fields, css="fields"))

    def alarm(self, body: Body) -> Html:
        """Return the buttons that apply to an alarm in its present state."""
        if not self.has_operators or (body["state"] == "normal" and not body["active"]):
            return Html()
        if self.login is None:
            return section("Act", tag("p", self._invitation("Log in to act on it"), css="note"))
        buttons: list[object] = []
        if body["state"] in ("unacknowledged", "returned-unacknowledged"):
            buttons.append(_button("acknowledge", "Acknowledge"))
        if body["active"] and not body["proven"]:
            buttons += [
                _button("repaired", "Mark as repaired"),
                _button("accept", "Accept as normal"),
            ]
        if body["state"] == "shelved":
            buttons.append(_button("unshelve", "Unshelve"))
        else:
            options = (element("option", {"value": v}, text) for v, text in _SHELVINGS.items())
            length = element("select", {"name": "duration", "aria-label": "How long"}, *options)
            buttons.append(tag("span", _button("shelve", "Shelve for"), " ", length))
        names = (_hidden(key, body[key]) for key in ("kind", "subject", "since"))
        return section("Act", self._form("command", *names, _note(), *buttons, css="fields"))

    def work(self, subjects: str, zone: tzinfo) -> Html:
        if self.login is None:
            return Html()
        fields = (
            _field("Models or sensors, with commas", "subjects", value=subjects, required=""),
            _field("From, if not now", "from", type="datetime-local"),
            _field(f"Until ({zone})", "until", type="datetime-local", required=""),
            _note("Reason"),
            _button("work", "Announce"),
        )
        form = self._form("command", *fields, css="fields")
        return tag("section", tag("details", tag("summary", "Announce planned work"), form))

    def _invitation(self, text: str) -> Html:
        return link(f"{self.root}login?{urlencode({'next': self.here})}", text)

    def _form(self, route: str, *content: object, css: str = "") -> Html:
        attributes = {"method": "post", "action": self.root + route, "class": css}
        token = _hidden("token", self.login.token) if self.login else ""
        return element("form", attributes, token, *content)


def command_of(form: Mapping[str, str], user: str, zone: tzinfo) -> dict[str, Plain]:
    """Return what a form asks for, as it would be sent by MQTT. The user is the one logged in."""
    action = form.get("action", "")
    fields: dict[str, Plain] = {"action": action, "user": user}
    if note := " ".join(form.get("note", "").split()):
        fields["note"] = note
    if action == "work":
        subjects = [name for part in form.get("subjects", "").split(",") if (name := part.strip())]
        times = {key: _time(key, form[key], zone) for key in ("from", "until") if form.get(key)}
        return fields | {"subjects": subjects} | times
    keys = ("kind", "subject", "duration") if action == "shelve" else ("kind", "subject")
    return fields | {key: form[key] for key in keys if key in form}


def _time(key: str, text: str, zone: tzinfo) -> str:
    try:
        moment = datetime.fromisoformat(text)
        return rfc3339(from_datetime(moment.replace(tzinfo=moment.tzinfo or zone)))
    except (ValueError, OverflowError):
        raise UserError(f"{key}: expected a date and a time, got {text[:40]!r}") from None


def _field(label: str, name: str, **attributes: str) -> Html:
    return tag("label", label, element("input", {"name": name} | attributes))


def _note(label: str = "Note") -> Html:
    """It is no `input`, in which the Enter key would press the first button."""
    box = element("textarea", {"name": "note", "rows": "2", "maxlength": str(_LONGEST_NOTE)})
    return tag("label", label, box, css="whole")


def _hidden(name: str, value: str) -> Html:
    return element("input", {"type": "hidden", "name": name, "value": value})


def _button(action: str, label: str) -> Html:
    return element("button", {"name": "action", "value": action}, label)
