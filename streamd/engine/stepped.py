"""One model with a step: its open steps, the frames that wait for a worker, and its results."""

import hashlib
import math
import pickle
from collections import deque
from dataclasses import replace
from functools import partial
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

import orjson

from streamd.alarms.board import AlarmBoard
from streamd.alarms.finding import AlarmId, AlarmOutcome
from streamd.config.model import SteppedSettings
from streamd.config.settings import Config
from streamd.core.errors import some
from streamd.core.plain import JSON_OPTIONS, Plain
from streamd.core.state import Changes, Saved
from streamd.core.timebase import ALWAYS, from_seconds, rfc3339
from streamd.engine.frames import Framer
from streamd.engine.messages import Message, topic_of
from streamd.engine.steps import Job, JobResult, Step
from streamd.ingest.samples import Sample
from streamd.models.base import Frame, Model, Order, Reading

_FRAMES_PER_JOB = 500
_NOT_THE_PLANT = {"alarms", "lateness", "max_gap", "crs"}
_SENSOR_FACTS = {"unit", "error", "sigma", "range", "max_rate", "aggregate"}
_SENSOR_FACTS |= {"scale", "offset", "counter", "mean_over", "replaced"}


class SteppedRunner:
    def __init__(
        self, name: str, model: Model, config: Config, board: AlarmBoard, changes: Changes
    ) -> None:
        settings = config.models[name]
        assert isinstance(settings, SteppedSettings)
        self.name = name
        self.topic = topic_of(config.mqtt.prefix, "estimate", name)
        self.framer = Framer(config, settings, model.sensors)
        self.sensors = tuple(model.sensors)
        self.pending: deque[Frame] = deque()
        self._orders: list[Order] = []
        """These wait for the next step to close."""
        self.held_from = ALWAYS.end
        """The frames from this time on wait for the model's next edition."""
        self._step = settings.step
        self._board = board
        self._source = board.source(name, "", settings.alarms.over(config.alarms))
        self._changes = changes
        keys = settings.model_dump(exclude_defaults=True, exclude=_NOT_THE_PLANT)
        facts = {
            sensor: facts.model_dump(exclude_defaults=True, include=_SENSOR_FACTS)
            for sensor, facts in self.framer.sensors.items()
        }
        self._fingerprint = _digest(keys, facts, model.source_digest(), str(config.timezone))
        keys |= {"sensor facts": facts, "timezone": str(config.timezone)}
        self._parts = {key: _digest(value)[:16] for key, value in keys.items()}
        self._model = model
        self.edit: str | None = None
        """This says what became of the saved state, if the model is not as it was then."""
        self._state = orjson.dumps(model.save(), option=JSON_OPTIONS)
        self._missed = 0
        self._seq = 0

    @property
    def state(self) -> bytes:
        """What the model saved after its last step, as JSON."""
        return self._state

    def restore(self, saved: Saved) -> None:
        """Carry on from saved state. An edited model keeps what still applies, and its `seq`."""
        if record := saved.take("model", self.name):
            self._seq = record["seq"]
            if record["fingerprint"] == self._fingerprint:
                self._state, self._missed = orjson.dumps(record["state"]), record["missed"]
            else:
                self.edit = self._carry_over(record)
                self._board.start_afresh(self._source)
        self._orders = list(map(_restore_order, saved.take("orders", self.name) or ()))
        record = saved.take("steps", self.name)
        if record and record["step"] == self._step:
            kept = self.framer.restore(record)
            frames = (saved.take("frame", name) for name in saved.names("frame", f"{self.name}/"))
            restored = (self._restore_frame(frame, kept) for frame in frames)
            self.pending.extend(sorted(restored, key=lambda frame: frame.time))
        self._changes.touch("model", self.name, self._save_model)
        self._changes.touch("steps", self.name, self._save_steps)

    def order(self, order: Order) -> None:
        if order not in self._orders:
            self._orders.append(order)
            self._changes.put("orders", self.name, [tuple(each) for each in self._orders])

    def _carry_over(self, record: Plain) -> str:
        then, kept, cause = record.get("parts", {}), None, ""
        edited = {key for key in then | self._parts if then.get(key) != self._parts.get(key)}
        if "kind" not in edited:
            model: Model = pickle.loads(pickle.dumps(self._model))
            try:
                if kept := model.carry_over(record["state"], edited):
                    self._state = orjson.dumps(model.save(), option=JSON_OPTIONS)
                    self._missed = record["missed"]
            except Exception as error:  # As with a step that fails, the rest must go on.
                kept, cause = None, f" ({type(error).__name__}: {error})"
        text = f"keeps {kept}" if kept else f"starts afresh{cause}"
        if alarms := [f"{each.kind}/{each.subject}" for each in self._source.findings()]:
            text += f". Unless it still finds them, these end as withdrawn: {some(alarms, 8)}"
        return f"has changed, and {text}"

    def take(self, sample: Sample, is_code: bool) -> bool:
        """Take a sample, and queue the steps that it closes. False if its own step had closed."""
        is_open = self.framer.add(sample, is_code)
        self._changes.touch("steps", self.name, self._save_steps)
        if self.framer.may_close():
            self._queue(self.framer.close())
        return is_open

    def close_steps(self, *, everything: bool = False, changed: bool = True) -> None:
        """Queue the steps that have closed. `changed` says that the open ones took a sample."""
        frames = self.framer.close(everything=everything)
        if frames or changed:
            self._changes.touch("steps", self.name, self._save_steps)
        self._queue(frames)

    def catch_up(self, missed: Plain) -> None:
        """Give a new model the saved `frames` that have passed `after` the end of its fit."""
        frames = [self._restore_frame(each, set(self.framer.sensors)) for each in missed["frames"]]
        self.framer.resume_after(frames[-1].time if frames else missed["after"])
        self._queue(frames)

    def _queue(self, frames: list[Frame]) -> None:
        for frame in frames:
            step = from_seconds(self._step)
            under_work = self._board.plan.among(self.framer.sensors, frame.time, step)
            if under_work or self._orders:
                frame = replace(frame, under_work=under_work, orders=tuple(self._orders))
                self._orders.clear()
                self._changes.delete("orders", self.name)
            self.pending.append(frame)
            self._changes.touch("frame", f"{self.name}/{frame.time}", partial(save_frame, frame))

    @property
    def has_job(self) -> bool:
        return bool(self.pending) and self.pending[0].time < self.held_from

    def job(self) -> Job:
        free = takewhile(lambda frame: frame.time < self.held_from, self.pending)
        frames = tuple(islice(free, _FRAMES_PER_JOB))
        return Job(self.name, self._fingerprint, self._state, self._missed, frames)

    def complete(self, job: Job, outcome: JobResult, messages: list[Message]) -> None:
        """Publish a job's results, unless the model was edited while it ran."""
        if (job.fingerprint, job.state) != (self._fingerprint, self._state):
            return
        if not self.pending or self.pending[0].time != job.frames[0].time:
            return
        untold = [*(order for frame in self.pending for order in frame.orders), *self._orders]
        for step in outcome.steps:
            frame = self.pending.popleft()
            del untold[: len(frame.orders)]
            self._changes.delete("frame", f"{self.name}/{step.time}")
            self._seq += 1
            head = {"model": self.name, "time": rfc3339(step.time), "seq": self._seq}
            messages.append((self.topic, head | step.fields))
            self._report(step, frame, {order.alarm for order in untold})
        self._state, self._missed = outcome.state, outcome.missed
        self._changes.touch("model", self.name, self._save_model)

    def _report(self, step: Step, frame: Frame, untold: set[AlarmId | None]) -> None:
        """The alarms in `untold` have been ended by an operator, which this step did not know."""
        found = [f for f in step.findings if f.proven or (f.kind, f.subject) not in untold]
        if step.failure:  # It says nothing about the plant, so the model's other alarms stand.
            found += self._source.findings(but="model_error")
        ended: dict[AlarmId, AlarmOutcome] = {}
        if any(order.action == "work" for order in frame.orders):
            ended = dict.fromkeys(self._source.conditions, "withdrawn")
        ended.update(step.ended)
        accepted = [each.alarm for each in frame.orders if each.alarm and each.action == "accept"]
        readings = {name: each.value for name, each in frame.readings.items()} if found else None
        self._board.report(self._source, step.time, found, ended, accepted, readings)

    def _save_model(self) -> Plain:
        return {
            "fingerprint": self._fingerprint,
            "parts": self._parts,
            "seq": self._seq,
            "missed": self._missed,
            "state": orjson.Fragment(self._state),
        }

    def _save_steps(self) -> Plain:
        return {"step": self._step} | self.framer.save()

    def _restore_frame(self, record: Plain, sensors: set[str]) -> Frame:
        readings = {
            name: Reading(value, _or(lower, -math.inf), _or(upper, math.inf), sigma, age)
            for name, (value, lower, upper, sigma, age) in record["readings"].items()
            if name in sensors
        }
        for name, (least, most) in record.get("spreads", {}).items():
            if name in readings:
                spread = _or(least, -math.inf), _or(most, math.inf)
                readings[name] = replace(readings[name], spread=spread)
        return Frame(
            record["time"],
            readings,
            record["skipped"],
            record.get("uncertain", False),
            frozenset(record.get("work", ())),
            tuple(map(_restore_order, record.get("orders", ()))),
        )


def _restore_order(record: Plain) -> Order:
    action, alarm, sensors, start, until = record
    return Order(action, alarm and tuple(alarm), tuple(sensors), start, until)


def save_frame(frame: Frame) -> Plain:
    """An infinite bound is written as null."""
    readings = {n: (r.value, r.lower, r.upper, r.sigma, r.age) for n, r in frame.readings.items()}
    spreads = {name: r.spread for name, r in frame.readings.items() if r.spread}
    record = {
        "time": frame.time,
        "skipped": frame.skipped,
        "readings": readings,
        "spreads": spreads,
    }
    if frame.under_work or frame.orders:
        record |= {"work": sorted(frame.under_work), "orders": [tuple(o) for o in frame.orders]}
    return record | {"uncertain": True} if frame.is_uncertain else record


def _or(number: float | None, infinity: float) -> float:
    return infinity if number is None else number


def _digest(*facts: Any) -> str:
    """Identify what a model's state depends on. A file counts by its content, not its place."""

    def spell(value: Any) -> str:
        return "" if isinstance(value, Path) else str(value)

    options = JSON_OPTIONS | orjson.OPT_NON_STR_KEYS
    return hashlib.sha256(orjson.dumps(facts, default=spell, option=options)).hexdigest()[:32]
