"""What a fit has learnt, and the fitted file that holds it."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from pathlib import Path

import numpy as np

from streamd.core.errors import some
from streamd.core.plain import Floats, Plain
from streamd.core.text import rounded
from streamd.core.timebase import Micros
from streamd.models.fitted import fitted_text, read_fitted, refusal
from streamd.models.network.filter.hourly import HourlyNoise, steps_in_hour
from streamd.models.network.filter.observer import WEEK_HOURS, Noise, Observer, Parameters
from streamd.models.network.filter.priors import SAMPLES, Errors
from streamd.models.network.inp.elements import Link, Node
from streamd.models.network.leaks.causes import Causes
from streamd.models.network.leaks.monitor import Monitor

_KIND, _VERSION = "network", 1
_AGAIN = "run streamd fit again"


@dataclass(frozen=True)
class Calibration:
    parameters: Parameters
    errors: Errors
    hourly_noise: HourlyNoise
    step_noise: Noise
    usual: Floats
    """The usual size of each row's readings."""
    followed: tuple[int, ...]
    """The links that kept to their level controls."""
    end: Micros
    """Of the history."""
    tolerance: float = 1.0
    """How much more than its noise the history strayed at times, as a variance."""
    start: Plain = None
    """The monitor's state at the end of the history."""

    def monitor(self, observer: Observer, sites: Sequence[int]) -> Monitor:
        causes = Causes(observer, sites, self.hourly_noise, self.errors, self.usual)
        daily = np.diag(self.hourly_noise.noise.rows) / 24
        monitor = Monitor(causes, daily, self.followed, self.tolerance)
        if self.start is not None:
            monitor.begin(self.start)
        return monitor


def _identity(observer: Observer, sites: Sequence[int]) -> dict[str, dict[str, str]]:
    """Name all that a fit depends on. A file that was only saved again is the same network."""
    network, instruments = observer.plant.network, observer.instruments
    patterns: dict[int, str] = {}

    def spell(value: object) -> str:
        if isinstance(value, tuple):
            if len(value) > 8 and id(value) not in patterns:
                patterns[id(value)] = _digest(" ".join(map(spell, value)))
            return patterns.get(id(value), "") if len(value) > 8 else " ".join(map(spell, value))
        if hasattr(value, "__dataclass_fields__"):
            return " ".join(spell(getattr(value, name)) for name in value.__dataclass_fields__)
        return f"{value:.4g}" if isinstance(value, float) else str(value)

    def marks(elements: Sequence[Node | Link]) -> dict[str, str]:
        return {
            e.id: _digest(spell(replace(e, position=None) if isinstance(e, Node) else e))
            for e in elements
        }

    gauges = zip(instruments.gauges, instruments.size, strict=True)
    return {
        "node": marks(network.nodes),
        "link": marks(network.links),
        "sensor": {f"{g.sensor} on {g.variable.name}": f"{size:.6g}" for g, size in gauges},
        "leak site": dict.fromkeys((network.nodes[node].id for node in sorted(sites)), ""),
    }


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:6]


def _short(values: Floats) -> Plain:
    return np.vectorize(lambda x: rounded(x, 7), otypes=[float])(values).tolist()


def _noise(noise: Noise) -> Plain:
    return {
        "rows": _short(noise.rows),
        "junction": noise.junction,
        "groups": _short(noise.groups),
        "town": noise.town,
    }


def calibration_text(calibration: Calibration, observer: Observer, sites: Sequence[int]) -> str:
    errors = np.vstack(astuple(calibration.errors))[:, 1:]
    content = {
        "fitted_to": _identity(observer, sites),
        "step": observer.step,
        "end": calibration.end,
        "parameters": {
            name: _short(values) for name, values in vars(calibration.parameters).items()
        },
        "hourly_noise": _noise(calibration.hourly_noise.noise),
        "step_noise": _noise(calibration.step_noise),
        "spread": _short(calibration.hourly_noise.spread),
        "usual": _short(calibration.usual),
        "followed": calibration.followed,
        "tolerance": calibration.tolerance,
        "errors": base64.b64encode(errors.astype("<f4").tobytes()).decode(),
        "monitor": calibration.start,
    }
    return fitted_text(_KIND, _VERSION, content)


def read_calibration(
    path: Path, observer: Observer, sites: Sequence[int]
) -> tuple[Calibration, str]:
    """Return the calibration and its digest, or raise SettingsError."""
    file = read_fitted(path, _KIND, _VERSION)
    try:
        if differences := _differences(file.content["fitted_to"], _identity(observer, sites)):
            raise refusal(path, f"{differences}; {_AGAIN}")
        calibration = _parse(file.content, observer)
        original, observer.parameters = observer.parameters, calibration.parameters
        calibration.monitor(observer, sites)
        observer.parameters = original
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise refusal(path, f"is damaged ({type(error).__name__}: {error}); {_AGAIN}") from None
    return calibration, file.digest


def _differences(
    fitted: Mapping[str, Mapping[str, str]], present: Mapping[str, Mapping[str, str]]
) -> str:
    for what, now in present.items():
        then = fitted[what]
        causes = {
            f"it has no {what}": [name for name in now if name not in then],
            f"the model has no {what}": [name for name in then if name not in now],
            f"there is a change to {'the unit of ' * (what == 'sensor')}{what}": [
                name for name in now if then.get(name, now[name]) != now[name]
            ],
        }
        found = [
            f"{cause} {some([f'{n!r}' for n in names], 4)}"
            for cause, names in causes.items()
            if names
        ]
        if found or list(then) != list(now):
            other = {"sensor": "other sensors", "leak site": "other leaks"}.get(
                what, "another network"
            )
            how = ", and ".join(found) or f"the {what}s are in another order"
            return f"was fitted for {other}: {how}"
    return ""


def _parse(content: Mapping[str, Plain], observer: Observer) -> Calibration:
    rows, groups = observer.instruments.rows, observer.groups
    nodes, links = len(observer.group), len(observer.plant.start)

    def array(values: Plain, *shape: int, least: float = -1e6) -> Floats:
        found = np.array(values, dtype=float).reshape(shape)
        if not ((found >= least) & (found < 1e30)).all():
            raise ValueError("a number is out of range")
        return found

    def noise(saved: Plain) -> Noise:
        junction, town = array([saved["junction"], saved["town"]], 2, least=0.0).tolist()
        variances = (
            array(saved["rows"], rows, least=1e-30),
            array(saved["groups"], groups, least=0.0),
        )
        return Noise(variances[0], junction, variances[1], town=town)

    saved = content["parameters"]
    parameters = Parameters(
        array(saved["theta"], links),
        array(saved["nodes"], nodes),
        array(saved["offsets"], rows),
        array(saved["profile"], groups, WEEK_HOURS, least=0.0),
    )
    samples = array(
        np.frombuffer(base64.b64decode(content["errors"]), "<f4"), links + nodes + rows, SAMPLES
    )
    errors = Errors(
        *np.split(np.hstack([np.zeros((len(samples), 1)), samples]), [links, links + nodes])
    )
    hourly = noise(content["hourly_noise"])
    # A longer step than that of the fit puts fewer readings in an hour's mean.
    fewer = max(max(3.6e9 / content["step"], 1.0) / steps_in_hour(observer), 1.0)
    hourly = Noise(fewer * hourly.rows, fewer * hourly.junction, fewer * hourly.groups)
    return Calibration(
        parameters,
        errors,
        HourlyNoise(hourly, array(content["spread"], rows, least=0.0)),
        noise(content["step_noise"]),
        array(content["usual"], rows, least=0.0),
        tuple(map(int, content["followed"])),
        int(content["end"]),
        fewer * float(array(content["tolerance"], 1, least=1.0)[0]),
        content["monitor"],
    )
