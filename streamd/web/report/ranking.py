"""The sensors of a replay, worst first."""

from collections.abc import Iterable
from dataclasses import dataclass

from streamd.web.relations import OF_SENSORS, URGENCY, Concerns
from streamd.web.report.episodes import Episodes, Lane


@dataclass(frozen=True)
class Standing:
    """The alarms on one sensor, and those that list it among their suspects."""

    sensor: str
    own: list[Lane]
    suspected_by: list[Lane]
    seconds: float
    """Some alarm of its own stood for this long."""

    @property
    def episodes(self) -> int:
        return sum(lane.count for lane in self.own)

    def rank(self) -> tuple[int, int, float]:
        """A wrong reading comes before a missing one, and both before a mere suspicion."""
        wrong = [lane for lane in self.own if lane.kind not in ("stale", "rejected")]
        tiers = (wrong, self.own, self.suspected_by)
        tier = next((k for k, lanes in enumerate(tiers) if lanes), len(tiers))
        gravest = min((URGENCY[lane.severity] for lane in self.own), default=len(URGENCY))
        return tier, gravest, -self.seconds


def ranked(sensors: Iterable[str], episodes: Episodes, end: float) -> list[Standing]:
    concerns, standings = Concerns(episodes.raised()), []
    for sensor in sensors:
        lanes = sorted(concerns.by_sensor.get(sensor, ()), key=lambda lane: URGENCY[lane.severity])
        own = [lane for lane in lanes if lane.kind in OF_SENSORS]
        others = [lane for lane in lanes if lane.kind not in OF_SENSORS]
        standings.append(Standing(sensor, own, others, episodes.seconds_in_alarm(sensor, end)))
    return sorted(standings, key=Standing.rank)
