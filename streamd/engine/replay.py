"""Driving the engine through a record, with every step run in this process."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, groupby
from typing import NamedTuple, cast

import orjson

from streamd.alarms.commands import check_command
from streamd.core.errors import UserError
from streamd.core.plain import Plain
from streamd.core.state import Key
from streamd.core.timebase import ALWAYS, Micros, rfc3339
from streamd.engine.core import Engine
from streamd.engine.events import Arrival, Event
from streamd.engine.messages import Message
from streamd.engine.steps import run_job
from streamd.ingest.samples import Input, Reason, Sample
from streamd.models.base import Frame
from streamd.site import Site

_BATCH = 128
_KEEP_EVERY = 4096


class Reload(NamedTuple):
    """The daemon went on with another site, from its saved records."""

    site: Site
    waiting: Mapping[str, Micros] | None
    """The models' frames from these times on are left to the next site. None if none follows."""
    frames: Mapping[str, Plain]
    """These are for `catch_up`."""
    is_first: bool = False


def catch_up(engine: Engine, frames: Mapping[str, Plain]) -> None:
    for name in frames.keys() & engine.runners.keys():
        engine.runners[name].catch_up(frames[name])
        if engine.runners[name].pending:
            engine.ready.add(name)


class Replay:
    def __init__(self, site: Site, *, alarms_only: bool = False) -> None:
        self._alarms_only = alarms_only
        self.site, self.engine = site, Engine(site)
        self.rejected: dict[Reason, tuple[int, str]] = {}
        """How many inputs were rejected for each reason, and the first one's cause."""
        self.failures: dict[str, str] = {}
        """The first error of each model that threw."""
        self.refused: list[str] = []
        """Why each command that was not obeyed was refused."""
        self.commands: list[tuple[Micros, Plain]] = []
        """Each command's fields, with the data's time at which it came, and `refused` if it was."""
        self.first, self.last = ALWAYS.end, ALWAYS.start
        self.withheld: Callable[[list[Message]], None] | None = None
        """It is given the messages that `alarms_only` leaves out."""
        self._records: dict[Key, bytes] | None = None
        """The state is kept only while a reload is to come."""
        self._unsaved: dict[str, list[Frame]] = defaultdict(list)
        """Otherwise each model is ahead of its runner's saved state by these frames."""
        self._calls = 0

    def run(
        self,
        inputs: Iterable[Input | Arrival | Event | Reload],
        commands: Sequence[Event] = (),
        *,
        finish: bool = True,
    ) -> Iterator[list[Message]]:
        """Yield the messages in batches. With `finish`, the record's end closes the open steps.

        Each of the `commands` is obeyed once the samples up to its time have been taken.
        """
        waiting = sorted(commands, key=lambda event: event.arguments[1])[::-1]
        # With stepped models, results follow each sample, so that all come out in time order.
        size = 1 if self.site.models or commands else _BATCH
        engine = self.engine
        batch: list[Input] = []
        for kind, items in groupby(inputs, type):
            if kind is Sample and size == 1 and not commands:
                yield from self._one_by_one(cast(Iterator[Sample], items))
                continue
            for item in items:
                sample = item.sample if type(item) is Arrival else item
                if isinstance(sample, Sample):
                    if sample.time > self.last:
                        if commands:
                            yield from self._obey(waiting, sample.time - 1)
                        self.last = sample.time
                    if sample.time < self.first:
                        self.first = sample.time
                if isinstance(item, Reload):
                    engine.ingest(batch)
                    yield from self._results()
                    engine = self._reload(item)
                    size = 1 if self.site.models else size
                elif isinstance(item, (Arrival, Event)):
                    engine.ingest(batch)
                    yield from self._results()
                    self._apply(item)
                else:
                    batch.append(item)
                    if len(batch) < size:
                        continue
                    engine.ingest(batch)
                batch.clear()
                if engine.ready or engine.messages or engine.rejections:
                    yield from self._results()
        engine.ingest(batch)
        for runner in engine.runners.values():
            runner.held_from = ALWAYS.end
        if finish:
            engine.finish()
        yield from self._results()
        if commands:
            yield from self._obey(waiting, self.last)
        self.refused += [f"{rfc3339(e.arguments[1])}: the data ends before it" for e in waiting]

    def _one_by_one(self, samples: Iterator[Sample]) -> Iterator[list[Message]]:
        """Give each sample's results before the next is taken, with one call for those between."""
        engine = self.engine

        def up_to_a_result(first: Sample) -> Iterator[Sample]:
            for sample in chain((first,), samples):
                if not self.first <= sample.time <= self.last:
                    self.first = min(self.first, sample.time)
                    self.last = max(self.last, sample.time)
                yield sample
                if engine.ready or engine.messages or engine.rejections:
                    return

        for first in samples:
            engine.ingest(up_to_a_result(first))
            if engine.ready or engine.messages or engine.rejections:
                yield from self._results()

    def _reload(self, reload: Reload) -> Engine:
        records = {} if reload.is_first else self._kept_records()
        self.site, samples = reload.site, self.engine.samples
        self.engine = engine = Engine(self.site, records)
        self._records, engine.samples = None if reload.waiting is None else records, samples
        self._unsaved.clear()
        catch_up(engine, reload.frames)
        for name, runner in engine.runners.items():
            runner.held_from = (reload.waiting or {}).get(name, ALWAYS.end)
            if not reload.is_first:
                self.site.models[name].restore(orjson.loads(runner.job().state))
        return engine

    def _kept_records(self) -> dict[Key, bytes]:
        records = (self._records or {}) | self.engine.take_changes()
        return {key: record for key, record in records.items() if record}

    def _obey(self, waiting: list[Event], time: int) -> Iterator[list[Message]]:
        """Obey the commands up to a time of the data, which also ends their shelving."""
        while waiting and waiting[-1].arguments[1] <= time:
            self.engine.expire_shelves(waiting[-1].arguments[1])
            self._apply(waiting.pop())
        self.engine.expire_shelves(time)
        yield from self._results()

    def _apply(self, item: Arrival | Event) -> None:
        if isinstance(item, Arrival):
            self.engine.ingest([item.sample], item.now)
            return
        fields: Plain = {}
        try:
            if item.name == "command":
                command = check_command(item.arguments[0])
                fields = command.model_dump(mode="json", by_alias=True, exclude_unset=True)
                self.commands.append((max(self.last, 0), fields))
            self.engine.apply(item)
        except UserError as error:
            fields["refused"] = str(error)
            self.refused.append(f"{rfc3339(item.arguments[1])}: {error}")

    def _results(self) -> Iterator[list[Message]]:
        engine = self.engine
        while engine.ready and (due := [n for n in engine.ready if engine.runners[n].has_job]):
            name = min(due)
            job = engine.runners[name].job()
            unsaved = self._unsaved[name] if self._records is None else None
            outcome = run_job(self.site.models[name], job, 0.25, unsaved)
            engine.complete(job, outcome)
            for step in outcome.steps:
                if step.failure:
                    self.failures.setdefault(name, step.failure)
            yield self._take_messages()
        for reason, detail, *_ in engine.rejections:
            count, first = self.rejected.get(reason, (0, detail))
            self.rejected[reason] = (count + 1, first)
        engine.rejections.clear()
        self._calls += 1
        if self._records is None:
            engine.discard_changes()
        elif self._calls % _KEEP_EVERY == 0:
            self._records = self._kept_records()
        if engine.messages:
            yield self._take_messages()

    def _take_messages(self) -> list[Message]:
        messages = self.engine.take_messages()
        if self._alarms_only:
            if self.withheld:
                self.withheld([each for each in messages if each[1] and "state" not in each[1]])
            return [(topic, body) for topic, body in messages if body and "state" in body]
        return messages
