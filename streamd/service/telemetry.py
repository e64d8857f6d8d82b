"""What the daemon counts as it works. Plain numbers: they are turned into metrics on a scrape."""

from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, field

from streamd.engine.messages import Body, Message
from streamd.ingest.samples import Reason

STEP_BUCKETS = (1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0)


@dataclass
class StepTimes:
    counts: list[int] = field(default_factory=lambda: [0] * (len(STEP_BUCKETS) + 1))
    seconds: float = 0.0


class Telemetry:
    def __init__(self) -> None:
        self.samples = 0
        self.rejected = dict.fromkeys(Reason, 0)
        self.worker_deaths = 0
        self.reloads = Counter({"applied": 0, "refused": 0})
        self.config_valid = True
        self.steps: dict[str, StepTimes] = {}
        self.latest: dict[str, Body] = {}
        """The last estimate message of each topic."""
        self.newest: dict[str, Body] = {}
        """The last estimate message of each model."""
        self._signal_models: set[str] = set()
        self._per_sample = 0.0

    def configure(self, models: set[str], stepped: set[str]) -> None:
        self._signal_models = models - stepped
        self.steps = {name: self.steps.get(name) or StepTimes() for name in sorted(models)}
        self.newest = {name: body for name, body in self.newest.items() if name in models}

    def count_samples(self, count: int, seconds: float) -> None:
        if count:
            self.samples += count
            self._per_sample = seconds / count

    def time_step(self, model: str, seconds: float, count: int = 1) -> None:
        if times := self.steps.get(model):
            times.counts[bisect_left(STEP_BUCKETS, seconds)] += count
            times.seconds += seconds * count

    def observe(self, messages: list[Message]) -> None:
        counts: Counter[str] = Counter()
        for topic, body in messages:
            if body is None:
                self.latest.pop(topic, None)
            elif "values" in body:
                self.latest[topic] = self.newest[body["model"]] = body
                counts[body["model"]] += 1
        # A signal's step is too short to time alone, so it is given its share of its batch.
        for model in self._signal_models.intersection(counts):
            self.time_step(model, self._per_sample, counts[model])
