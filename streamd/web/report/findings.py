"""What a replay found: a list that leads its report, and a page for each episode on that list."""

from collections import Counter
from collections.abc import Sequence

from streamd.core.plain import Floats, Plain
from streamd.core.text import spell_amount
from streamd.core.timebase import Micros
from streamd.engine.messages import Body
from streamd.history.batch import Entry
from streamd.web.relations import OF_SENSORS, URGENCY
from streamd.web.report.alarm_page import AlarmPage, badge, commands_about, moment, title_of
from streamd.web.report.alarm_plots import Plotter, Span, within
from streamd.web.report.builder import section
from streamd.web.report.episodes import Episode, spell_length
from streamd.web.report.markup import Html, join, link, tag
from streamd.web.report.record import ReplayLog
from streamd.web.report.series import MOST_BUCKETS
from streamd.web.traces import READINGS

MOST_PAGES = 100
_IN_VIEW = 6


class Findings:
    def __init__(
        self, record: ReplayLog, commands: Sequence[tuple[Micros, Body]], end: float
    ) -> None:
        self._record, self._end = record, end
        self._commands = [
            Entry(time, "command", body.get("kind", ""), body.get("subject", ""), body)
            for time, body in commands
        ]
        self._zone = record.site.config.timezone
        self._layouts = {name: model.layout() for name, model in record.site.models.items()}
        self._episodes, self._repeats = _chosen(record.episodes.listed, end)
        self._names = {id(each): f"alarm-{n}" for n, each in enumerate(self._episodes, 1)}

    def address(self, episode: Episode) -> str | None:
        return f"#{self._names[id(episode)]}" if id(episode) in self._names else None

    def summary(self) -> Html:
        """List each alarm once, by its gravest and longest episode."""
        items = [self._item(each) for each in self._episodes[: len(self._episodes) - self._repeats]]
        unlisted = len(self._record.episodes.raised()) - len(items)
        if unlisted:
            items.append(tag("li", f"And {unlisted:,} more, which --alarms lists."))
        parts = [tag("ol", *items[:_IN_VIEW]) if items else tag("p", "Nothing.", css="note")]
        if rest := items[_IN_VIEW:]:
            parts.append(tag("details", tag("summary", "The others"), tag("ol", *rest)))
        hint = "Click one for its evidence." if items else ""
        return section("What was found", *parts, note=hint, name="found")

    def pages(self) -> Html:
        back = tag("p", link("#found", "Back to the report"))
        return join(
            self._page(each).html(self._names[id(each)], top=back) for each in self._episodes
        )

    def pictures(self) -> Plain:
        record = self._record
        plotter = Plotter(record.site.config, list(record.series), self._read, self._end)
        return {
            self._names[id(each)]: plotter.pictures(each, self._layout(each))
            for each in self._episodes
        }

    def _item(self, episode: Episode) -> Html:
        body, last = episode.body, episode.closing or episode.body
        count = self._record.episodes.lanes[body["kind"], body["subject"]].count
        length = spell_length(episode.seconds(self._end))
        facts = [
            "proven" if body.get("proven") else "statistical",
            f"from {moment(episode.start, self._zone)} for {length}",
            "still active" if episode.end is None else last.get("outcome"),
            "lost" in last and f"{spell_amount(last['lost'])} lost",
            count > 1 and f"raised {count:,} times",
        ]
        title = link(self.address(episode) or "", title_of(body))
        detail = tag("p", body["message"], tag("small", " · ".join(str(f) for f in facts if f)))
        return tag("li", badge(body["severity"]), tag("b", title), detail)

    def _page(self, episode: Episode) -> AlarmPage:
        def named(name: str) -> list[Episode]:
            return [each for each in self._record.episodes.listed if each.name == name]

        def address_of(name: str) -> str | None:
            nearest = min(named(name), key=lambda e: abs(e.raised - episode.raised), default=None)
            return self.address(nearest) if nearest else None

        commands = commands_about(episode, named(episode.name), self._commands)
        layout = self._layout(episode)
        return AlarmPage(episode, commands, layout, self._zone, self._end, address_of)

    def _layout(self, episode: Episode) -> Plain:
        return self._layouts.get(episode.body.get("model", ""))

    def _read(self, model: str, name: str, span: Span) -> Floats:
        series = self._record.readings if model == READINGS else self._record.series
        return within(series.envelope_named(model, name, MOST_BUCKETS), span)


def _chosen(episodes: Sequence[Episode], end: float) -> tuple[list[Episode], int]:
    """Rank the plant before its sensors, and then by severity and length.

    Every alarm gets one page before any gets a second. Also return how many are such repeats.
    """

    def rank(each: Episode) -> tuple[bool, int, float]:
        return each.body["kind"] in OF_SENSORS, URGENCY[each.body["severity"]], -each.seconds(end)

    seen, turns = Counter[str](), []
    for each in sorted(episodes, key=rank):
        turns.append((seen[each.name], each))
        seen[each.name] += 1
    turns = sorted(turns, key=lambda pair: pair[0])[:MOST_PAGES]
    return [each for _, each in turns], sum(turn > 0 for turn, _ in turns)
