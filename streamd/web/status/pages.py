"""The pages that the daemon writes: an alarm's, and the journal. The work is done in a thread."""

import asyncio
import pickle
from dataclasses import dataclass, field
from urllib.parse import urlencode

import orjson

from streamd.alarms.states import Alarm
from streamd.core.plain import Floats, Plain
from streamd.core.timebase import SECOND, Period, from_seconds
from streamd.engine.clock import NEVER
from streamd.engine.messages import Body
from streamd.history.reader import History
from streamd.models.base import Evidence, Model
from streamd.web.relations import alarm_path
from streamd.web.report.alarm_page import AlarmPage, commands_about, moment, title_of
from streamd.web.report.alarm_plots import Plotter, Span, evidence_for
from streamd.web.report.builder import section
from streamd.web.report.episodes import Episode
from streamd.web.report.markup import Html, link, tag
from streamd.web.status.charts import envelope_during
from streamd.web.status.forms import Forms
from streamd.web.status.journal import (
    MOST_ENTRIES,
    address_of,
    episodes_in,
    journal_section,
)
from streamd.web.status.listing import Query
from streamd.web.status.source import StatusSource

_MOST_EPISODES = 10


@dataclass(frozen=True)
class Page:
    title: str
    parts: list[Html]
    pictures: Plain = field(default_factory=dict)
    status: int = 200

    @classmethod
    def notice(cls, status: int, title: str, text: str, *more: Html) -> "Page":
        return cls(title, [section(title, tag("p", text, css="sentence")), *more], status=status)


class Pages:
    def __init__(self, source: StatusSource) -> None:
        self._source = source
        self._turn = asyncio.Lock()

    def standing(self, kind: str, subject: str) -> Alarm | None:
        alarms: dict[Plain, Alarm] = self._source.engine.board.alarms
        return alarms.get((kind, subject))

    def edition(self, kind: str, subject: str) -> str:
        """Return a text that changes whenever an alarm is published."""
        alarm = self.standing(kind, subject)
        return f"{alarm.time} {alarm.state} {alarm.active}" if alarm else ""

    async def journal(self, query: Query, forms: Forms) -> Page:
        source, zone, now = self._source, self._source.site.config.timezone, self._now()
        opener, alarms = source.history(), source.engine.board.alarms.values()
        standing = [alarm.body() for alarm in alarms if alarm.state != "normal"]

        def work() -> Html:
            return journal_section(opener().journal(limit=MOST_ENTRIES), standing, query, zone, now)

        async with self._turn:
            return Page("Journal", [forms.work("", zone), await asyncio.to_thread(work)])

    async def alarm(self, kind: str, subject: str, since: str | None, forms: Forms) -> Page:
        """Show the episode with this `since`, or else the newest."""
        source, site, now = self._source, self._source.site, self._now()
        alarm, opener, zone = self.standing(kind, subject), source.history(), site.config.timezone
        standing, edition = [alarm.body()] if alarm else [], self.edition(kind, subject)
        variables = list(source.variables)
        states = {name: runner.state for name, runner in source.engine.runners.items()}

        def plot(history: History, episode: Episode, layout: Plain) -> Plain:
            def read(model: str, name: str, span: Span) -> Floats:
                known = (v.series for v in variables if (v.model, v.name) == (model, name))
                period = Period(from_seconds(span[0]), from_seconds(span[1]) + 1)
                return envelope_during(history, site.config, model, next(known, name), period)

            if (model := episode.body.get("model", "")) in site.models:
                episode.evidence = _evidence(site.models[model], states[model], episode.body)
            pictures = Plotter(site.config, variables, read, now).pictures(episode, layout)
            return pictures | {"layout": layout, "zone": str(zone)}

        def work() -> Page:
            history = opener()
            entries = history.journal(kind=kind, subject=subject, limit=MOST_ENTRIES)
            episodes = episodes_in(entries, standing)
            chosen = [each for each in episodes if since in (None, each.body["since"])]
            if not chosen:
                text = f"No alarm {kind}/{subject} is known. The history may no longer reach it."
                return Page.notice(404, "No such alarm", text)
            episode, body = chosen[-1], chosen[-1].body
            entries += history.journal(kind="", subject="", limit=MOST_ENTRIES)
            commands = commands_about(episode, episodes, entries)
            model = site.models.get(body.get("model", ""))
            layout = model.layout() if model else None
            pictures, buttons = plot(history, episode, layout), []
            if episode is episodes[-1] and standing:
                episode.latest = standing[0]
                worked = body.get("model", "") if subject not in site.config.sensors else subject
                buttons = [forms.alarm(standing[0]), forms.work(worked, zone)]
                query = urlencode({"kind": kind, "subject": subject})
                pictures["watch"] = f"{forms.root}api/edition?{query}"
                pictures |= {"edition": edition, "address": forms.root + alarm_path(kind, subject)}
            page = AlarmPage(
                episode,
                commands,
                layout,
                zone,
                now,
                lambda name: forms.root + alarm_path(*name.split("/", 1)),
            )
            others = [
                tag("li", link(forms.root + address_of(each), moment(each.start, zone)))
                for each in reversed(episodes)
                if each is not episode
            ][:_MOST_EPISODES]
            past = [section("Other episodes", tag("ul", *others))] if others else []
            return Page(title_of(body), [page.html("alarm", *buttons), *past], pictures)

        async with self._turn:
            return await asyncio.to_thread(work)

    def _now(self) -> float:
        time = self._source.engine.data_time
        return 0.0 if time == NEVER else time / SECOND


def _evidence(blank: Model, state: bytes, body: Body) -> Evidence | None:
    """The daemon's models run in workers, so a copy is brought to the saved state."""
    if type(blank).evidence is Model.evidence:
        return None
    model: Model = pickle.loads(pickle.dumps(blank))
    model.restore(orjson.loads(state))
    return evidence_for(body, model)
