"""Handing each model's waiting frames to a worker, one job at a time."""

import asyncio
import pickle
from collections.abc import Callable, Coroutine
from dataclasses import replace
from typing import Any

from streamd.engine.steps import Job, Outcome, give_up
from streamd.service.ledger import Ledger
from streamd.service.logs import Throttle
from streamd.service.telemetry import Telemetry
from streamd.service.workers import WorkerDied, Workers

_ATTEMPTS = 4

Spawn = Callable[[Coroutine[Any, Any, None]], asyncio.Task[None]]


class Dispatcher:
    def __init__(self, ledger: Ledger, workers: Workers, telemetry: Telemetry, spawn: Spawn):
        self._ledger, self._workers = ledger, workers
        self._telemetry, self._spawn = telemetry, spawn
        self._throttle = Throttle()
        self._busy: set[str] = set()
        self.load()

    def load(self) -> None:
        self._blanks = {name: pickle.dumps(m) for name, m in self._ledger.site.models.items()}

    def dispatch(self) -> None:
        if self._ledger.failure:
            return
        engine = self._ledger.engine
        for name in engine.ready - self._busy:
            self._busy.add(name)
            self._spawn(self._run(self._blanks[name], engine.runners[name].job()))

    async def _run(self, blank: bytes, job: Job) -> None:
        outcome = await self._outcome(blank, job)
        for step in outcome.steps:
            if step.failure:
                self._throttle.warn(job.model, "a step failed", model=job.model, error=step.failure)
            else:
                self._telemetry.time_step(job.model, step.seconds)
        self._busy.remove(job.model)
        self._ledger.engine.complete(job, outcome)
        self._ledger.commit_soon()
        self.dispatch()

    async def _outcome(self, blank: bytes, job: Job) -> Outcome:
        for _ in range(_ATTEMPTS):
            try:
                return await self._workers.run(blank, job)
            except WorkerDied:
                self._telemetry.worker_deaths += 1
                self._throttle.warn("worker", "a worker died; it is replaced", model=job.model)
                # One frame at a time, so that only a step which itself kills workers is given up.
                job = replace(job, frames=job.frames[:1])
            except Exception as error:
                return give_up(job, f"{type(error).__name__}: {error}")
        return give_up(job, f"its worker died {_ATTEMPTS} times on this step")
