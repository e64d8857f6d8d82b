"""Past alarms and commands, from the history. All here may run in a thread."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import tzinfo
from urllib.parse import urlencode

from streamd.core.timebase import SECOND
from streamd.engine.messages import Body
from streamd.history.batch import Entry
from streamd.web.relations import alarm_path
from streamd.web.report.alarm_page import badge, deed, moment, title_of
from streamd.web.report.builder import section
from streamd.web.report.episodes import Episode, Episodes, spell_length
from streamd.web.report.markup import Html, element, join, link, tag
from streamd.web.status.listing import Query
from streamd.web.traces import epoch_seconds

MOST_ENTRIES = 20_000
"""A page reads at most so many of the newest entries."""
_ROWS = 25


def episodes_in(entries: Iterable[Entry], standing: Iterable[Body] = ()) -> list[Episode]:
    """Return them in order of raising. `standing` are alarms as the engine has them now.

    Those complete the journal, which lacks what a shelved alarm did, and may have expired.
    """
    episodes = Episodes(keep_all=True)
    for entry in entries:
        if entry.type == "alarm":
            _take(episodes, entry.body)
    for body in standing:
        if not body["active"] and (body["kind"], body["subject"]) not in episodes.lanes:
            episodes.take(body | {"active": True, "time": body["since"]})
        _take(episodes, body)
    return sorted(episodes.all or (), key=lambda episode: episode.raised)


def _take(episodes: Episodes, body: Body) -> None:
    lane = episodes.lanes.get((body["kind"], body["subject"]))
    current = lane.current if lane else None
    if current and body["active"] and epoch_seconds(body["since"]) > current.start:
        # It cleared unseen while it was shelved, at the latest when this episode began.
        episodes.take(current.body | {"active": False, "time": body["since"]})
    episodes.take(body)


def address_of(episode: Episode) -> str:
    body = episode.body
    return f"{alarm_path(body['kind'], body['subject'])}?{urlencode({'since': body['since']})}"


def journal_section(
    entries: Sequence[Entry], standing: Iterable[Body], query: Query, zone: tzinfo, now: float
) -> Html:
    rows = sorted(_rows(entries, standing, now), key=lambda row: row[0])[::-1]
    answer = query.answer(
        query.select(rows, lambda row: f"{moment(row[0], zone)} {row[1]}"),
        _ROWS,
        lambda row: tag("li", tag("time", moment(row[0], zone)), row[2]),
    )
    page, total = answer["page"], answer["total"]
    turns = [
        link(f"journal?{urlencode({'q': query.text, 'page': number})}", label)
        for label, number in (("Newer", page - 1), ("Older", page + 1))
        if 0 <= number * _ROWS < total
    ]
    label = "Find a name, a user or a date"
    box = {"type": "search", "name": "q", "value": query.text, "aria-label": label}
    search = element(
        "form",
        {"action": "journal", "class": "fields"},
        element("input", box | {"placeholder": label}),
        tag("button", "Find"),
        *turns,
    )
    listing = tag("ol", *answer["rows"]) if total else tag("p", "Nothing is found.", css="note")
    note = f"Only the last {MOST_ENTRIES:,} messages and commands are searched."
    note = note if len(entries) >= MOST_ENTRIES else "Alarms and commands, the newest first."
    return section("Journal", search, listing, note=note, name="journal", css="record")


def _rows(
    entries: Sequence[Entry], standing: Iterable[Body], now: float
) -> Iterator[tuple[float, str, Html]]:
    """Yield each row's time, the text by which it is found, and its content."""
    for episode in episodes_in(entries, standing):
        body, length = episode.body, spell_length(episode.seconds(now))
        outcome = (episode.closing or {}).get("outcome", "recovered")
        status = f"active for {length}" if episode.end is None else f"{outcome} after {length}"
        title = tag("b", badge(body["severity"]), " ", link(address_of(episode), title_of(body)))
        text = f"{episode.name} {title_of(body)} {body['severity']} {body['message']} {status}"
        yield episode.start, text, join([title, tag("p", body["message"], tag("small", status))])
    for time, _, kind, subject, body in (each for each in entries if each.type == "command"):
        about = link(alarm_path(kind, subject), f"{kind}/{subject}") if kind else ""
        who = body.get("user") or "no user given"
        text = f"{kind}/{subject} {' '.join(map(str, body.values()))}"
        yield time / SECOND, text, join([tag("b", who), tag("p", deed(body), tag("small", about))])
