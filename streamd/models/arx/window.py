"""The latest steps of both sensors, with what has been decided about each sample."""

import base64
import zlib
from dataclasses import replace

import numpy as np

from streamd.core.plain import Floats, Mask, Plain
from streamd.core.timebase import Micros
from streamd.estimators.reconcile.equation import PairRecord
from streamd.models.arx.pair import Pair, positive

_NUMBERS, _MARKS = 6, 5


class Window:
    def __init__(self, pair: Pair, step: Micros) -> None:
        self._pair, self._step = pair, step
        self._time: Micros = 0
        self._hold(np.empty((_NUMBERS, 0)), np.empty((_MARKS, 0), dtype=bool), np.empty(0))

    def _hold(self, numbers: Floats, marks: Mask, day_fractions: Floats) -> None:
        self._numbers, self._marks, self._day_fractions = numbers, marks, day_fractions
        self.readings = numbers[0:2]
        self.variances = numbers[2:4]
        self.outputs = numbers[4]
        """The output as it was estimated at each step; NaN before the first."""
        self.output_variances = numbers[5]
        self.outliers = marks[0:2]
        self.faulty = marks[2:4]
        self.broken = marks[4]
        """The steps whose equation failed, with no telling which sensor was to blame."""

    def __len__(self) -> int:
        return len(self.outputs)

    def append(self, time: Micros, values: Floats, variances: Floats) -> None:
        self._time = time
        column = np.concatenate((values, variances, [np.nan, np.nan]))
        self._hold(
            np.column_stack((self._numbers, column)),
            np.column_stack((self._marks, np.zeros(_MARKS, dtype=bool))),
            np.append(self._day_fractions, self._pair.day_fractions([time])),
        )

    def drop(self, count: int) -> None:
        """Forget the oldest steps."""
        self._hold(self._numbers[:, count:], self._marks[:, count:], self._day_fractions[count:])

    def forget(self, signals: list[bool], start: Micros, until: Micros) -> None:
        """Take some signals as missing in a span of time."""
        times = self._time - self._step * np.arange(len(self))[::-1]
        lost = np.outer(signals, (start <= times) & (times < until + self._step))
        self.readings[lost] = self.variances[lost] = np.nan

    def record(self, left_out: Mask, steps: int | None = None) -> PairRecord:
        """Return all steps or the newest ones, with some samples as if they were missing."""
        part = slice(-steps if steps else None, None)
        readings = np.where(left_out[:, part], np.nan, self.readings[:, part])
        variances = positive(np.where(left_out[:, part], np.nan, self.variances[:, part]), readings)
        record = PairRecord.of(readings, variances, self._pair.basis(self._day_fractions[part]))
        return replace(record, broken=self.broken[part].copy())

    def save(self) -> Plain:
        raw = self._numbers.astype("<f8").tobytes() + self._marks.tobytes()
        text = base64.b64encode(zlib.compress(raw, 1)).decode()
        return {"time": self._time, "steps": len(self), "zlib": text}

    def restore(self, state: Plain) -> None:
        self._time, steps = state["time"], state["steps"]
        raw, split = zlib.decompress(base64.b64decode(state["zlib"])), 8 * _NUMBERS * steps
        numbers = np.frombuffer(raw[:split], "<f8").reshape(_NUMBERS, steps).astype(np.float64)
        marks = np.frombuffer(raw[split:], bool).reshape(_MARKS, steps).copy()
        times = (self._time - age * self._step for age in reversed(range(steps)))
        self._hold(numbers, marks, self._pair.day_fractions(times))
