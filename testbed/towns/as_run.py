"""A town as it is run: valves and sources move, the file has mistakes, and loggers drop out.

A pressure-reducing valve is up to 1 m from its setting, droops and wanders, and two in three also
move by 1 to 3 m at night or with demand. Reservoirs wander, and pumps are worn by up to 5%. Two
narrow pipes are shut, a tenth of the demand more leaks from all pipes, and two unmetered works draw
in shifts. Gauges have a further offset of up to 0.8 m, false zeros and outages of days.
"""

import numpy as np
from epanet import toolkit as en

from testbed.towns.simulate import DAY, Town


class Wander:
    """Noise with a memory of `days`, for each of `count` things."""

    def __init__(self, rng, count, sigma, days):
        self.rng, self.sigma, self.seconds, self.time = rng, sigma, days * DAY, 0
        self.value = rng.normal(0, sigma, count)

    def at(self, t):
        kept, self.time = np.exp((self.time - t) / self.seconds), t
        self.value = kept * self.value + self.rng.normal(
            0, self.sigma * np.sqrt(1 - kept**2), len(self.value)
        )
        return self.value


class TownAsRun(Town):
    def __init__(self, inp, rng):
        super().__init__(inp, rng)
        p, self.rng = self.p, rng
        links, nodes = range(1, len(self.links) + 1), range(1, len(self.nodes) + 1)
        self.mean = self.base @ np.array([pattern.mean() for pattern in self.patterns])
        self.elevation = np.array([en.getnodevalue(p, j, en.ELEVATION) for j in nodes])[
            : self.junctions
        ]
        self.pressure = self.first_pressure = None

        self.valves = [i for i in links if en.getlinktype(p, i) == en.PRV]
        self.settings = np.array(
            [en.getlinkvalue(p, i, en.INITSETTING) for i in self.valves]
        ) + rng.uniform(-1, 1, len(self.valves))
        self.laws = np.resize(rng.permutation(["fixed", "night", "demand"]), len(self.valves))
        self.depths, self.valve_wander = (
            rng.uniform(1, 3, len(self.valves)),
            Wander(rng, len(self.valves), 0.1, 1),
        )

        self.sources = [j for j in nodes if en.getnodetype(p, j) == en.RESERVOIR]
        self.heads = np.array(
            [en.getnodevalue(p, j, en.ELEVATION) for j in self.sources]
        ) + rng.uniform(-0.5, 0.5, len(self.sources))
        self.source_wander = Wander(rng, len(self.sources), 0.3, 3)

        self._wear_pumps([i for i in links if en.getlinktype(p, i) == en.PUMP])
        pipes = [i for i in links if en.getlinktype(p, i) == en.PIPE]
        self.shut = self._shut_two(pipes)
        self.background = np.zeros(len(self.nodes))
        for i in pipes:
            self.background[[j - 1 for j in en.getlinknodes(p, i)]] += en.getlinkvalue(
                p, i, en.LENGTH
            )
        self.background = self.background[: self.junctions] * (self.mean > 0)
        self.background *= 0.1 * self.mean.sum() / self.background.sum()

        places = np.array([en.getcoord(p, j + 1) for j in range(self.junctions)])
        centres = places[rng.choice(self.junctions, 4, replace=False)]
        self.quarter = np.linalg.norm(places[:, None] - centres, axis=2).argmin(axis=1)
        self.quarter_wander = Wander(rng, 4, 0.02, 5)
        self.works = rng.choice(np.flatnonzero(self.mean > 0), 2, replace=False)
        self.day, self.shifts = -1, None

    def _wear_pumps(self, pumps):
        p = self.p
        for curve in {en.getheadcurveindex(p, i) for i in pumps} - {0}:
            wear = self.rng.uniform(0.95, 1)
            for k in range(1, en.getcurvelen(p, curve) + 1):
                flow, head = en.getcurvevalue(p, curve, k)
                en.setcurvevalue(p, curve, k, flow, head * wear)

    def _shut_two(self, pipes):
        """Two narrow pipes on loops are shut, and nobody knows."""
        p, shut = self.p, []
        ends = {i: en.getlinknodes(p, i) for i in pipes if en.getlinkvalue(p, i, en.INITSTATUS)}
        narrow = np.median([en.getlinkvalue(p, i, en.DIAMETER) for i in ends])
        for i in self.rng.permutation(
            [i for i in ends if en.getlinkvalue(p, i, en.DIAMETER) <= narrow]
        ).tolist():
            reached, rest = (
                {ends[i][0]},
                [pair for k, pair in ends.items() if k != i and k not in shut],
            )
            for _ in range(15):
                reached |= {j for pair in rest if not reached.isdisjoint(pair) for j in pair}
            if ends[i][1] in reached and len(shut) < 2:
                en.setlinkvalue(p, i, en.INITSTATUS, 0)
                shut.append(i)
            if len(shut) == 2:
                break
        return shut

    def operate(self, t, used, leaking):
        p, hour = self.p, t % DAY / 3600
        if t:  # Leaks follow the pressure of the step before.
            heads = np.array([en.getnodevalue(p, j + 1, en.HEAD) for j in range(self.junctions)])
            self.pressure = np.maximum(heads - self.elevation, 1)
            self.first_pressure = (
                self.pressure if self.first_pressure is None else self.first_pressure
            )
        ratio = self.pressure / self.first_pressure if t else 1.0

        used = used * (1 + self.quarter_wander.at(t)[self.quarter])
        if t // DAY != self.day:  # Two unmetered works draw in shifts, on five days in seven.
            self.day = t // DAY
            self.shifts = self.rng.uniform((6, 14, 0.5), (9, 18, 1.5), (2, 3)) * [
                1,
                1,
                self.day % 7 < 5,
            ]
        first, last, size = self.shifts.T
        used[self.works] += 0.015 * self.mean.sum() * size * ((first <= hour) & (hour < last))

        busy = used.sum() / self.mean.sum()
        moved = np.select(
            [self.laws == "night", self.laws == "demand"],
            [-float(hour >= 23 or hour < 5), busy - 1],
        )
        for i, setting in zip(
            self.valves,
            self.settings + self.depths * moved - 0.3 * busy + self.valve_wander.at(t),
            strict=True,
        ):
            en.setlinkvalue(p, i, en.SETTING, setting)
        for j, head in zip(
            self.sources, self.heads + self.source_wander.at(t) - 0.2 * busy, strict=True
        ):
            en.setnodevalue(p, j, en.ELEVATION, head)
        return used + leaking * ratio**0.5 + self.background * ratio**1.1

    def log(self, readings, sensors, step):
        rng, count = self.rng, len(readings)
        for column, sensor in zip(readings.T, sensors, strict=True):
            if sensor["kind"] == "flow":
                column *= rng.uniform(0.98, 1.02)
            if sensor["kind"] in ("pressure", "head"):
                column += rng.uniform(-0.8, 0.8)
                column[rng.random(count) < 2e-4] = 0
                for first in np.flatnonzero(rng.random(count) < step / (120 * DAY)):
                    column[first : first + int(rng.uniform(1, 7) * DAY / step)] = np.nan
            column[rng.random(count) < 0.01] = np.nan
        return readings
