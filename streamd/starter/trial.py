"""Trying a network model on some steps of the data, to find bounds that the data can live with."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

from streamd.config.settings import Config
from streamd.engine.frames import frames_of
from streamd.ingest.data import read_data
from streamd.models.base import Frame, Model, ModelContext
from streamd.models.network.elements import Network
from streamd.models.network.settings import NetworkSettings
from streamd.starter.network import Rung
from streamd.timebase import Micros, from_seconds

LADDER = (
    Rung(),
    Rung(25, 15, 3, 0.05),
    Rung(50, 20, 5, 0.1),
    Rung(100, 30, 7, 0.2),
    Rung(200, 40, 10, 0.3),
    Rung(400, 50, 15, 0.5),
)
_STEPS = 100
_ONLY_A_TEST = {"estimate": [], "window": 0, "effort": "fast", "diagnose": False}


def choose_rung(
    config: Config, model: dict[str, Any], network: Network, paths: Sequence[Path], span: Micros
) -> tuple[Rung, str]:
    """Return the uncertainty to propose, and a sentence on how it was found."""
    context = ModelContext("network", config.sensors, config.timezone)

    def settings(rung: Rung) -> NetworkSettings:
        return NetworkSettings(**model | _ONLY_A_TEST | {"uncertainty": rung.settings(network)})

    first = settings(LADDER[0])
    frames = frames_of(config, first, first.build(context).sensors, read_data(config, paths))
    stride = max(span // from_seconds(first.step) // _STEPS, 1)
    # An odd stride does not keep landing on the same hour of the day.
    stride += stride > 1 and stride % 2 == 0
    pairs = [pair for count, pair in enumerate(pairwise(frames)) if count % stride == 0]
    if not pairs:
        return LADDER[0], "EDIT: the data is too short to try these on."
    tried = f"{len(pairs)} steps spread over the data"
    for place, rung in enumerate(LADDER):
        built = settings(rung).build(context)
        failing = next((i for i, pair in enumerate(pairs) if not _fits(built, pair)), None)
        if failing is None and place == 0:
            return rung, f"These usual values are a proposal: {tried} fit them."
        if failing is None:
            return LADDER[min(place + 1, len(LADDER) - 1)], (
                f"This is a proposal: {tried} did not fit the file with demands within "
                f"{LADDER[place - 1].demand:g}% and did within {rung.demand:g}%. "
                "A better calibrated file allows narrower bounds, and shows smaller faults."
            )
        pairs = pairs[failing:] + pairs[:failing]
    return LADDER[-1], (
        f"EDIT: some of {tried} contradict even these wide bounds, so expect alarms. Check each "
        "sensor's unit and its place under measure, and that the data is free of faults."
    )


def _fits(model: Model, frames: tuple[Frame, Frame]) -> bool:
    fresh = model.save()
    fits = all(model.step(frame).quality != "bad" for frame in frames)
    model.restore(fresh)
    return fits
