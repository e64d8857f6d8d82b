"""The fitted files of version 1, and the monitor's state as the release that wrote them saved it.

Both have bare arrays, in the order of the .inp file. That release held every boundary fixed, and
its groups of junctions ran on across shut links.
"""

import base64
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamd.core.plain import Floats, Plain, pack, unpack
from streamd.core.timebase import DAY, HOUR
from streamd.models.fitted import FittedFile, refusal
from streamd.models.network.calibration.identity import Identity
from streamd.models.network.calibration.learnt import Calibration, Misfit
from streamd.models.network.filter.hourly import HourlyNoise, steps_in_hour
from streamd.models.network.filter.observer import WEEK_HOURS, Noise, Observer, Parameters
from streamd.models.network.filter.priors import SAMPLES, Errors
from streamd.models.network.filter.zones import groups_of
from streamd.models.network.hydraulics.gauges import Gauge
from streamd.models.network.hydraulics.plant import Plant
from streamd.models.network.inp.variables import MEASURED, list_variables
from streamd.models.network.leaks.causes import Causes
from streamd.models.network.leaks.hours import covariate_names
from streamd.models.network.leaks.incidents import Incident
from streamd.models.network.leaks.monitor import Monitor
from streamd.models.network.leaks.residuals import Residuals
from streamd.models.network.leaks.unexplained import RAISED_AFTER

_MEMORY = 200
"""That release's running means spanned so many hours."""


def _array(values: Plain, *shape: int, least: float = -1e6) -> Floats:
    found = np.array(values, dtype=float).reshape(shape)
    if not ((found >= least) & (found < 1e30)).all():
        raise ValueError("a number is out of range")
    return found


def as_fitted(fitted_to: Identity, observer: Observer) -> tuple[Observer, list[int]]:
    """Return an observer of the same network with the fit's own gauges, and its leak sites."""
    plant, gauges = observer.plant, []
    variables = list_variables(plant.network, MEASURED)
    for label, size in fitted_to["sensor"].items():
        sensor, _, variable = label.rpartition(" on ")
        gauges.append(Gauge(sensor, variables[variable], None, (float(size), float(size))))
    former = Plant(
        plant.network,
        plant.schedule,
        plant.tolerances,
        gauges,
        plant.follows_controls,
        plant.is_strict,
    )
    sites = [k for k, node in enumerate(plant.network.nodes) if node.id in fitted_to["leak site"]]
    return Observer(former, observer.step), sites


def calibration_of(
    file: FittedFile, observer: Observer, sites: Sequence[int], present: Identity
) -> Calibration:
    """Give the observer the file's parameters, and return all that the file has learnt."""
    content, saved = file.content, file.content["parameters"]
    if any(list(content["fitted_to"][what]) != list(present[what]) for what in ("node", "link")):
        cause = "was fitted with the nodes or links in another order"
        if file.is_reordered:
            cause = "its keys were put in another order, and in version 1 that names the elements"
        raise refusal(file.path, f"{cause}; run streamd fit again")
    rows, nodes, links = observer.instruments.rows, len(observer.group), len(observer.plant.start)
    joined = groups_of(observer.plant, frozenset())
    groups = np.maximum(joined[observer.members.argmax(axis=1)], 0)

    def noise(saved: Plain, scale: float) -> Noise:
        inputs = np.r_[
            _array(saved["groups"], -1, least=0)[groups] * scale,
            np.zeros(observer.boundaries.count),
        ]
        junction, town = _array([saved["junction"], saved["town"]], 2, least=0).tolist()
        variances = scale * _array(saved["rows"], rows, least=1e-30)
        return Noise(variances, scale * junction, inputs + 1e-12, np.zeros(nodes), town=town)

    outflows = np.zeros(nodes)
    for each in content["monitor"]["incidents"]["all"]:
        if each["key"] < 0 and each["is_open"] and each["cause"] < len(sites):
            outflows[sorted(sites)[each["cause"]]] += each["background"]
    observer.parameters = Parameters(
        _array(saved["theta"], links),
        _array(saved["nodes"], nodes),
        outflows,
        _array(saved["offsets"], rows),
        np.zeros(rows),
        _array(saved["profile"], -1, WEEK_HOURS, least=0)[groups],
        observer.boundaries.at_rest(),
    )
    samples = _array(
        np.frombuffer(base64.b64decode(content["errors"]), "<f4"), links + nodes + rows, SAMPLES
    )
    theta, of_nodes, offsets = np.split(np.pad(samples, ((0, 0), (1, 0))), [links, links + nodes])
    # A longer step than that of the fit puts fewer readings in an hour's mean.
    fewer = max(max(HOUR / content["step"], 1.0) / steps_in_hour(observer), 1.0)
    hourly = noise(content["hourly_noise"], fewer)
    calibration = Calibration(
        observer.parameters,
        Errors(theta, of_nodes, 0 * of_nodes, offsets, 0 * offsets),
        HourlyNoise(hourly, _array(content["spread"], rows, least=0)),
        noise(content["step_noise"], 1.0),
        np.diag(hourly.rows) + fewer * unpack(content["monitor"]["shape"]["hourly"]),
        _array(content["usual"], rows, least=0),
        tuple(map(int, content["followed"])),
        np.ones(nodes, bool),
    )
    scale = fewer * float(_array(content["tolerance"], 1, least=1)[0])
    return replace(
        calibration, misfit=_misfit(content["monitor"], calibration.causes(observer, sites), scale)
    )


def restore_monitor(monitor: Monitor, state: Plain) -> None:
    """Carry on from that release's saved monitor. Its alarms keep their numbers."""
    misfit, own, trouble = _misfit(state, monitor.causes, 1.0), monitor.save(), state["trouble"]
    level = monitor.causes.observer.usual_inputs * state["filter"]["level"]
    spell = {"hours": RAISED_AFTER, "rows": trouble["rows"], "links": trouble["controls"]}
    spell["began"] = float(misfit.residuals.end.max(initial=0)) - trouble["lasted"]
    frozen = np.zeros(monitor.causes.observer.instruments.gauged)
    for each in (each for each in state["incidents"]["all"] if each["is_frozen"]):
        frozen[monitor.causes.element(each["cause"])] = 1
    monitor.restore(
        own
        | {
            "filter": state["filter"] | {"inputs": pack(level)},
            "averager": state["averager"],
            "gauges": own["gauges"]
            | state["frozen"]
            | {"frozen": pack(frozen), "since": pack(frozen * state["averager"]["last"])},
            "spread": misfit.spread,
            "residuals": misfit.residuals.save(),
            "incidents": [each.save() for each in misfit.standing],
            "raised": state["incidents"]["raised"],
            "unexplained": own["unexplained"] | (spell if trouble["lasted"] else {}),
        }
    )


def _misfit(state: Plain, causes: Causes, scale: float) -> Misfit:
    """That release's covariates are the first of today's, and its days lack the last four."""
    shape, period = state["shape"], max(HOUR, causes.observer.step)
    day, count = max(round(DAY / period), 4), len(covariate_names(causes))
    zz, zr, usual = (unpack(shape[key]) for key in ("zz", "zr", "usual"))
    more, samples = count - len(zz), min(shape["count"], _MEMORY)
    contrasts = [unpack(shape["hourly"]), unpack(shape["lasting"]), unpack(state["days"]["noise"])]
    spread = {
        "zz": np.pad(samples * zz, (0, more)),
        "zr": np.pad(samples * zr, ((0, more), (0, 0))),
        "contrasts": 2 * scale * np.array(contrasts),
        "days": np.full(3, samples / day),
        "by_hour": np.ones(day),
    }
    B = np.linalg.solve(spread["zz"] + np.eye(count), spread["zr"])
    hours = [each for each in state["hours"] if not each[5]]
    # The newest days are those of the hours that were kept.
    daily, z, shares = (
        unpack(state["days"][key])[: -2 if hours else 0] for key in ("r", "z", "weights")
    )
    residuals = Residuals.none(len(causes.least_change), count)
    for k, r in enumerate(daily):
        own = np.pad(z[k], (0, count - z.shape[1]))
        start = (hours[0][3][0] // period // day - len(daily) + k) * day
        raw = r + (own - np.pad(usual, (0, more))) @ B
        residuals.add(start, shares[k] * day, raw, shares[k] * day * ~np.isnan(r), own)
    residuals.length[:] = day
    for _, r, own, point, *_ in hours:
        residuals.add(
            point[0] // period, 1.0, unpack(r), 1.0 * ~np.isnan(unpack(r)), np.pad(own, (0, more))
        )
    if not hours:
        nothing = np.zeros(len(causes.least_change))
        residuals.add(0, 1.0, nothing, nothing, np.zeros(count))
    standing = []
    for old in (each for each in state["incidents"]["all"] if not each["is_frozen"]):
        course = ([old["background"]] * len(daily) + old["course"][:-2])[len(old["course"][:-2]) :]
        course += [dict(each[4]).get(old["key"], 0.0) for each in hours[:-1]]
        standing.append(
            _incident(
                old, np.array([*course, old["size"] * old["is_open"]]), residuals, causes, day
            )
        )
    return Misfit({key: pack(each) for key, each in spread.items()}, residuals, standing)


def _incident(
    old: Plain, course: Floats, residuals: Residuals, causes: Causes, day: int
) -> Incident:
    """A leak that was there all through the history is now among the fitted outflows."""
    fitted = old["background"] if old["key"] < 0 and old["cause"] < len(causes.sites) else 0.0
    now, signature = residuals.end[-1], np.array(old["signature"])
    incident = Incident.standing(
        old["cause"], course - fitted, signature, now, old["sigma"], old["size"]
    )
    if incident.size and (old["number"] or not old["background"]):
        incident.state = "confirmed" if old["number"] else "tentative"
        first = residuals.start[np.flatnonzero(incident.course)[0]]
        incident.began = incident.found = float(min(first, now - day * max(old["age"] - 1, 0)))
    incident.background, incident.number = old["background"] - fitted, old["number"]
    if old["suspects"] and old["location"] >= 0:
        incident.location, incident.confidence = old["location"], old["coverage"]
        incident.suspects, incident.chances = old["suspects"], old["chances"]
    return incident
