"""`replay --report`: what a replay found, and then its sensors, its alarms and its plots."""

from collections.abc import Iterator, Sequence
from datetime import tzinfo
from pathlib import Path

from streamd.core.errors import some
from streamd.core.text import counted
from streamd.core.timebase import SECOND
from streamd.engine.replay import Replay
from streamd.models.watch import Watches
from streamd.web.relations import URGENCY, other_suspects
from streamd.web.report.alarm_page import badge, moment
from streamd.web.report.builder import Report, charts, listed, section, tiles
from streamd.web.report.episodes import LISTED_PER_SEVERITY, Episode, Episodes, spell_length
from streamd.web.report.findings import Findings
from streamd.web.report.markup import Html, element, join, link, table, tag
from streamd.web.report.ranking import Standing, ranked
from streamd.web.report.record import MOST_LANES, MOST_PLOTS, ReplayLog

_MOST_NAMES = 12
_MOST_NOTES = 30
_ROWS_IN_VIEW = 12
_STATISTICAL = tag("small", "statistical")
_NO_ALARM = {
    "watched": "No alarm",
    "own limits only": "No alarm, but a drift would raise none",
    "unwatched": "Not watched: no wrong reading would raise an alarm",
    "input": "An input, which is taken as given",
}
_TIMELINE = Html('<svg class="plot" role="img" aria-label="When each alarm was active"></svg>')


def render(record: ReplayLog, replay: Replay, data: Sequence[Path]) -> str:
    record.finish(replay.engine)
    site, zone = record.site, record.site.config.timezone
    start, end = replay.first / SECOND, replay.last / SECOND
    lanes, plots = len(record.episodes.raised()), len(record.traces())
    standings = ranked(replay.engine.channels, record.episodes, end)
    sensors = _sensors(standings, site.watches, zone, end - start)
    unlisted = _note_if(lanes > MOST_LANES, f"The {MOST_LANES} gravest of {lanes:,} alarms.")
    unplotted = _note_if(
        plots > MOST_PLOTS,
        f"{MOST_PLOTS:,} of {plots:,} variables are plotted, those with an alarm or a "
        "reading first. The --csv option writes them all.",
    )
    hint = "Click one for a plot of its episodes."
    findings = Findings(record, replay.commands, end)
    parts = [
        findings.summary(),
        tiles(_figures(record, replay, end - start)),
        section("Sensors, worst first", sensors, note=hint, name="sensors"),
        section("What is watched", _watched(standings, site.watches), name="watched"),
        section("Alarm timeline", _TIMELINE, unlisted, name="timeline") if lanes else Html(),
        section("Alarms", _alarms(record.episodes, findings, zone, end), name="alarms"),
        tag("div", tag("div", name="maps"), charts("Plots", unplotted), css="pair"),
        tag(
            "div",
            section("Models", _models(record), name="models"),
            section("Notes on the data and the config", _notes(record, replay), name="notes"),
            css="pair even",
        ),
        findings.pages(),
    ]
    period = f"{moment(start, zone)} to {moment(end, zone)} {zone}"
    pictures = record.pictures(start, end) | {"alarms": findings.pictures()}
    return Report(parts, pictures, period).of_replay(site.path, data)


def _note_if(needed: bool, text: str) -> Html:
    return tag("p", text, css="note") if needed else Html()


def _figures(record: ReplayLog, replay: Replay, seconds: float) -> Iterator[Sequence[str]]:
    variables = sum(map(len, record.series.models.values()))
    counts = record.episodes.counts
    severities = sorted(counts, key=URGENCY.__getitem__)
    by_severity = ", ".join(f"{counts[each]:,} {each}" for each in severities)
    yield ("Alarms raised", f"{counts.total():,}", by_severity or "none", *severities[:1])
    channels = replay.engine.channels.values()
    heard = sum(bool(channel.window.times) for channel in channels)
    yield ("Record", spell_length(seconds), f"from {heard:,} of {len(channels):,} sensors")
    rejected = sum(count for count, _ in replay.rejected.values())
    yield ("Samples used", f"{replay.engine.samples:,}", f"{rejected:,} rejected")
    estimates = sum(each.total() for each in record.qualities.values())
    yield ("Estimates", f"{estimates:,}", f"of {counted(variables, 'variable')}")


def _sensors(standings: Sequence[Standing], watches: Watches, zone: tzinfo, seconds: float) -> Html:
    def row(each: Standing) -> Sequence[object]:
        name = element("a", {"href": "#trends", "data-sensor": each.sensor}, each.sensor)
        if not each.own:
            others = (f"{lane.kind} {lane.subject}" for lane in each.suspected_by)
            text = f"A suspect of {some(list(others), 3)}"
            text = text if each.suspected_by else _NO_ALARM[watches[each.sensor].coverage]
            return name, "", "", "", "", text
        worst = each.own[0]
        kinds = ", ".join(f"{lane.count:,} {lane.kind.replace('_', ' ')}" for lane in each.own)
        return (
            name,
            badge(worst.severity),
            kinds,
            f"{spell_length(each.seconds)} ({min(each.seconds / (seconds or 1), 1):.1%})",
            moment(min(lane.first for lane in each.own), zone),
            worst.message,
        )

    narrow = [(each, "tight") for each in ("Severity", "Episodes", "In alarm", "First")]
    columns = [("Sensor", "name"), *narrow, ("Last message", "wide")]
    note = f"The worst {MOST_PLOTS:,} of {len(standings):,} sensors are listed."
    rows = [row(each) for each in standings[:MOST_PLOTS]]
    return join([table(columns, rows, _ROWS_IN_VIEW), _note_if(len(standings) > MOST_PLOTS, note)])


def _watched(standings: Sequence[Standing], watches: Watches) -> Html:
    """The least watched come first."""
    names = sorted((s.sensor for s in standings), key=lambda n: watches[n].coverage == "watched")
    rows = [
        (name, watch.coverage, ", ".join(watch.checks), watch.least_faults)
        for name, watch in ((name, watches[name]) for name in names[:MOST_PLOTS])
    ]
    columns = [("Sensor", "name"), ("Coverage", "tight"), ("Checks", "")]
    return table([*columns, ("Smallest fault", "wide")], rows, _ROWS_IN_VIEW)


def _alarms(episodes: Episodes, findings: Findings, zone: tzinfo, end: float) -> Html:
    def row(episode: Episode) -> Sequence[object]:
        body, cleared, address = episode.body, episode.end, findings.address(episode)
        others = other_suspects(body["subject"], body.get("suspects", ()), body.get("location"))
        return (
            badge(body["severity"]),
            moment(episode.start, zone),
            "still active" if cleared is None else moment(cleared, zone),
            spell_length(episode.seconds(end)),
            join([body["kind"].replace("_", " "), "" if body.get("proven") else _STATISTICAL]),
            link(address, body["subject"]) if address else body["subject"],
            join(
                [
                    body["message"],
                    tag("small", f"Suspects: {some(others, _MOST_NAMES)}") if others else "",
                ]
            ),
        )

    if not episodes.listed:
        return tag("p", "No alarm was raised.", css="note")
    narrow = [(each, "tight") for each in ("Severity", "Began", "Cleared", "Lasted", "Kind")]
    columns = [*narrow, ("Subject", "name"), ("Message", "wide")]
    rows = [row(each) for each in sorted(episodes.listed, key=lambda episode: episode.start)]
    unlisted = episodes.counts.total() - len(episodes.listed)
    note = f"The first {LISTED_PER_SEVERITY} of each severity are listed, and {unlisted:,} are not."
    return join([table(columns, rows, _ROWS_IN_VIEW), _note_if(unlisted > 0, note)])


def _models(record: ReplayLog) -> Html:
    rows = [
        (
            name,
            settings.kind,
            f"{len(record.series.models.get(name, ())):,}",
            *(f"{record.qualities[name][each]:,}" for each in ("good", "uncertain", "bad")),
        )
        for name, settings in record.site.config.models.items()
    ]
    numbers = [(each, "number") for each in ("Variables", "Good estimates", "Uncertain", "Bad")]
    if not rows:
        return tag("p", "The config has no model, so nothing was estimated.", css="note")
    return table([("Model", "name"), ("Kind", ""), *numbers], rows)


def _notes(record: ReplayLog, replay: Replay) -> Html:
    notes = [f"{name} failed: {why}" for name, why in replay.failures.items()]
    if unheard := [name for name, c in replay.engine.channels.items() if not c.window.times]:
        notes.append(f"No samples of {some(unheard, _MOST_NAMES)}.")
    for reason, (count, first) in replay.rejected.items():
        notes.append(f"{count:,} rejected as {reason}. The first: {first}")
    notes += record.site.warnings
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"And {len(notes) - _MOST_NOTES:,} more, which streamd check lists."]
    return listed(notes, "Every sample was used.")
