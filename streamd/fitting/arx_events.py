"""From data files to events: stretches of steps that each have both sensors."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from streamd.core.errors import DataError
from streamd.core.timebase import from_seconds
from streamd.fitting.request import FitRequest, rejections
from streamd.ingest.samples import Input, Rejection, Sample
from streamd.models.arx.fit import Event
from streamd.models.arx.pair import Pair
from streamd.models.arx.settings import ArxSettings
from streamd.models.base import Frame

_LONGEST_GAP = 500
"""After this many steps with no sample at all, another event begins."""


@dataclass
class Events:
    events: list[Event] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def read_events(request: FitRequest, settings: ArxSettings, pair: Pair) -> Events:
    """Read one event from each file. Files that each hold just one sensor are merged by time."""
    found, recording = Events(), request.recording
    halves: list[Path] = []
    for path in recording.paths:
        inputs = list(recording.only([path]).inputs(request.config))
        held = _held(inputs, pair)
        if not held:
            raise DataError(f"{path}: {_why_absent(inputs, pair, held)}")
        if len(held) == 1:
            halves.append(path)
        else:
            _add(found, str(path), inputs, request, settings, pair)
    if halves:
        source = " + ".join(map(str, halves))
        inputs = list(recording.only(halves).inputs(request.config))
        if len(held := _held(inputs, pair)) == 1:
            raise DataError(f"{source}: {_why_absent(inputs, pair, held)}")
        _add(found, source, inputs, request, settings, pair)
    return found


def _held(inputs: list[Input], pair: Pair) -> set[str]:
    return {item.sensor for item in inputs if isinstance(item, Sample)} & set(pair.names)


def _why_absent(inputs: list[Input], pair: Pair, held: set[str]) -> str:
    absent = [name for name in pair.names if name not in held]
    causes = [i.detail for i in inputs if isinstance(i, Rejection) and i.sensor in (*absent, None)]
    names = " or ".join(f"'{name}'" for name in absent)
    return f"no sample of {names}" + (f" ({causes[0]})" if causes else "")


def _add(
    found: Events,
    source: str,
    inputs: list[Input],
    request: FitRequest,
    settings: ArxSettings,
    pair: Pair,
) -> None:
    if rejected := rejections(inputs, pair.names):
        found.warnings.append(f"{len(rejected)} not used in {source}; first: {rejected[0]}")
    frames = list(request.frames(pair.names, inputs))
    events = [
        Event(source, [frame.time for frame in run], pair.record(run))
        for run in _runs(frames, settings, pair)
    ]
    if not events:
        x, y = pair.names
        raise DataError(
            f"{source}: too short: '{x}' and '{y}' are never recorded over the same steps"
        )
    outside = sum(_outside_range(frame, pair) for frame in frames)
    if outside:
        found.warnings.append(f"{outside} readings in {source} are out of range, and were left out")
    found.events += events


def _outside_range(frame: Frame, pair: Pair) -> int:
    return len(frame.readings) - int(np.count_nonzero(~np.isnan(pair.read(frame)[0])))


def _runs(frames: list[Frame], settings: ArxSettings, pair: Pair) -> Iterator[list[Frame]]:
    """Split at long gaps, and cut off the ends that have only one of the sensors."""
    step = from_seconds(settings.step)
    heard = [index for index, frame in enumerate(frames) if frame.readings]
    cuts = [
        after
        for before, after in pairwise(heard)
        if after - before > _LONGEST_GAP
        or frames[after].time - frames[before].time != (after - before) * step
    ]
    for first, end in pairwise([0, *cuts, len(frames)]):
        run = frames[first:end]
        x, y = ([i for i, each in enumerate(run) if name in each.readings] for name in pair.names)
        if x and y:
            lag = settings.delay + 1
            kept = run[max(x[0], y[0] - settings.structure.reach) : min(x[-1] + lag, y[-1]) + 1]
            if len(kept) > 1:
                yield kept
