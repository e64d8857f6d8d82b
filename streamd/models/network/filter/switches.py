"""The position of each pump and valve: as its sensors show it, or else as the file has it."""

import math
from collections.abc import Mapping
from dataclasses import replace

from streamd.core.plain import Floats
from streamd.models.network.filter.conditions import Evidence
from streamd.models.network.filter.controls import LinkControls
from streamd.models.network.filter.instruments import Instruments
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.hydraulics.schedule import Stretch
from streamd.models.network.inp.elements import CLOSED, Position

Positions = dict[int, Position]
_SLOWEST = 0.05
_STILL = 0.05
"""A meter that reads less than this share of a link's usual flow shows it to be at rest."""


class Switches:
    def __init__(self, plant: Plant, instruments: Instruments, usual: Floats) -> None:
        self._plant, self._schedule = plant, plant.schedule
        links = plant.network.links
        self._status, self._setting = instruments.of("status"), instruments.of("speed", "setting")
        meters = instruments.of("flow")
        self.movable = [
            k
            for k in plant.devices
            if k in self._schedule.controls
            or links[k].pattern
            or k in self._status.keys() | self._setting.keys()
            or (k in meters and (links[k].kind == "pump" or links[k].initial == CLOSED))
        ]
        self._meters = {k: (meters[k], _STILL * usual.item(k)) for k in self.movable if k in meters}
        self.initial = {k: links[k].initial for k in plant.devices}
        self._controls = {k: LinkControls(plant, k) for k in self.movable}
        self._followers = sum(each.watches_links for each in self._controls.values())
        self._gauges = [
            ("level" if node in plant.tanks else "pressure", node, k, plant.elevation.item(node))
            for node, k in instruments.at_node.items()
        ]
        """Each has a comparison's subject, the node or link, the gauge, and its datum."""
        read = {"flow": meters, "setting": self._setting, "demand": instruments.of("demand")}
        self._gauges += [(name, *pair, 0.0) for name, each in read.items() for pair in each.items()]

    def shown(self, values: Floats) -> list[bool | None]:
        """Return whether the sensors show each movable link to be open, or None if they do not."""
        readings, shown = values.tolist(), []
        for link in self.movable:
            is_open = None
            if link in self._status and (status := readings[self._status[link]]) == status:
                is_open = status > 0.5
            elif link in self._meters and (flow := readings[self._meters[link][0]]) == flow:
                is_open = abs(flow) > self._meters[link][1]
            shown.append(is_open)
        return shown

    def resolve(
        self,
        values: Floats,
        seconds: float,
        levels: Mapping[int, float],
        earlier: Positions,
        since: float | None = None,
    ) -> tuple[Positions, list[tuple[int, Position]]]:
        """Return the likeliest positions, and every other that is not ruled out.

        A sensor rules positions out, and so does the file under `controls: strict`. `since` is the
        time of `earlier`, if any step came before. Both times are on the file's clock.
        """
        shown = dict(zip(self.movable, self.shown(values), strict=True))
        evidence = Evidence(self._readings(values, shown), levels, earlier)
        if self._followers:
            # A rule sees another link's position only once that has changed, so the rules are
            # first left to settle just before this moment.
            before = seconds - 1 if seconds else seconds
            since = None if since is None else min(since, before)
            for _ in range(self._followers + 1):
                settled = self._advance(before, evidence, since)[0]
                is_steady, since = settled == evidence.positions, before
                evidence = replace(evidence, positions=settled)
                if is_steady:
                    break
        return self._advance(seconds, evidence, since)

    def _readings(
        self, values: Floats, shown: Mapping[int, bool | None]
    ) -> dict[tuple[str, int], float]:
        readings = {("open", k): float(each) for k, each in shown.items() if each is not None}
        for subject, index, gauge, datum in self._gauges:
            if not math.isnan(value := values.item(gauge)):
                readings[subject, index] = abs(value) if subject == "flow" else value - datum
        return readings

    def _advance(
        self, seconds: float, evidence: Evidence, since: float | None
    ) -> tuple[Positions, list[tuple[int, Position]]]:
        positions, others = dict(evidence.positions), []
        for link, controls in self._controls.items():
            if evidence.readings.get(("open", link)) == 0:
                positions[link] = CLOSED
                continue
            earlier = evidence.positions[link]
            possible = [controls.likeliest(seconds, evidence, earlier, since), earlier]
            possible += self._schedule.possible(link, Stretch(seconds, seconds))
            element = self._plant.network.links[link]
            if link in self._status or link in self._meters:
                possible += [element.working, CLOSED]
            kept = []
            if self._plant.is_strict and link not in self._plant.tolerances.operated:
                allowed = controls.allowed(seconds, evidence, possible)
                kept = self._as_read(link, [p for p in possible if p in allowed], evidence)
            # A sensor is believed even where the file rules out what it shows.
            kept = kept or self._as_read(link, possible, evidence) or [element.working]
            positions[link], *rest = dict.fromkeys(kept)
            others += [(link, each) for each in rest]
        return positions, others

    def _as_read(self, link: int, possible: list[Position], evidence: Evidence) -> list[Position]:
        """Keep the positions that the link's own sensors allow, at the setting that they read."""
        is_open = evidence.readings.get(("open", link))
        if (setting := evidence.readings.get(("setting", link))) is not None:
            if self._plant.network.links[link].kind == "pump":
                is_open, setting = setting > _SLOWEST, min(setting, 2.0)
            given = CLOSED if is_open == 0 else Position("set", setting)
            possible = [each if each == CLOSED else given for each in possible] + [given]
        return [each for each in possible if is_open is None or (each != CLOSED) == is_open]

    def against_controls(
        self, values: Floats, levels: Mapping[int, float], margin: float
    ) -> list[int]:
        """Return the links whose sensors show a position that a level control rules out."""
        found = []
        for link, is_open in zip(self.movable, self.shown(values), strict=True):
            for control in self._schedule.binding_levels(link) if is_open is not None else ():
                past = levels.get(control.node, control.value) - control.value
                past = -past if control.trigger == "below" else past
                if past > margin and is_open == (control.position == CLOSED):
                    found.append(link)
        return found
