"""What a round of learning is given, and what it returns. The daemon itself needs no more."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from streamd.config.settings import Config
from streamd.core.timebase import WEEK, Micros
from streamd.history.learnt import Learnt

INTERVAL = WEEK
"""A round comes this often, and a sensor needs readings on as many days."""


class OpenAlarm(NamedTuple):
    model: str
    began: Micros
    sensors: Sequence[str]
    """It blames these. With none, it is about the model's plant."""


@dataclass(frozen=True)
class Round:
    config: Config
    """This is the config as it is stated."""
    learnt: Learnt
    folder: Path
    """The files that `learnt` names are here."""
    time: Micros
    """It learns from the history before this."""
    alarms: Sequence[OpenAlarm]
    modelled: frozenset[str]
    """The config's stepped models read these sensors."""


@dataclass
class Lessons:
    learnt: Learnt
    due: Micros
    """The next round comes then."""
    files: dict[str, str] = field(default_factory=dict)
    """`learnt` names each of these texts by its key, until it has been kept."""
    notes: list[str] = field(default_factory=list)
