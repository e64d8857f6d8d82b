"""What a replay says when it ends."""

from collections import Counter
from collections.abc import Iterator

from streamd.core.errors import some
from streamd.core.timebase import SECOND, from_seconds, rfc3339
from streamd.engine.replay import Replay
from streamd.web.relations import OF_SENSORS, URGENCY
from streamd.web.report.episodes import Episodes, spell_length
from streamd.web.report.ranking import ranked

_MOST_LISTED = 8


def summary(replay: Replay, episodes: Episodes) -> Iterator[str]:
    channels, end = replay.engine.channels, replay.last / SECOND
    if unheard := [name for name, channel in channels.items() if not channel.window.times]:
        yield f"warning: no samples of {some(unheard, 10)}"
    yield (
        f"Replayed {replay.engine.samples:,} samples of {len(channels) - len(unheard):,} sensors, "
        f"from {rfc3339(replay.first)} to {rfc3339(replay.last)}."
    )
    lanes, kinds = episodes.raised(), Counter[str]()
    for lane in lanes:
        kinds[lane.kind] += lane.count
    if not kinds:
        yield "No alarm was raised."
        yield from replay.site.watches.gaps(channels)
        return
    counts = ", ".join(f"{count:,} {kind}" for kind, count in kinds.most_common())
    active = sum(lane.current is not None for lane in lanes)
    yield f"Alarms raised: {counts}. Still active at the end: {active:,}."
    of_plant = [lane for lane in lanes if lane.kind not in OF_SENSORS]
    lines = [
        f"{lane.kind} {lane.subject}, first at {rfc3339(from_seconds(lane.first))}: {lane.message}"
        for lane in sorted(of_plant, key=lambda lane: URGENCY[lane.severity])
    ]
    yield from _listed("The plant:", lines)
    lines = [
        f"{each.sensor}: {', '.join(f'{lane.count:,} {lane.kind}' for lane in each.own)}; "
        f"in alarm for {spell_length(each.seconds)}"
        for each in ranked(channels, episodes, end)
        if each.own
    ]
    yield from _listed("Sensors, worst first:", lines)


def _listed(heading: str, lines: list[str]) -> Iterator[str]:
    if lines:
        yield heading
        yield from (f"  {line}" for line in lines[:_MOST_LISTED])
    if len(lines) > _MOST_LISTED:
        yield f"  and {len(lines) - _MOST_LISTED:,} more, which --report and --alarms list"
