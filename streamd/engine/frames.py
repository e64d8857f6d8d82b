"""The step clock: cutting a model's samples into frames, in event time."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import astuple

from streamd.config.model import SteppedSettings
from streamd.config.sensor import SensorSettings, declared_name
from streamd.config.settings import Config
from streamd.core.plain import Plain
from streamd.core.timebase import Micros, from_seconds
from streamd.engine.buckets import Bucket
from streamd.engine.clock import NEVER, EventClock
from streamd.engine.conditioning import Conditioner
from streamd.engine.counters import Increment
from streamd.engine.excursions import RangeCheck
from streamd.engine.holding import HeldValues
from streamd.ingest.samples import BirthSample, Input, RetainedSample, Sample
from streamd.models.base import Frame, ModelContext, Reading

_LONGEST_EMPTY_GAP = 100
_MOST_STEPS_OF_AN_AMOUNT = 100
_LONGEST_GAP = 100_000
"""This overrides `max_gap`, as the steps of a gap are all in memory at once."""


class Framer:
    """The open steps of one model. The step at t takes the samples in (t - step, t]."""

    def __init__(self, config: Config, settings: SteppedSettings, sensors: Sequence[str]) -> None:
        context = ModelContext("", config.sensors)
        self._declared = config.sensors
        self._wildcards = {
            n for n in sensors if n in config.sensors and context.sensor(n).is_wildcard
        }
        """These stand for all their matches, which join `sensors` as they are heard of."""
        self.sensors: dict[str, SensorSettings] = {
            name: context.sensor(name) for name in sensors if name not in self._wildcards
        }
        replaced = ((n, s.replaced_at(config.timezone)) for n, s in self.sensors.items())
        self._replaced = {name: time for name, time in replaced if time is not None}
        self.clock = EventClock()
        self._step = from_seconds(settings.step)
        lateness = settings.step if settings.lateness is None else settings.lateness
        self._lateness = from_seconds(lateness)
        self._max_gap = min(settings.max_gap, _LONGEST_GAP)
        self._bridges_empty_gaps = "max_gap" in settings.model_fields_set
        self._closed: Micros | None = None
        self._skipped = 0
        self._arrived = NEVER
        self._reached = dict.fromkeys(self.sensors, NEVER)
        self._slowest = ""
        """This sensor had reached the least when they were last compared."""
        self._open: dict[Micros, dict[str, Bucket]] = {}
        self._held = HeldValues(self.sensors, self._step)
        self._lasting: set[str] = set()
        """The sensors whose silence tells their value."""
        self._limited: list[str] = []
        """The sensors whose readings can make a frame uncertain."""
        for name in self.sensors:
            self._classify(name)

    def _classify(self, name: str) -> None:
        sensor = self.sensors[name]
        if sensor.silence_lasts:
            self._lasting.add(name)
        if sensor.range or sensor.counter:
            self._limited.append(name)

    def takes(self, name: str) -> bool:
        """Return whether a sensor is the model's, as a new match of its wildcards now becomes."""
        if self._wildcards and name not in self.sensors:
            declared = declared_name(self._declared, name)
            if declared != name and declared in self._wildcards:
                self.sensors[name], self._reached[name] = self._declared[declared], NEVER
                self._classify(name)
        return name in self.sensors

    def add(self, sample: Sample, is_code: bool = False) -> bool:
        """Put a sample into its step, unless it is an error code. False if the step has closed."""
        name, time, value, age = sample
        is_special = age or is_code or name in self._lasting or name in self._replaced
        if is_special or type(sample) is not Sample or self._held.start is None:
            return self._add_any(sample, is_code)
        # Nearly every sample is of this kind, for which all of `_add_any` comes to these lines.
        if time > self._reached[name]:
            self._reached[name] = time
        if time > self.clock.newest:
            self.clock.hear(time)
        step = time + -time % self._step
        if self._closed is not None and step <= self._closed:
            return False
        self._bucket(step, name).add(step, time, value, age)
        return True

    def _add_any(self, sample: Sample, is_code: bool) -> bool:
        name, time, value, age = sample
        latest, is_held = sample.latest if age else time, name in self._lasting
        if is_held and latest < time:
            time, age = latest, 0.0  # A change has happened by the time that it is heard of.
        if age and latest == time:
            # It waited with no time of its own. Its arrival must not close the steps that the
            # rest of the backlog has yet to fill, nor is the value before it known to have lasted.
            if is_held:
                self.end_value(name, max(time - from_seconds(age), self._reached[name]))
            self._arrived = max(self._arrived, time)
        else:
            # A fast clock must not close the steps that the other sensors have yet to reach.
            self.clock.hear(latest)
            self._reached[name] = max(self._reached[name], time)
        source = sample.total if isinstance(sample, Increment) else sample
        if self._held.start is None and not isinstance(source, RetainedSample):
            self._held.start = time
        if is_held and isinstance(source, BirthSample):
            # A death is dated by our clock, so by a slow node's it may seem to follow the birth.
            for bucket in self._buckets_of(name):
                bucket.ended = min(bucket.ended, time - 1)
        step = self._step_of(time)
        is_open = self._closed is None or step > self._closed
        is_former = time < self._replaced.get(name, time)
        if isinstance(sample, Increment) and is_open and not is_former:
            self._add_amount(sample, time)
        elif is_code or is_former:
            if is_open:
                self._bucket(step, name)
            self.end_value(name, time)
        elif is_open:
            self._bucket(step, name).add(step, time, value, age)
        elif is_held and time > (held := self._held.buckets.setdefault(name, Bucket())).time:
            # Too late for its own step, but still the newest word of a sensor that is held.
            self._held.buckets[name] = Bucket(time, value, age, held.ended)
        return is_open

    def _add_amount(self, increment: Increment, time: Micros) -> None:
        """Share a counter's amount among the open steps. A step with no share is missing."""
        name, amount = increment.sensor, increment.amount if increment.is_possible else None
        sensor, last = self.sensors[name], self._step_of(time)
        bucket = self._bucket(last, name)
        if sensor.silence_lasts:
            # It reports each change, so all of the amount has just passed.
            if amount and amount.seconds <= sensor.silence_lasts:
                bucket.add_amount(sensor, amount, amount.end - amount.start)
            else:
                bucket.count, bucket.ended = 1, max(bucket.ended, time - 1)
            bucket.time = time
            bucket.may_be_out |= increment.may_be_out
            if increment.may_be_out and sensor.counter == "rate":
                bucket.ended = max(bucket.ended, time)
            return
        # Where messages were lost, so may have been the fall that shows a reset.
        longest = _MOST_STEPS_OF_AN_AMOUNT if sensor.max_rate is not None else 1.5
        if amount and time - amount.start <= longest * self._step:
            first = max(self._step_of(amount.start + 1), self._next())
            for step in range(first, last + 1, self._step):
                overlap = min(step, time) - max(step - self._step, amount.start)
                bucket = self._bucket(step, name)
                bucket.add_amount(sensor, amount, overlap)
                bucket.may_be_out |= increment.may_be_out

    def hold(self, sample: Sample) -> None:
        """Take the value that a held sensor had before this model knew it."""
        if self._reached[sample.sensor] == NEVER and sample.sensor not in self._held.buckets:
            self._held.buckets[sample.sensor] = Bucket(*sample[1:])

    def resume_after(self, step: Micros) -> None:
        """Take the steps up to this one for closed, as the model has had them in another way."""
        self._closed = step

    def wait(self, elapsed: Micros) -> None:
        """Let wall time pass, which says that there is no backlog."""
        self.clock.hear(self._arrived)
        self.clock.wait(elapsed)

    def end_value(self, name: str, time: Micros, *, final: bool = False) -> bool:
        """Note that a sensor's value is not known from `time` on. Return whether that matters.

        If `final`, the samples so far that have later time stamps do not last either.
        """
        sensor = self.sensors[name]
        is_held = sensor.silence_lasts > 0
        if not is_held and (sensor.aggregate != "sum" or sensor.counter):
            return False
        step = self._step_of(time)
        if self.clock.newest != NEVER and step >= self._next():
            bucket = self._bucket(step, name)
        else:
            bucket = self._held.buckets.setdefault(name, Bucket())
        bucket.ended = max(bucket.ended, time)
        for bucket in self._buckets_of(name) if final and is_held else ():
            if bucket.time > time:
                bucket.ended = max(bucket.ended, bucket.time)
        return True

    def may_close(self) -> bool:
        """Return False if the next step is surely not complete or overdue. This is quick."""
        if self._closed is None or self._slowest not in self._reached:
            return True
        step = self._closed + self._step
        return self._reached[self._slowest] >= step or self.clock.now - self._lateness > step

    def close(self, *, everything: bool = False) -> list[Frame]:
        """Return the steps that are complete or overdue, or at the end of a record all of them."""
        if self.clock.newest == NEVER or not (everything or self.may_close()):
            return []
        if everything:
            last = self._step_of(max([self.clock.newest, *self._reached.values()]))
        else:
            # Until a step has closed, it is not known which matches a wildcard has.
            unknown = self._wildcards and self._closed is None
            # Rows mostly come in the sensors' order, so among equals the last is the slowest.
            self._slowest = min(reversed(self._reached), key=self._reached.__getitem__, default="")
            complete = NEVER if unknown else self._reached.get(self._slowest, NEVER)
            last = max(complete, self.clock.now - self._lateness - 1)
            last -= last % self._step
        frames: list[Frame] = []
        resume = NEVER
        while (step := self._next()) <= last:
            if step >= resume and step not in self._open:
                resume = min([last + self._step, *self._open])
                if (gap := (resume - step) // self._step) > self._longest_gap(step):
                    self._skipped += gap
                    self._closed = resume - self._step
                    continue
            frames.append(self._frame(step))
            self._closed, self._skipped = step, 0
        return frames

    def _longest_gap(self, step: Micros) -> int:
        """Return how many steps without a sample are worth running from `step` on."""
        is_live = self._held.start is not None and step > self._held.start
        standing = (
            self._held.standing(n, step) for n, s in self.sensors.items() if s.silence_lasts
        )
        if is_live and (self._bridges_empty_gaps or any(standing)):
            return self._max_gap
        return min(self._max_gap, _LONGEST_EMPTY_GAP)

    def _next(self) -> Micros:
        return min(self._open) if self._closed is None else self._closed + self._step

    def _step_of(self, time: Micros) -> Micros:
        return time + -time % self._step

    def _bucket(self, step: Micros, sensor: str) -> Bucket:
        if (buckets := self._open.get(step)) is None:
            buckets = self._open[step] = {}
        if (bucket := buckets.get(sensor)) is None:
            bucket = buckets[sensor] = Bucket()
        return bucket

    def _buckets_of(self, name: str) -> Iterator[Bucket]:
        steps = (self._held.buckets, *self._open.values())
        return (buckets[name] for buckets in steps if name in buckets)

    def _frame(self, step: Micros) -> Frame:
        buckets = self._open.pop(step, {})
        readings = {}
        for name, sensor in self.sensors.items():
            bucket = buckets.get(name)
            if name in self._lasting:
                if reading := self._held.close(name, bucket, step):
                    readings[name] = reading
            elif bucket and bucket.is_complete(sensor, self._step):
                readings[name] = bucket.reading(sensor, step, self._step)
        is_uncertain = any(
            _is_uncertain(self.sensors[name], readings[name], buckets.get(name))
            for name in self._limited
            if name in readings
        )
        return Frame(step, readings, self._skipped, is_uncertain)

    def save(self) -> Plain:
        def flat(buckets: dict[str, Bucket]) -> Plain:
            return {name: astuple(bucket) for name, bucket in buckets.items()}

        return {
            "clock": self.clock.save(),
            "arrived": self._arrived,
            "live": self._held.start,
            "closed": self._closed,
            "skipped": self._skipped,
            "reached": self._reached,
            "open": [[step, flat(buckets)] for step, buckets in self._open.items()],
            "held": flat(self._held.buckets),
            "conversions": {n: s.conversion for n, s in self.sensors.items() if s.conversion},
        }

    def restore(self, state: Plain) -> set[str]:
        """Take over the samples of the sensors that are still read as they were, and name those."""

        def buckets(flat: Plain) -> dict[str, Bucket]:
            return {name: Bucket(*fields) for name, fields in flat.items() if name in kept}

        for name in state["reached"]:
            self.takes(name)
        self._reached = {name: state["reached"].get(name, NEVER) for name in self.sensors}
        self.clock, self._arrived = EventClock(*state["clock"]), state["arrived"]
        self._closed, self._skipped = state["closed"], state["skipped"]
        self._held.start = state.get("live", self._closed)
        before = state.get("conversions", {})
        kept = {name for name, each in self.sensors.items() if before.get(name) == each.conversion}
        self._open = {step: buckets(flat) for step, flat in state["open"]}
        self._held.buckets = buckets(state["held"])
        return kept


def _is_uncertain(sensor: SensorSettings, reading: Reading, bucket: Bucket | None) -> bool:
    if sensor.counter:
        return sensor.error is not None and math.isinf(reading.upper)
    if sensor.aggregate == "sum":  # Its `range` is of each sample.
        return bucket is not None and bucket.most is not None and sensor.rules_out(bucket.most)
    return sensor.rules_out(reading.value)


def frames_of(
    config: Config, settings: SteppedSettings, sensors: Sequence[str], inputs: Iterable[Input]
) -> Iterator[Frame]:
    """Cut a whole record into the frames that the engine would give a model."""
    framer = Framer(config, settings, sensors)
    conditioners = {name: Conditioner(sensor) for name, sensor in framer.sensors.items()}
    ranges: dict[str, RangeCheck | None] = {}
    for item in inputs:
        if isinstance(item, Sample):
            if item.sensor not in conditioners:
                if not framer.takes(item.sensor):
                    continue
                conditioners[item.sensor] = Conditioner(framer.sensors[item.sensor])
            item = conditioners[item.sensor].take(item)
        if isinstance(item, Sample):
            if item.sensor not in ranges:
                ranges[item.sensor] = RangeCheck.of(framer.sensors[item.sensor])
            check = ranges[item.sensor]
            framer.add(item, check is not None and check.is_code(item.time, item.value, item.age))
            yield from framer.close()
        elif item.time is not None:
            for name in conditioners.keys() & item.unknown:
                conditioners[name].end_value()
                framer.end_value(name, item.time, final=item.is_final)
    yield from framer.close(everything=True)
