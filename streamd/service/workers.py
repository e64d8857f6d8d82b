"""Running steps away from the event loop: in local processes, or on a Dask cluster."""

import asyncio
import multiprocessing
import os
import signal
import threading
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import Any, Protocol

from streamd.config.service import WorkerSettings
from streamd.core.errors import import_extra
from streamd.engine.steps import Job, JobResult, run_pickled
from streamd.service.logs import Throttle

# A job returns after about this long, so that a backlog is published as it is worked off.
_BUDGET = 0.25


class WorkerDied(Exception):
    """The process that ran a job ended before it gave the outcome."""


class Workers(Protocol):
    async def run(self, blank: bytes, job: Job) -> JobResult: ...

    async def close(self) -> None: ...


def make_workers(settings: WorkerSettings) -> Workers:
    return DaskWorkers(settings.dask) if settings.dask else LocalWorkers(settings.processes)


class LocalWorkers:
    """Processes are started as needed. Each is a pool of its own, so a death harms one job."""

    def __init__(self, limit: int) -> None:
        # After a crash, multiprocessing's own helper would warn in plain text amid the JSON log.
        os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")
        self._places = asyncio.Semaphore(limit)
        self._idle: list[ProcessPoolExecutor] = []

    async def run(self, blank: bytes, job: Job) -> JobResult:
        async with self._places:
            pool = self._idle.pop() if self._idle else start_pool()
            try:
                return await asyncio.wrap_future(pool.submit(run_pickled, blank, job, _BUDGET))
            except (BrokenExecutor, OSError) as error:
                pool.shutdown(wait=False)
                pool = start_pool()
                raise WorkerDied(str(error)) from error
            finally:
                self._idle.append(pool)

    async def close(self) -> None:
        """A step that is cut short is run again at the next start: its frame is on disk."""
        for child in multiprocessing.active_children():
            child.kill()
        for pool in self._idle:
            pool.shutdown(cancel_futures=True)


def start_pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare_worker)


def _prepare_worker() -> None:
    """Leave the terminal's signals to the daemon, and end when it does, however that is."""
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


class DaskWorkers:
    def __init__(self, address: str) -> None:
        self._distributed = import_extra("distributed", "dask", "workers.dask")
        self._address = address
        self._client: Any = None
        self._connecting = asyncio.Lock()
        self._throttle = Throttle()

    async def run(self, blank: bytes, job: Job) -> JobResult:
        """Wait for as long as the cluster is away: the frames are safe on disk meanwhile."""
        while True:
            try:
                client = await self._connect()
                future = client.submit(run_pickled, blank, job, _BUDGET, pure=False)
                outcome: JobResult = await future
                return outcome
            except self._distributed.KilledWorker as error:
                raise WorkerDied(str(error)) from error
            except Exception as error:
                event = "the Dask cluster did not run a step; retrying"
                self._throttle.warn("dask", event, address=self._address, reason=repr(error))
                await asyncio.sleep(1)

    async def close(self) -> None:
        if self._client is not None:
            await self._client.close(timeout=2)

    async def _connect(self) -> Any:
        async with self._connecting:
            if self._client is None or self._client.status == "closed":
                self._client = await self._distributed.Client(
                    self._address, asynchronous=True, set_as_default=False, timeout=10
                )
        return self._client
