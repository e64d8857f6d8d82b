"""Slow drift: the output against what parameters that are held fixed make of the input alone.

A model that goes on learning follows a slow drift, so the reference does not learn. In each block
of steps, the error of its simulation s is split into an offset and a change of gain:

    y - s = offset + gain (s - mean of s)

A drift is an offset or a gain beyond the reference's own, to one side, in several blocks in a row.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamd.core.persistent import Persistent
from streamd.core.plain import Floats
from streamd.estimators.reconcile.equation import INPUT, OUTPUT, Equation, PairRecord, recurse
from streamd.estimators.robust import mad_sigma

_SHORTEST_BLOCK, _LONGEST_BLOCK = 48, 2000
_BLOCKS_TO_RAISE, _BLOCKS_TO_CLEAR = 3, 2
_LEAST_SIGMAS = 2.5
_LEAST_GAIN = 0.05
_CHANCE = 4.0
_BRIDGED = 3
"""Steps for which a missing input is held."""


def simulated(equation: Equation, z: Floats, record: PairRecord) -> Floats:
    """Return the output of one event from its input alone, starting from its first outputs."""
    # Running the model from the input alone is the same as taking its imbalances out of y.
    imbalance = equation.imbalance(z, record.basis) * record.active(equation.structure)
    return np.asarray(z[OUTPUT] - recurse(equation.a, imbalance))


def block_length(equation: Equation) -> int | None:
    """Return four time constants, in steps; None for a plant that hardly forgets its past."""
    slowest = float(np.abs(equation.roots).max(initial=0.0))
    if slowest > 1 - 4 / _LONGEST_BLOCK:
        return None
    return max(_SHORTEST_BLOCK, math.ceil(4 / (1 - slowest)))


def _block(y: Floats, s: Floats, noise: float) -> tuple[float, float, float, float]:
    """Return the offset, the gain (NaN if s hardly moves), and the mean and spread of s."""
    errors, moves = y - s, s - s.mean()
    gain = errors @ moves / (moves @ moves) if moves.std() > _LEAST_SIGMAS * noise else math.nan
    return float(np.median(errors)), float(gain), float(np.median(s)), float(moves.std())


@dataclass(frozen=True)
class Usual:
    """How the reference behaved on the record that it was fitted to."""

    level: float
    noise: float
    """The spread of y - s, or the output's sigma if that is more."""
    offset_limit: float
    gain_limit: float


@dataclass(frozen=True)
class Trends:
    usual: Usual
    offset_trend: float
    """The change from the first block to the last, if it is a drift, and otherwise zero."""
    gain_trend: float


def history_of(events: Sequence[tuple[Floats, Floats]], sigma: float, length: int) -> Trends:
    """Take the output, NaN where unsound, and its simulation, for each event in order of time."""
    y, s = np.hstack([np.array(event)[:, ~np.isnan(event[0])] for event in events])
    parts = np.array_split(np.arange(len(y)), max(len(y) // length, 1))
    offsets, gains = np.transpose([_block(y[part], s[part], sigma)[:2] for part in parts])
    offset_trend, offsets = _trend(offsets, _LEAST_SIGMAS * sigma)
    gain_trend, gains = _trend(gains, _LEAST_GAIN)
    errors = y - s - np.linspace(-0.5, 0.5, len(y)) * (offset_trend + gain_trend * (s - s.mean()))
    noise = max(sigma, mad_sigma(errors))
    offset_limit = max(_LEAST_SIGMAS * noise, _CHANCE * _size(offsets))
    usual = Usual(
        float(np.median(s)), noise, offset_limit, max(_LEAST_GAIN, _CHANCE * _size(gains))
    )
    return Trends(usual, offset_trend, gain_trend)


def _size(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2))) if len(values) else 0.0


def _trend(values: Floats, least: float) -> tuple[float, Floats]:
    """Return the change along a straight line if it is beyond chance, and the values without it."""
    is_known = ~np.isnan(values)
    t, values = np.linspace(0, 1, len(values))[is_known], values[is_known]
    if len(values) < 6:
        return 0.0, values
    t -= t.mean()
    change = float(t @ values / (t @ t))
    rest = values - values.mean() - change * t
    # Blocks that resemble their neighbours count as fewer: by (1 - r) / (1 + r), at lag one.
    r = float(np.clip(rest[1:] @ rest[:-1] / (rest @ rest or 1.0), 0.0, 0.8))
    sigma = math.sqrt(rest @ rest / (len(t) - 2) / (t @ t) * (1 + r) / (1 - r))
    return (change, rest) if abs(change) > max(least, _CHANCE * sigma) else (0.0, values)


class DriftMonitor(Persistent):
    KEYS = "inputs outputs rows unsettled missed runs calm=_good_blocks offset gain standing"

    def __init__(self, reference: Equation, usual: Usual, length: int) -> None:
        self.reference, self.usual, self._length = reference, usual, length
        structure = reference.structure
        self._inputs = np.full(structure.inputs + structure.delay, np.nan)
        self._outputs = np.full(structure.poles, np.nan)
        """Both the newest first."""
        self._rows = np.zeros((0, 2))
        self._unsettled, self._missed, self._good_blocks = length, 0, 0
        self._runs = np.zeros(2)
        """Blocks in a row whose offset, and whose gain, is beyond its limit; signed."""
        self.offset = self.gain = 0.0
        self.standing = 0
        """Steps for which a drift has stood."""

    def step(self, readings: Floats, basis: Floats, skipped: int) -> None:
        """Take the input and the output, each NaN unless it is sound."""
        x, y = readings[INPUT], readings[OUTPUT]
        self.standing += bool(self.standing)
        equation, delay = self.reference, self.reference.structure.delay
        s = equation.a @ self._outputs + equation.b @ self._inputs[delay:] + equation.c @ basis
        self._missed = self._missed + 1 if np.isnan(x) else 0
        if skipped or self._missed > _BRIDGED or not np.isfinite(s):
            s, self._unsettled = y - self.offset, self._length
        self._inputs = np.append(self._inputs[0] if np.isnan(x) else x, self._inputs[:-1])
        self._outputs = np.append(s, self._outputs)[:-1]
        self._unsettled = max(self._unsettled - 1, 0)
        if not self._unsettled and not np.isnan(y):
            self._rows = np.vstack([self._rows, [y, s]])
        if len(self._rows) == self._length:
            self._judge(*_block(self._rows[:, 0].copy(), self._rows[:, 1].copy(), self.usual.noise))
            self._rows = self._rows[:0]

    def _judge(self, offset: float, gain: float, level: float, spread: float) -> None:
        usual, share = self.usual, 0.6 if self.standing else 1.0
        # Far from its usual level, the output is also off by whatever the gain is.
        limit = usual.offset_limit + usual.gain_limit * abs(level - usual.level)
        limits = limit, max(usual.gain_limit, _LEAST_SIGMAS * usual.noise / (spread or 1.0))
        for k, size in enumerate((offset, gain)):
            if not math.isnan(size):
                side = math.copysign(abs(size) > share * limits[k], size)
                self._runs[k] = self._runs[k] + side if self._runs[k] * side > 0 else side
        self.offset, self.gain = offset, self.gain if math.isnan(gain) else gain
        self._good_blocks = 0 if self._runs.any() else self._good_blocks + 1
        if np.abs(self._runs).max() >= _BLOCKS_TO_RAISE:
            self.standing = self.standing or 1
        elif self._good_blocks >= _BLOCKS_TO_CLEAR:
            self.standing = 0

    @property
    def is_of_gain(self) -> bool:
        return bool(self._runs[1])
