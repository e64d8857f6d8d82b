"""Handing each model's waiting frames to a worker, one job at a time."""

import asyncio
import pickle
import time
from collections.abc import Callable, Coroutine
from dataclasses import replace
from typing import Any

from streamd.config.model import SteppedSettings
from streamd.engine.steps import Job, JobResult, give_up
from streamd.service.ledger import Ledger
from streamd.service.logs import Throttle, log
from streamd.service.pace import Pace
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
        site = self._ledger.site
        self._blanks = {name: pickle.dumps(m) for name, m in site.models.items()}
        self._paces = {
            name: Pace(settings, site.models[name].has_bounds)
            for name, settings in site.config.models.items()
            if isinstance(settings, SteppedSettings)
        }

    def dispatch(self) -> None:
        if self._ledger.failure:
            return
        engine = self._ledger.engine
        for name in [each for each in engine.ready - self._busy if engine.runners[each].has_job]:
            self._busy.add(name)
            self._spawn(
                self._run(self._blanks[name], self._paces[name], engine.runners[name].job())
            )

    async def _run(self, blank: bytes, pace: Pace, job: Job) -> None:
        started = time.monotonic()
        outcome = await self._outcome(blank, job)
        if lag := pace.record(outcome.steps, time.monotonic() - started):
            event = "a model is falling behind its readings"
            log.warning(event, model=job.model, load=round(lag.load, 2), advice=lag.advice)
        for step in outcome.steps:
            if step.failure:
                self._throttle.warn(job.model, "a step failed", model=job.model, error=step.failure)
            else:
                self._telemetry.time_step(job.model, step.seconds)
        self._busy.remove(job.model)
        self._ledger.engine.complete(job, outcome)
        self._ledger.commit_soon()
        self.dispatch()

    async def _outcome(self, blank: bytes, job: Job) -> JobResult:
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
