"""What a column is, as guessed from the whole words of its name, where its unit and data agree.

Each guess is stated in the config. With none, a column is an ordinary reading.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from streamd.core.timebase import describe_duration
from streamd.survey.matching import words_of
from streamd.survey.proposals import Proposal
from streamd.survey.series import Series, of_increments
from streamd.survey.totals import RAIN

_NOT_PER_SAMPLE = {"daily", "cum", "cumulative", "rate", "intensity"}
_DEPTH = re.compile(r"(?i)mm|cm|in|inch(es)?")
_ANGLE = {"dir", "direction", "winddir", "wd", "wdir", "bearing", "heading", "azimuth", "yaw"}
_DEGREES = re.compile(r"(?i)°|deg(rees?)?")
_SETTING = {"setpoint", "setpt", "stpt", "cmd", "command"}
_MAYBE_SETTING = {"sp", "spt", "set", "target", "mode"}
"""These have other meanings too, such as static pressure, so the value must seldom change."""
_SETTING_OF = re.compile(
    r"\b(temp|temperature|flow|level|press|pressure|speed) spt?$"
    r"|\b[aflpst]d?[ir]?c \d{2,} ([a-z] )?(sp|sv|op)$"
)
"""This is the set point of a named quantity, or the set point or output of a loop, as TIC101.OP."""
_MEASURED = {"fb", "fbk", "feedback", "pv", "actual", "error", "deviation", "dev"}
_RUN_FLAG = {"run", "running", "on", "enable", "enabled", "status", "state", "open"}
_STATE = _RUN_FLAG | {"mode", "stage", "stages"}
_MOST_STATES = 8
_SELDOM = 0.1
_MOST_STEERING = 4


@dataclass(frozen=True)
class Meaning:
    series: Series
    """For a running total, this has the increments."""
    settings: dict[str, Any] = field(default_factory=dict)
    guess: str = ""
    is_input: bool = False


def meaning_of(name: str, series: Series) -> Meaning:
    proposal, unit, words = series.proposal, series.unit, words_of(name)
    if proposal.total and (counter := proposal.total.settings(words, unit)):
        return _total(series, counter)
    if _is_amount(words, series):
        # It has no usual size, as a shower starts from nothing.
        settings = _accuracy(proposal) | {"aggregate": "sum", "range": (0, "inf")}
        guess = "an amount in each sample, such as rain, by its name and as it is mostly zero"
        return Meaning(series, settings, guess)
    if proposal.kind == "status" or (proposal.kind == "constant" and _is_flag(words, proposal)):
        return Meaning(series, {}, "a run flag, which explains others, as it is 0 or 1", True)
    if _is_state(words, series):
        guess = "a state, which explains others, as it has no unit and keeps to a few whole numbers"
        return Meaning(series, {}, guess, True)
    if _is_setting(words, series):
        return Meaning(
            series, {}, "a set point or command, which explains others, by its name", True
        )
    settings = _accuracy(proposal) | _limits(proposal)
    is_round = -1 <= proposal.lowest < 60 and 300 < proposal.highest <= 360
    if _ANGLE.intersection(words) and is_round and _DEGREES.fullmatch(unit or "deg"):
        guess = "an angle, which leaps as it passes north, by its name and its span"
        return Meaning(series, settings | {"usual_change": (-360, 360)}, guess)
    return Meaning(series, settings)


def seldom_changes(series: Series) -> bool:
    return bool(np.count_nonzero(np.diff(series.values)) <= _SELDOM * len(series.values))


def steering(name: str, inputs: Sequence[str]) -> list[str]:
    """Return the inputs that may steer a sensor: all of a few, or those named most like it."""
    if len(inputs) <= _MOST_STEERING:
        return list(inputs)
    words = set(words_of(name))
    shared = {each: len(words.intersection(words_of(each))) for each in inputs}
    return sorted(filter(shared.get, inputs), key=lambda each: -shared[each])[:_MOST_STEERING]


def _accuracy(proposal: Proposal) -> dict[str, Any]:
    return {"error": proposal.error, "sigma": proposal.sigma}


def _limits(proposal: Proposal) -> dict[str, Any]:
    return {
        "usual": proposal.usual,
        "usual_change": proposal.usual_change,
        "rests_at": proposal.rests_at,
        "stuck_after": proposal.stuck_after and describe_duration(proposal.stuck_after),
        "straight_after": proposal.straight_after and describe_duration(proposal.straight_after),
        "straight_within": proposal.straight_within,
    }


def _total(series: Series, counter: dict[str, Any]) -> Meaning:
    increments = of_increments(series, as_rate=counter["counter"] == "rate")
    settings = _limits(increments.proposal) | counter
    if counter["counter"] == "difference":
        settings["usual"] = None  # An amount grows with the wait before it.
        if RAIN.intersection(words_of(series.source)):
            settings = counter
    guess = "a running total, as it only rises. Add the meter's own % to error"
    return Meaning(increments, settings, guess)


def _is_amount(words: list[str], series: Series) -> bool:
    unit = series.unit
    is_rain = RAIN.intersection(words) and _DEPTH.fullmatch(unit or "mm")
    # A Campbell logger ends the name of a sum over each interval so.
    is_sum = words[-1:] == ["tot"] and "/" not in (unit or "")
    is_mostly_zero = series.proposal.lowest >= 0 and np.mean(series.values == 0) >= 0.5
    return bool((is_rain or is_sum) and is_mostly_zero and _NOT_PER_SAMPLE.isdisjoint(words))


def _is_flag(words: list[str], proposal: Proposal) -> bool:
    return proposal.lowest in (0, 1) and not _RUN_FLAG.isdisjoint(words)


def _is_state(words: list[str], series: Series) -> bool:
    """Many controllers write 1 and 2 for off and on, and 0 for a valve on its way."""
    levels = np.unique(series.values)
    if series.unit or not 1 < len(levels) <= _MOST_STATES or (levels % 1).any():
        return False
    is_held = np.mean(np.diff(series.values) == 0) >= 2 / 3
    return bool(_STATE.intersection(words) or (is_held and set(levels) <= {0, 1, 2}))


def _is_setting(words: list[str], series: Series) -> bool:
    joined = {*words, *map("".join, pairwise(words))}
    if _MEASURED & joined:
        return False
    if _SETTING & joined or _SETTING_OF.search(" ".join(words)):
        return True
    return not _MAYBE_SETTING.isdisjoint(words) and seldom_changes(series)
