"""An hour's residuals and covariates, from the filter's update of each snapshot in that hour."""

import math
from dataclasses import dataclass

import numpy as np

from streamd.core.plain import Floats, Plain, pack, unpack
from streamd.core.timebase import DAY_SECONDS, Micros
from streamd.estimators.detection import chi_square_limit
from streamd.models.network.filter.hourly import HourlyFilter, steps_in_hour
from streamd.models.network.filter.observer import Faults, Update
from streamd.models.network.filter.priors import SAMPLES, Errors
from streamd.models.network.filter.snapshots import Snapshot
from streamd.models.network.filter.tracker import save_point
from streamd.models.network.leaks.causes import Causes
from streamd.models.network.leaks.spread import MEMORY_HOURS

CONTROL_MARGIN = 0.15
"""A tank is surely past a control's level, or above its floor, by so many metres."""
Record = tuple[float, Floats, Floats, Floats]
"""It has the `hours`, `r`, `weight` and `z` of `Residuals`."""


@dataclass(frozen=True)
class Part:
    """One snapshot of the hour that is open."""

    count: int
    r: Floats
    variance: Floats
    """Each row has this much more than in a whole hour, for the samples that it lacks."""
    z: Floats
    point: Plain
    against: list[int]
    """These links were in positions that their level controls rule out."""

    def save(self) -> Plain:
        return vars(self) | {key: pack(vars(self)[key]) for key in ("r", "variance", "z")}

    @classmethod
    def restore(cls, saved: Plain) -> "Part":
        return cls(**saved | {key: unpack(saved[key]) for key in ("r", "variance", "z")})


def covariate_names(causes: Causes) -> list[str]:
    observer, links = causes.observer, causes.observer.plant.network.links
    waves = [f"{wave}/{k}" for k in (1, 2, 3) for wave in ("sine", "cosine")]
    running = [f"running/{links[k].id}" for k in observer.switches.movable]
    moves = [f"move/{observer.boundaries.ids[k]}" for k in np.flatnonzero(causes.free)]
    return ["demand", "demand squared", *running, *waves, *moves]


class OpenHour:
    def __init__(self, causes: Causes, errors: Errors, prior: Floats, period: Micros) -> None:
        """`prior` is the variance of each row's residual in a usual hour."""
        self._causes, self._errors, self._prior, self._period = causes, errors, prior, period
        self._observer, self._steps = causes.observer, steps_in_hour(causes.observer)
        self._filter = HourlyFilter(causes.observer, causes.noise, causes.free)
        self.parts: list[Part] = []

    def take(self, snapshot: Snapshot, faults: Faults, level: Floats) -> None:
        """`level` is the usual residual of each row."""
        observer, hour = self._observer, snapshot.time // self._period
        # The rest of an earlier hour was never seen.
        self.parts = [each for each in self.parts if each.point["time"] // self._period == hour]
        if (update := self._filter.update(snapshot, faults, level)) is None:
            return
        # No steady state says how an empty tank that is still drawn on shares out its inflow.
        floors = observer.plant.tank_limits[0]
        may_be_empty = (update.prior.heads[: len(floors)] < floors + CONTROL_MARGIN).any()
        if may_be_empty and update.misfit > chi_square_limit(update.used.sum(), 0.01):
            return
        point, whole = update.model.point, self._causes.noise.noise.rows * self._steps
        r = np.where(self._causes.is_watched[observer.instruments.places], update.residual, np.nan)
        extra = np.maximum(point.row_variance - whole / point.count, 0) + self._unfamiliar(update)
        z, against = self._covariates(update), self._against_controls(snapshot, update, faults)
        self.parts.append(Part(snapshot.count, r, extra, z, save_point(point), against))

    def close(self, noise: Floats) -> tuple[Record, Plain, list[int]] | None:
        """Return the hour's record, its main operating point, and the links against controls."""
        parts, self.parts = self.parts, []
        if not parts:
            return None
        shares = np.array([each.count for each in parts]) / self._steps
        seen = shares[:, None] * ~np.isnan([each.r for each in parts])
        total = np.maximum(seen.sum(axis=0), 1e-9)
        r = (seen * np.nan_to_num([each.r for each in parts])).sum(axis=0) / total
        variances = np.nan_to_num([each.variance for each in parts], posinf=0.0)
        extra = (seen**2 * variances).sum(axis=0) / total**2
        weight = seen.any(axis=0) / (1 / total + extra / noise)
        z = shares @ [each.z for each in parts] / shares.sum()
        against = [link for each in parts for link in each.against]
        return (float(shares.sum()), r, weight, z), parts[int(shares.argmax())].point, against

    def _unfamiliar(self, update: Update) -> Floats:
        """Return the variance of what the fit cannot know of this hour, as when a rare pump runs.

        It lasts as long as its cause does, so it counts for several hours' noise.
        """
        model, errors, plant = update.model, self._errors, self._observer.plant
        heads = np.pad(errors.nodes[plant.reservoirs], ((len(plant.tanks), 0), (0, 0)))
        demands = model.demand[:, None] * errors.nodes + errors.outflows
        rows = model.sensitivity.along(demands, heads, errors.theta)
        rows = rows + errors.offsets + model.true[:, None] * errors.gains
        moves = model.M.T * np.sqrt(self._causes.noise.noise.inputs)
        roots = (update.inverse @ update.C0).T @ np.hstack([rows / math.sqrt(SAMPLES), moves])
        return np.asarray(MEMORY_HOURS * np.maximum((roots**2).sum(axis=1) - 4 * self._prior, 0.0))

    def _covariates(self, update: Update) -> Floats:
        model, observer, free = update.model, self._observer, self._causes.free
        demand = update.inputs[: observer.groups] @ observer.members @ model.base
        demand = min(max(float(demand) / self._causes.town_demand, 0.0), 4.0) - 1
        running = model.solution.flow[observer.switches.movable] != 0
        angle = observer.seconds(model.point.time, model.point.count) * math.tau / DAY_SECONDS
        waves = [wave(k * angle) for k in (1, 2, 3) for wave in (math.sin, math.cos)]
        moves = observer.departures(update.inputs, model.expected.hour)[free]
        moves = np.clip(moves / observer.parameters.laws.spread[free], -6, 6)
        return np.hstack([demand, demand**2, running / 2, np.divide(waves, 2), moves / 3])

    def _against_controls(self, snapshot: Snapshot, update: Update, faults: Faults) -> list[int]:
        plant, instruments = self._observer.plant, self._observer.instruments
        gauged = zip(instruments.tanks, instruments.levels.tolist(), strict=True)
        levels = {
            tank: snapshot.values[row] - plant.elevation[tank]
            for tank, row in gauged
            if update.used[row] and row not in faults.biases
        }
        return self._observer.switches.against_controls(snapshot.values, levels, CONTROL_MARGIN)

    def save(self) -> Plain:
        return {"filter": self._filter.save(), "parts": [each.save() for each in self.parts]}

    def restore(self, state: Plain) -> None:
        self._filter.restore(state["filter"])
        self.parts = [Part.restore(each) for each in state["parts"]]
