"""Carrying a group's state over a change of its sensors or of its fit."""

from collections.abc import Mapping

import numpy as np

from streamd.core.plain import Indices, Plain
from streamd.models.peers.gaussian import renumbered
from streamd.models.peers.group import Group
from streamd.models.peers.monitor import Monitor
from streamd.models.peers.settings import PeersSettings

Marks = Mapping[str, list[int]]


def new_names(then: Marks, now: Marks) -> dict[str, str]:
    """Return the present name of each sensor whose readings still mean the same.

    A renamed sensor is known again by where its readings come from.
    """
    added = {tuple(marks): name for name, marks in now.items() if marks[0] and name not in then}
    names = {name: name if name in now else added.pop(tuple(then[name]), "") for name in then}
    return {old: new for old, new in names.items() if new and now[new][1] == then[old][1]}


def carry(
    group: Group,
    state: Plain,
    names: Mapping[str, str],
    settings: PeersSettings,
    *,
    is_new_fit: bool,
) -> None:
    """Give a group that has not run yet a model's saved state, with its sensors' new `names`."""

    def columns(now: list[str], then: list[str]) -> Indices:
        places = {names[name]: place for place, name in enumerate(then) if name in names}
        return np.array([places.get(name, -1) for name in now], np.int64)

    monitor, order = group.monitor, columns(group.names, state["names"])
    if is_new_fit:
        before = Monitor(len(state["names"]), settings)
        before.restore(state["monitor"])
        for incident in renumbered(before.incidents, order):
            monitor.reopen(incident)
        if before.time is not None and monitor.time is not None:
            monitor.time = min(monitor.time, before.time)
    else:
        monitor.restore(state["monitor"])
        monitor.select(order)
    if group.daily is not None and "daily" in state:
        if not is_new_fit:
            group.daily_names = [names.get(name, name) for name in state["daily_names"]]
        order = columns(group.daily_names, state["daily_names"])
        group.daily.take_over(state["daily"], order, is_new_fit=is_new_fit)
