"""Whether a new fit of a network does better than the one in use, on the days that it held out."""

from pathlib import Path

import numpy as np

from streamd.estimators.robust import winsorised_rms
from streamd.fitting.network import FittedNetwork
from streamd.fitting.request import FitRequest
from streamd.models.network.assembly import assemble
from streamd.models.network.calibration.file import read_calibration
from streamd.models.network.calibration.gauss_newton import Calibrator, Sweep
from streamd.models.network.calibration.zones import SPIKE
from streamd.models.network.filter.observer import Observer


def misfit_ratio(request: FitRequest, new: FittedNetwork, in_use: Path | None) -> float:
    """Return the geometric mean, over the gauges, of the new residual as a share of the old.

    With no fit in use, the old one is that of the file as it is.
    """
    old = _sweep(request, new, in_use) if in_use else new.result.before
    after, before = (winsorised_rms(each.residuals, SPIKE) for each in (new.result.after, old))
    finest = new.observer.instruments.finest
    logs = np.log(np.maximum(after, finest) / np.maximum(before, finest))
    return float(np.exp(np.nanmean(logs))) if np.isfinite(logs).any() else 1.0


def _sweep(request: FitRequest, new: FittedNetwork, path: Path) -> Sweep:
    compiler = assemble(new.settings.model_copy(update={"estimate": ()}), request.context)
    observer = Observer(compiler.plant, new.observer.step)
    calibrator = Calibrator(observer, new.history, lambda: None)
    calibration = read_calibration(path, observer, compiler.leaks, request.context).calibration
    monitor = calibration.monitor(observer, compiler.leaks)
    standing = monitor.causes.faults(monitor.tracker.amounts())
    calibrator.noise, calibrator.events = calibration.hourly_noise, lambda _: standing
    return calibrator.sweep(new.result.after.snapshots)
