"""Sensors whose silence means something: no change (`hold`), or zero (`silence: zero`)."""

from collections.abc import Mapping

from streamd.config.sensor import SensorSettings
from streamd.core.timebase import SECOND, Micros
from streamd.engine.buckets import Bucket
from streamd.engine.clock import NEVER
from streamd.models.base import Reading


class HeldValues:
    """The held values of one model's sensors after its last closed step."""

    def __init__(self, sensors: Mapping[str, SensorSettings], step: Micros) -> None:
        self.sensors = sensors
        self.buckets: dict[str, Bucket] = {}
        self.start: Micros | None = None
        """The time of the model's first sample, not counting those that the broker retained."""
        self._step = step

    def close(self, name: str, bucket: Bucket | None, step: Micros) -> Reading | None:
        """Take a sensor's bucket of the next step, and return its reading there."""
        if bucket is None:
            return self.standing(name, step)
        sensor = self.sensors[name]
        is_amount = sensor.counter is not None or sensor.aggregate == "sum"
        # An amount is known only if nothing can have gone unheard in the whole of the step.
        is_whole = is_amount and bucket.ended == NEVER and self.standing(name, step - self._step)
        before = self.buckets.get(name, bucket)
        self.buckets[name] = held = bucket if bucket.count else before
        held.ended = max(bucket.ended, before.ended)
        standing = self.standing(name, step)
        if not bucket.count:
            return None if is_amount and not is_whole else standing
        if is_amount:
            return bucket.reading(sensor, step, self._step) if is_whole else None
        if bucket.ended >= bucket.time != step and sensor.max_rate is None:
            return None
        stands = bool(sensor.hold and standing and not standing.age)
        return bucket.reading(sensor, step, self._step, stands=stands)

    def standing(self, name: str, step: Micros) -> Reading | None:
        """Return the reading that a sensor's silence stands for, if it stands for one."""
        sensor, held = self.sensors[name], self.buckets.get(name) or Bucket()
        since = held.time
        if since == held.ended == NEVER and sensor.silence == "zero" and not sensor.counter:
            since = step if self.start is None else min(self.start, step)
        if not held.ended < since <= step <= since + sensor.silence_lasts * SECOND:
            return None
        silence = (step - since) / SECOND
        is_stale = sensor.stale_after is not None and silence > sensor.stale_after
        if sensor.counter or sensor.silence == "zero":
            return None if is_stale else Bucket.zero(sensor, step, self._step, held.may_be_out)
        # Silence means no change, so the value does not age, unless the sensor may have died.
        return held.latest(sensor, silence + held.age if is_stale else 0.0)
