"""The page of one episode of an alarm, as the daemon serves it and as a replay's report has it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import tzinfo

from streamd.core.errors import some
from streamd.core.plain import Plain
from streamd.core.text import matches, spell_amount
from streamd.core.timebase import SECOND, from_seconds, to_datetime
from streamd.engine.messages import Body
from streamd.history.batch import Entry
from streamd.web.leaks import candidate_pipes, junctions_of
from streamd.web.relations import LEAK
from streamd.web.report.builder import section
from streamd.web.report.episodes import Episode, spell_length
from streamd.web.report.markup import Html, join, link, table, tag
from streamd.web.traces import epoch_seconds

_MOST_NAMES = 40
_PIPES_IN_VIEW = 8
_MOST_COMMANDS = 100
_ADVICE = {
    "stale": "Check the sensor's power, its logger and its link to the broker.",
    "range": "Check whether the process is really there. If it is not, check the sensor.",
    "rejected": "Compare what the sensor sends with its entry in the config.",
    "stuck": "Check whether the process is at rest. If it is not, check the sensor and its line.",
    "sensor_fault": "Compare the sensor with a reference, and recalibrate or replace it.",
    "leak": "Send a crew to the suspected junctions, unless the outflow is planned.",
    "likely_leak": "Search the candidate pipes, beginning with the first.",
    "inconsistent": "Ask what has changed at the suspects: a valve, a pump, a setting or a sensor.",
    "divergence": "Ask whether the plant has changed. If it has, correct the model or refit it.",
    "model_error": "Read the daemon's log, which has the whole error.",
    "event": "Ask what these sensors share, before anyone is sent to recalibrate them.",
    "connection": "Check the broker, and the network between it and streamd.",
}
_BASES = {
    True: "Proven: it follows from the limits that the config states.",
    False: "Statistical: it is likely, and is not proven.",
}
_DONE = {
    "acknowledge": "Acknowledged",
    "shelve": "Shelved",
    "unshelve": "Unshelved",
    "accept": "Accepted as normal",
    "repaired": "Marked as repaired",
    "work": "Planned work announced",
}


def moment(seconds: float, zone: tzinfo) -> str:
    return f"{to_datetime(from_seconds(seconds)).astimezone(zone):%Y-%m-%d %H:%M:%S}"


def title_of(body: Body) -> str:
    return f"{body['kind'].replace('_', ' ').capitalize()}: {body['subject']}"


def badge(severity: str) -> Html:
    return tag("span", severity, css=f"badge {severity}")


def deed(command: Body) -> Html:
    """Say what an operator asked for, with the note, and why it was refused if it was."""
    text = _DONE[command["action"]]
    if command["action"] == "work":
        span = " ".join(f"{key} {command[key]}" for key in ("from", "until") if command.get(key))
        text += f" on {some(command.get('subjects', ()), _MOST_NAMES)} {span}"
    if "refused" in command:
        text = f"Refused ({command['action']}): {command['refused']}"
    return join([text, tag("q", command["note"]) if command.get("note") else ""])


def commands_about(
    episode: Episode, episodes: Iterable[Episode], entries: Iterable[Entry]
) -> list[Entry]:
    """Return those from its raising until the next of the same alarm's `episodes`."""
    until = min((e.raised for e in episodes if e.raised > episode.raised), default=math.inf)
    during = (each for each in entries if episode.raised <= each.time / SECOND < until)
    return [each for each in during if each.type == "command" and _concerns(each, episode.body)]


def _concerns(command: Entry, body: Body) -> bool:
    """Whether a command names this alarm, or announces work on its model or its sensors."""
    if command.body["action"] != "work":
        return (command.kind, command.subject) == (body["kind"], body["subject"])
    names = (body["subject"], body.get("model", ""), *body.get("suspects", ()))
    patterns = (*command.body.get("subjects", ()), *command.body.get("work", {}).get("sensors", ()))
    return any(matches(name, each) for each in patterns for name in names)


@dataclass(frozen=True)
class AlarmPage:
    episode: Episode
    commands: Sequence[Entry]
    layout: Plain
    zone: tzinfo
    now: float
    address_of: Callable[[str], str | None]
    """It gives the address of the page of a related alarm, if there is one."""

    def html(self, name: str, *more: object, top: object = "") -> Html:
        """`more` stands between the evidence and the record of what was done."""
        episode, body = self.episode, self.episode.body
        status = "Active" if episode.end is None else "Ended"
        advice = _ADVICE[body["kind"]] if episode.end is None else ""
        header = tag("header", badge(body["severity"]), tag("h2", title_of(body)), tag("b", status))
        summary = tag(
            "section",
            header,
            tag("p", body["message"], css="sentence"),
            tag("p", _BASES[bool(body.get("proven"))], " ", advice, css="note"),
            tag(
                "dl",
                *(tag("div", tag("dt", k), tag("dd", v)) for k, v in self._facts() if v),
                css="facts",
            ),
        )
        unscripted = tag("noscript", tag("p", "The plots need JavaScript.", css="note"))
        return tag(
            "article",
            top,
            summary,
            section("Evidence", unscripted, tag("div", css="charts"), css="trends evidence"),
            tag("div", self._pipes(), css="place"),
            *more,
            section("What happened, and what was done", self._record(), css="record"),
            name=name,
            css="alarm",
        )

    def _facts(self) -> Iterable[tuple[str, object]]:
        episode, body, zone = self.episode, self.episode.body, self.zone
        last = body | (episode.closing or {})
        yield "Size", spell_amount(body.get("size"))
        yield "Water lost", spell_amount(last.get("lost"))
        yield "Bias", spell_amount(body.get("bias"))
        yield "Should read", spell_amount(body.get("allowed"))
        yield "Search from", "location" in body and f"junction {body['location']}"
        yield "Likeliest pipe", body.get("pipe")
        if lonlat := body.get("lonlat"):
            yield "Latitude, longitude", f"{lonlat[1]:.5f}, {lonlat[0]:.5f}"
        elif coordinates := body.get("coordinates"):
            yield "Coordinates", ", ".join(f"{each:.10g}" for each in coordinates)
        yield "Most likely began", "began" in last and moment(episode.began, zone)
        yield "Since", moment(episode.start, zone)
        yield "Ended", episode.end is not None and moment(episode.end, zone)
        yield "Outcome", episode.end is not None and last.get("outcome")
        yield "Duration", spell_length(episode.seconds(self.now))
        yield "State", (episode.latest or last).get("state", "").replace("-", ", ")
        if until := (episode.latest or last).get("shelved_until"):
            yield "Shelved until", moment(epoch_seconds(until), zone)
        yield "Model", body.get("model")
        others = [s for s in body.get("suspects", ()) if s != body["subject"]]
        yield "Suspects", some([s for s in others if not s.startswith(LEAK)], _MOST_NAMES)
        yield "Suspected junctions", some(junctions_of(body), _MOST_NAMES)
        related = ((name, self.address_of(name)) for name in body.get("related", ()))
        yield "Same cause", join(tag("div", link(to, name) if to else name) for name, to in related)

    def _pipes(self) -> Html:
        pipes = candidate_pipes(self.episode.body, self.layout) if self.layout else []
        rows = [(pipe["id"], f"{pipe['from']} and {pipe['to']}") for pipe in pipes]
        listing = table([("Pipe", "name"), ("Between", "")], rows, in_view=_PIPES_IN_VIEW)
        return section("Candidate pipes", listing, css="candidates") if rows else Html()

    def _record(self) -> Html:
        episode = self.episode
        # At one time of the data, an alarm is raised before a command, and ends after it.
        rows: list[tuple[float, int, str, object]] = [
            (time, 0, "streamd", f"{'Updated' if place else 'Raised'}: {message}")
            for place, (time, message) in enumerate(episode.wordings)
        ]
        rows += [
            (each.time / SECOND, 1, each.body.get("user") or "no user given", deed(each.body))
            for each in self.commands[-_MOST_COMMANDS:]
        ]
        if episode.end is not None:
            outcome = (episode.closing or {}).get("outcome", "recovered")
            rows.append((episode.end, 2, "streamd", f"Ended: {outcome}"))
        items = (
            tag("li", tag("time", moment(time, self.zone)), tag("b", who), tag("p", what))
            for time, _, who, what in sorted(rows, key=lambda row: row[:2])
        )
        return tag("ol", *items)
