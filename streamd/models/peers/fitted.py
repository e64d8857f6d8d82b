"""Learning from a record, by running the model through it, and the file that keeps the result."""

import copy
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from streamd.core.plain import Plain
from streamd.core.timebase import describe_duration
from streamd.models.base import ModelContext
from streamd.models.fitted import FittedFile, fitted_text, read_fitted, refusal
from streamd.models.peers.monitor import Monitor
from streamd.models.peers.settings import PeersSettings

_VERSION = 1


def as_fitted(
    monitor: Monitor,
    columns: Sequence[int],
    names: Sequence[str],
    settings: PeersSettings,
    context: ModelContext,
) -> str:
    """Return the file for some of a monitor's sensors. Offsets that still stand count as normal."""
    part = copy.deepcopy(monitor)
    part.accept_all()
    part.select(np.array(columns, np.int64))
    content = {
        "step": settings.step,
        "timezone": str(context.timezone),
        "sensors": {name: context.sensor(name).unit for name in names},
        "state": part.save(),
    }
    return fitted_text("peers", _VERSION, content)


def load(
    path: Path, settings: PeersSettings, context: ModelContext
) -> tuple[FittedFile, dict[str, Plain], Monitor]:
    """Return a fitted file, its sensors with their units, and its monitor."""
    file = read_fitted(path, "peers", _VERSION)
    try:
        step, zone = float(file.content["step"]), file.content["timezone"]
        units = dict(file.content["sensors"].items())
        if step != settings.step:
            raise refusal(path, f"was fitted at a step of {describe_duration(step)}; fit it again")
        if zone != str(context.timezone):
            raise refusal(path, f"has its daily shapes in the time zone {zone}; fit it again")
        monitor = Monitor(len(units), settings)
        shapes = [array.shape for array in monitor.arrays()]
        monitor.restore(file.content["state"])
        if shapes != [array.shape for array in monitor.arrays()] or monitor.incidents:
            raise ValueError("its arrays do not match its sensors")
        if not all(np.isfinite(array).all() for array in monitor.arrays()):
            raise ValueError("it holds numbers that are not finite")
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise refusal(path, f"is damaged ({error}); fit it again") from None
    return file, units, monitor
