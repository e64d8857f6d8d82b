"""What the daemon has learnt, and laying it under a config. What the config states always wins."""

from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, ConfigDict

from streamd.config.settings import Config
from streamd.core.timebase import Micros, describe_duration
from streamd.site import InvalidConfig, Site


class _Entry(BaseModel):
    model_config = ConfigDict(frozen=True)


class Limits(_Entry):
    marks: list[int]
    """These were the sensor's `marks`. The limits hold while its readings mean the same."""
    settings: dict[str, Any]


class Fit(_Entry):
    file: str
    until: Micros
    """The history that it was fitted to ends here."""
    basis: str
    again: Micros
    """Another fit is tried from this time on, or as soon as the model's `basis` has changed."""


class Group(_Entry):
    step: float
    sensors: list[str]
    inputs: list[str]
    file: str


class Learnt(_Entry):
    """Each file is named as in the folder of kept files."""

    sensors: dict[str, Limits] = {}
    fits: dict[str, Fit] = {}
    """These are of `network` models."""
    groups: dict[str, Group] = {}
    """Each is a `peers` model."""
    regroup: Micros = 0
    """From this time on, the groups are found and fitted again."""

    @property
    def files(self) -> list[str]:
        return [each.file for each in self.fits.values()] + [g.file for g in self.groups.values()]

    def following(self, config: Config) -> Self:
        """Return what still applies to a config, under the present names of its sensors."""
        if not config.learn:
            return type(self)()
        now = {name: sensor.marks for name, sensor in config.sensors.items()}
        new = {tuple(marks): n for n, marks in now.items() if marks[0] and n not in self.sensors}
        names = {n: n if n in now else new.get(tuple(s.marks)) for n, s in self.sensors.items()}
        sensors = {
            name: limits.model_copy(update={"marks": now[name]})
            for former, limits in self.sensors.items()
            if (name := names[former]) and now[name][1] == limits.marks[1]
        }
        stated, groups = judged_sensors(config), {}
        for model, group in self.groups.items():
            members, inputs = (
                [name for each in part if (name := names.get(each, each) or "") in now]
                for part in (group.sensors, group.inputs)
            )
            members = [name for name in members if name not in stated]
            if len(members) + len(inputs) > 1 and members and model not in config.models:
                groups[model] = group.model_copy(update={"sensors": members, "inputs": inputs})
        fits = {name: fit for name, fit in self.fits.items() if name in unfitted_networks(config)}
        return type(self)(sensors=sensors, fits=fits, groups=groups, regroup=self.regroup)

    def sections(self, folder: Path) -> dict[str, Any]:
        """Return it as the sections `sensors` and `models` of a config."""
        models: dict[str, Any] = {n: {"fitted": str(folder / f.file)} for n, f in self.fits.items()}
        for name, group in self.groups.items():
            models[name] = {"kind": "peers", "step": describe_duration(group.step)}
            models[name] |= {"sensors": group.sensors, "inputs": group.inputs}
            models[name] |= {"fitted": str(folder / group.file)}
        sensors = {name: each.settings for name, each in self.sensors.items() if each.settings}
        return {"sensors": sensors, "models": models}

    def without(self, section: str, name: str) -> Self:
        parts = ("sensors",) if section == "sensors" else ("fits", "groups")
        left = {p: {k: v for k, v in getattr(self, p).items() if k != name} for p in parts}
        return self.model_copy(update=left)


def unfitted_networks(config: Config) -> list[str]:
    networks = ((name, each) for name, each in config.models.items() if each.kind == "network")
    return [name for name, settings in networks if not dict(settings)["fitted"]]


def judged_sensors(config: Config, kinds: tuple[str, ...] = ("network", "peers")) -> set[str]:
    """Return the sensors that the config's own statistical models watch."""
    names: set[str] = set()
    settings: Any
    for settings in (each for each in config.models.values() if each.kind in kinds):
        if settings.kind == "peers":
            names.update(settings.members(config.sensors))
        else:
            names.update(name for each in settings.measure.values() for name in each)
    return names


def with_learnt(
    site: Site, stated: dict[str, Any], learnt: Learnt, folder: Path
) -> tuple[Site, Learnt]:
    """Build a site like this one from the keys `stated`, and whatever of `learnt` they accept."""
    while True:
        data = dict(stated)
        for section, entries in learnt.sections(folder).items():
            own = stated.get(section) or {}
            data[section] = own | {k: each | (own.get(k) or {}) for k, each in entries.items()}
        try:
            return site.with_data(data), learnt
        except InvalidConfig as error:
            before = learnt
            for path in (problem.path for problem in error.problems if len(problem.path) > 1):
                learnt = learnt.without(str(path[0]), str(path[1]))
            if learnt == before:
                raise
