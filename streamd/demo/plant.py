"""The demo town as it really is: EPANET, with all that the model is unsure of drawn at random.

Its pipes and demands differ from the file, and each gauge has a steady offset. Every two
days a pressure gauge drifts and is recalibrated, a small leak opens, and at last a main bursts.
"""

import warnings
from collections.abc import Generator, Mapping
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from epanet import toolkit as en

from streamd.core.intervals import ErrorBound
from streamd.core.timebase import SECOND, Micros
from streamd.models.network.inp.project import open_project, prepare
from streamd.models.network.settings import NetworkSettings
from streamd.site import load_site

CONFIG = Path(__file__).with_name("town.yaml")
FITTED = CONFIG.with_name("town.fit.json")
SCRIPT_STEPS = 48
DRIFTING_GAUGE, DRIFT_STEPS, DRIFT_PER_STEP = "market", range(3, 8), 1.0
LEAK_JUNCTION, LEAK_STEPS = "J4", range(13, 32)
BURST_JUNCTION, BURST_STEPS = "J7", range(19, 27)
_EMITTERS = {LEAK_JUNCTION: (LEAK_STEPS, 0.3), BURST_JUNCTION: (BURST_STEPS, 2.0)}
"""Litres a second at one metre of pressure. The town's pressure makes that seven times more."""
_OFFSET, _NOISE = 0.65, 0.3
"""Shares of a sensor's error, which leave room for rounding and for an error in per cent."""
_WANDER = 0.15
"""The share of its range by which a zone's demand changes from hour to hour."""
_EVENTS = {
    DRIFT_STEPS.start: f"The pressure gauge '{DRIFTING_GAUGE}' starts to drift upward.",
    DRIFT_STEPS.stop: f"The gauge '{DRIFTING_GAUGE}' is recalibrated.",
    LEAK_STEPS.start: f"A small leak opens at junction {LEAK_JUNCTION}.",
    LEAK_STEPS.stop: f"The leak at {LEAK_JUNCTION} is repaired.",
    BURST_STEPS.start: f"A main bursts at junction {BURST_JUNCTION}.",
    BURST_STEPS.stop: f"The main at {BURST_JUNCTION} is repaired.",
}


@dataclass(frozen=True)
class Snapshot:
    time: Micros
    readings: dict[str, float]
    truth: dict[str, float]
    """The true value of each variable, in the model's units."""
    events: tuple[str, ...]
    """What the script has just done, in words."""
    is_faulty: bool


def simulate(
    start: Micros, seed: int = 0, *, scripted: bool = True
) -> Generator[Snapshot, None, None]:
    """Yield the town at every step of its model, for ever. `start` is a whole hour.

    The seed sets the demands and the noise. The pipes and the offsets are always the same.
    """
    config = load_site(CONFIG).config
    (settings,) = config.models.values()
    assert isinstance(settings, NetworkSettings)
    rng, fixed = np.random.default_rng([1, seed]), np.random.default_rng(0)
    offsets = {sensor: _OFFSET * fixed.uniform(-1, 1) for sensor in config.sensors}
    source = prepare(settings.inp.read_bytes(), settings.inp.name)
    with open_project(source, settings.inp.name) as project:
        town = _Town(project, settings, rng, fixed)
        for step in count():
            scene = step % SCRIPT_STEPS if scripted else 0
            truth = town.solve(scene)
            readings = {
                sensor: _read(truth[variable], config.sensors[sensor].error, offsets[sensor], rng)
                for variable, sensors in settings.measure.items()
                for sensor in sensors
            }
            if scene in DRIFT_STEPS:
                drift = DRIFT_PER_STEP * (scene - DRIFT_STEPS.start + 1)
                readings[DRIFTING_GAUGE] = round(readings[DRIFTING_GAUGE] + drift, 3)
            events = (_EVENTS[scene],) if scene in _EVENTS else ()
            is_faulty = any(scene in each for each in (DRIFT_STEPS, LEAK_STEPS, BURST_STEPS))
            yield Snapshot(start + step * town.step * SECOND, readings, truth, events, is_faulty)
            town.advance()


def _read(truth: float, error: ErrorBound | None, offset: float, rng: np.random.Generator) -> float:
    share = offset + _NOISE * rng.uniform(-1, 1)
    return round(truth + (share * error.half_width(truth) if error else 0.0), 3)


class _Town:
    def __init__(
        self,
        project: Any,
        settings: NetworkSettings,
        rng: np.random.Generator,
        fixed: np.random.Generator,
    ) -> None:
        self._project, self._rng = project, rng
        self._zones = settings.uncertainty.zones.values()
        self.step, self._seconds = int(settings.step), 0
        self._nodes = self._ids(en.NODECOUNT, en.getnodeid)
        self._links = self._ids(en.LINKCOUNT, en.getlinkid)
        self._bases = {
            name: en.getbasedemand(project, self._nodes[name], 1)
            for zone in self._zones
            for name in zone.junctions
        }
        self._habits = [_OFFSET * fixed.uniform(-1, 1) for _ in self._zones]
        for link in self._links.values():
            if en.getlinktype(project, link) == en.PIPE:
                # Friction is in proportion to length.
                length = en.getlinkvalue(project, link, en.LENGTH)
                multiple = fixed.uniform(*settings.uncertainty.resistance)
                en.setlinkvalue(project, link, en.LENGTH, length * multiple)
        en.settimeparam(project, en.REPORTSTEP, self.step)
        en.openH(project)
        en.initH(project, 0)

    def _ids(self, kind: int, name_of: Any) -> Mapping[str, int]:
        numbers = range(1, en.getcount(self._project, kind) + 1)
        return {name_of(self._project, number): number for number in numbers}

    def solve(self, scene: int) -> dict[str, float]:
        """Draw the demands of the coming step, and return the state at its start."""
        project, rng = self._project, self._rng
        for zone, habit in zip(self._zones, self._habits, strict=True):
            shared = 1 + (zone.multiplier[1] - 1) * (habit + _WANDER * rng.uniform(-1, 1))
            own = zone.demand.relative if zone.demand else 0
            for name in zone.junctions:
                base = self._bases[name] * shared * (1 + own * rng.uniform(-1, 1))
                en.setbasedemand(project, self._nodes[name], 1, base)
        for junction, (steps, size) in _EMITTERS.items():
            en.setnodevalue(
                project, self._nodes[junction], en.EMITTER, size if scene in steps else 0
            )
        self._run()
        truth = {}
        for name, node in self._nodes.items():
            truth[f"head/{name}"] = en.getnodevalue(project, node, en.HEAD)
            truth[f"pressure/{name}"] = en.getnodevalue(project, node, en.PRESSURE)
            if en.getnodetype(project, node) == en.TANK:
                truth[f"level/{name}"] = truth[f"pressure/{name}"]
        for name, link in self._links.items():
            truth[f"flow/{name}"] = en.getlinkvalue(project, link, en.FLOW)
            truth[f"status/{name}"] = en.getlinkvalue(project, link, en.STATUS)
        return truth

    def advance(self) -> None:
        """Run on to the next step, through whatever switches on the way."""
        end = self._seconds + self.step
        en.settimeparam(self._project, en.DURATION, end + self.step)
        self._seconds += en.nextH(self._project)
        while self._seconds < end:
            self._run()
            self._seconds += en.nextH(self._project)

    def _run(self) -> None:
        with warnings.catch_warnings(action="ignore"):
            en.runH(self._project)
