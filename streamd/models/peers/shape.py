"""Each sensor's own daily and weekly shape, by additive Holt-Winters smoothing with two seasons.

    y(t) = level + day[time of day] + week[hour of week] + r(t)

Each term moves by its gain times r.
Reference: Taylor (2003), double seasonal exponential smoothing.
"""

from datetime import tzinfo

import numpy as np

from streamd.core.plain import Floats, Indices
from streamd.core.timebase import (
    DAY_SECONDS,
    HOUR_SECONDS,
    SECOND,
    WEEK_SECONDS,
    Micros,
    to_datetime,
)
from streamd.models.peers.gaussian import BLOCK, PerSensor

_DAYS_REMEMBERED = 10
_WEEKS_REMEMBERED = 8
_LEVEL_DAYS = 7


def local_clock(time: Micros, zone: tzinfo) -> float:
    offset = to_datetime(time).astimezone(zone).utcoffset()
    return time / SECOND + (offset.total_seconds() if offset else 0.0)


class Shape(PerSensor):
    KEYS = "day week level day_visits week_visits"
    VECTORS = "day week level"

    def __init__(self, size: int, step: float) -> None:
        days, weeks = (
            max(int(period / max(step, finest)), 1)
            for period, finest in ((DAY_SECONDS, HOUR_SECONDS / 4), (WEEK_SECONDS, HOUR_SECONDS))
        )
        self.day, self.week = np.zeros((days, size)), np.zeros((weeks, size))
        self.level = np.zeros(size)
        self.day_visits, self.week_visits = np.zeros(days), np.zeros(weeks)
        self._per_day = max(DAY_SECONDS / step / days, 1)
        self._per_week = max(WEEK_SECONDS / step / weeks, 1)
        self._level_gain = min(BLOCK * step / (_LEVEL_DAYS * DAY_SECONDS), 0.3)

    def _slots(self, clocks: Floats) -> tuple[Indices, Indices]:
        """`clocks` are local times, in seconds."""
        day, week = clocks % DAY_SECONDS * len(self.day), clocks % WEEK_SECONDS * len(self.week)
        return (day // DAY_SECONDS).astype(np.int64), (week // WEEK_SECONDS).astype(np.int64)

    def at(self, clocks: Floats) -> Floats:
        day, week = self._slots(clocks)
        return np.asarray(self.day[day] + self.week[week])

    def now(self, clock: float) -> Floats:
        """Return one row of `at`, several times faster."""
        day, week = clock % DAY_SECONDS * len(self.day), clock % WEEK_SECONDS * len(self.week)
        row: Floats = self.day[int(day // DAY_SECONDS)] + self.week[int(week // WEEK_SECONDS)]
        return row

    def learn(self, clocks: Floats, deviations: Floats, blocks: int) -> None:
        """Take a row of readings less their shape for each clock. `blocks` counts these calls."""
        day, week = self._slots(clocks)
        self.level += (deviations.mean(axis=0) - self.level) * max(1 / blocks, self._level_gain)
        r = deviations - self.level
        np.add.at(self.day_visits, day, 1)
        np.add.at(self.week_visits, week, 1)
        days = np.minimum(self.day_visits[day], _DAYS_REMEMBERED * self._per_day)
        weeks = np.minimum(
            self.week_visits[week] + 2 * self._per_week, _WEEKS_REMEMBERED * self._per_week
        )
        daily, weekly = 1 / days, np.maximum(1 - self._per_day / days, 0) / weeks
        # Each shape keeps a mean of zero, so that it cannot take up a sensor's offset.
        for table, slots, gains in ((self.day, day, daily), (self.week, week, weekly)):
            np.add.at(table, slots, gains[:, None] * r)
            table -= gains @ r / len(table)
