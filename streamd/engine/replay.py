"""Driving the engine through a record, with every step run in this process."""

from collections.abc import Iterable, Iterator
from itertools import islice

from streamd.core.timebase import ALWAYS
from streamd.engine.core import Engine
from streamd.engine.messages import Message
from streamd.engine.steps import run_job
from streamd.ingest.samples import Input, Reason, Sample
from streamd.site import Site

_BATCH = 128


class Replay:
    def __init__(self, site: Site, *, alarms_only: bool = False) -> None:
        self._alarms_only = alarms_only
        self.engine = Engine(site)
        self.rejected: dict[Reason, tuple[int, str]] = {}
        """How many inputs were rejected for each reason, and the first one's cause."""
        self.failures: dict[str, str] = {}
        """The first error of each model that threw."""
        self.first, self.last = ALWAYS.end, ALWAYS.start
        self._models = site.models

    def run(self, inputs: Iterable[Input]) -> Iterator[list[Message]]:
        """Yield the messages in batches. The end of the record closes the open steps."""
        engine, stream = self.engine, iter(inputs)
        # With stepped models, results follow each sample, so that all come out in time order.
        while batch := list(islice(stream, 1 if self._models else _BATCH)):
            if times := [item.time for item in batch if isinstance(item, Sample)]:
                self.first, self.last = min(self.first, *times), max(self.last, *times)
            engine.ingest(batch)
            if engine.ready or engine.messages or engine.rejections:
                yield from self._results()
        engine.finish()
        yield from self._results()

    def _results(self) -> Iterator[list[Message]]:
        engine = self.engine
        while engine.ready:
            name = min(engine.ready)
            job = engine.runners[name].job()
            outcome = run_job(self._models[name], job, budget=0.25)
            engine.complete(job, outcome)
            for step in outcome.steps:
                if step.failure:
                    self.failures.setdefault(name, step.failure)
            yield self._take_messages()
        for reason, detail, *_ in engine.rejections:
            count, first = self.rejected.get(reason, (0, detail))
            self.rejected[reason] = (count + 1, first)
        engine.rejections.clear()
        engine.discard_changes()
        if engine.messages:
            yield self._take_messages()

    def _take_messages(self) -> list[Message]:
        messages = self.engine.take_messages()
        if self._alarms_only:
            return [(topic, body) for topic, body in messages if body and "state" in body]
        return messages
