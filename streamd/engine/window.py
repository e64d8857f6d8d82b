"""The sliding window of one sensor's sample times, which tells a repeat from a straggler."""

from bisect import bisect_left

from streamd.config.sensor import SensorSettings
from streamd.core.timebase import Micros
from streamd.engine.clock import NEVER
from streamd.ingest.samples import Reason

# No quantity is this large, and below it the estimators can square a reading without overflow.
LARGEST_VALUE = 1e100


class SampleWindow:
    __slots__ = ("_additive", "_length", "newest", "times", "value")

    def __init__(self, sensor: SensorSettings) -> None:
        # Taking a repeat again would change a mean or a sum, but never a last value.
        self._additive = sensor.aggregate != "last"
        self._length = 1024 if self._additive else 16
        self.times: list[Micros] = []
        self.newest = NEVER
        self.value: float | None = None

    def admit(self, time: Micros, value: float) -> Reason | None:
        """Note a sample, or return why it must not be used."""
        times = self.times
        if not -LARGEST_VALUE < value < LARGEST_VALUE:
            return Reason.NOT_FINITE
        if time > self.newest:
            self.newest, self.value = time, value
            times.append(time)
        else:
            place = bisect_left(times, time)
            if times[place] == time:
                return Reason.DUPLICATE
            if place == 0 and self._additive and len(times) >= self._length:
                return Reason.LATE
            times.insert(place, time)
        if len(times) > self._length:
            del times[0]
        return None

    def restore(self, times: list[Micros]) -> None:
        self.times = times
        self.newest = times[-1] if times else NEVER
