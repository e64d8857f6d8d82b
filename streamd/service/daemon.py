"""The daemon: wiring the parts together, the heartbeat, reloading and stopping."""

import asyncio
import signal
import time
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack, suppress
from typing import Any

from streamd import __version__
from streamd.core.errors import RunError, UserError
from streamd.core.plain import Plain
from streamd.core.timebase import from_seconds
from streamd.engine.core import Engine
from streamd.engine.messages import Body, Message
from streamd.history.editions import Prepared
from streamd.history.reader import History
from streamd.history.variables import Variables
from streamd.ingest.router import Router
from streamd.service import http, systemd
from streamd.service.couriers import Notifier
from streamd.service.dispatch import Dispatcher
from streamd.service.intake import Intake, wall_clock
from streamd.service.learner import Learner
from streamd.service.ledger import Ledger
from streamd.service.link import Link
from streamd.service.logs import Throttle, log
from streamd.service.metrics import Scrape
from streamd.service.outages import OutageAlarm
from streamd.service.preflight import check_runnable
from streamd.service.retained import correct_retained_alarms
from streamd.service.sessions import MainSession, SparkplugSession
from streamd.service.store import Store, StoreError, StoreLocked
from streamd.service.telemetry import Telemetry
from streamd.service.workers import Workers, make_workers
from streamd.site import Site, load_site
from streamd.web.status import routes as status_page
from streamd.web.status.views import Views

_TICK = 0.1
_SATURATED = 0.5
_PAGE_SLACK = 2
"""The history's batches take at most this many times their size in the store."""
_CHECK_RETAINED_AFTER = 15.0
_FIXED_AT_START = ("state_dir", "http", "workers")


async def run_daemon(site: Site) -> None:
    """Run until SIGTERM or SIGINT. A bug ends the process, which then recovers from disk."""
    check_runnable(site)
    async with AsyncExitStack() as stack:
        workers = make_workers(site.config.workers)
        store = _open_store(site)
        stack.callback(store.close)
        stack.push_async_callback(workers.close)
        daemon = Daemon(site, store, workers)
        app = http.make_app(daemon.health, daemon.readiness, daemon.scrape)
        status_page.mount(app, daemon.views)
        server = await http.serve(app, site.config.http)
        stack.push_async_callback(server.cleanup)
        host, port = server.addresses[0][:2]
        log.info("started", version=__version__, config=str(site.path), http=f"{host}:{port}")
        await daemon.run()
    log.info("stopped")


def _open_store(site: Site) -> Store:
    try:
        return Store(site.config.state_dir)
    except StoreLocked as error:
        if systemd.is_supervising():  # It is to try again, as the other daemon may end.
            raise RunError(str(error)) from error
        raise


class Daemon:
    def __init__(self, site: Site, store: Store, workers: Workers) -> None:
        self.ledger = Ledger(site, store)
        self.telemetry = Telemetry()
        self._started_with = site.config
        self._loop = asyncio.get_running_loop()
        self._stop: asyncio.Future[None] = self._loop.create_future()
        self._reload_wanted = asyncio.Event()
        self._tasks: set[asyncio.Task[None]] = set()
        self._throttle = Throttle()
        self._dispatcher = Dispatcher(self.ledger, workers, self.telemetry, self._spawn)
        self.intake = Intake(self.ledger, self.telemetry, self._dispatcher.dispatch)
        self.session = MainSession(self.ledger, self.intake)
        self._sparkplug: SparkplugSession | None = None
        self._links: dict[Link, asyncio.Task[None]] = {}
        self._outage = OutageAlarm()
        self._notifier = Notifier(self.ledger, self._spawn)
        self._learner = Learner(self.ledger, self._swap, self._dispatcher.dispatch)
        self._swapping = asyncio.Lock()
        self._warned: set[tuple[str, str]] = set()
        self.views = Views(self)
        self.ledger.observers += [self.telemetry.observe, self._log_alarms]
        self._configure()

    @property
    def site(self) -> Site:
        return self.ledger.site

    @property
    def engine(self) -> Engine:
        return self.ledger.engine

    @property
    def variables(self) -> Variables:
        return self.ledger.variables

    def history(self) -> Callable[[], History]:
        return self.ledger.keeper.reader()

    def service_status(self) -> dict[str, Plain]:
        telemetry, store = self.telemetry, self.ledger.store
        return {
            "paused": self.health(),
            "not_ready": self.readiness(),
            "connected": self.session.connection is not None,
            "broker_limits": self.broker_limits(),
            "config_valid": telemetry.config_valid,
            "samples": telemetry.samples,
            "rejected": {reason.value: n for reason, n in telemetry.rejected.items() if n},
            "outbox": store.waiting,
            "store_bytes": store.used(),
            "history_problem": self.ledger.keeper.problem,
            "learning": self._learner.status(),
        }

    def newest_estimate(self, model: str) -> Body | None:
        return self.telemetry.newest.get(model)

    async def command(self, fields: Plain) -> None:
        await self.intake.command(fields)

    def warn(self, event: str, reason: str) -> None:
        self._throttle.warn(event, event, reason=reason)

    def health(self) -> str | None:
        return self.intake.paused

    def readiness(self) -> str | None:
        down = (link for link in self._links if not link.ready)
        problems = (link.problem if link is self.session else link.alarm_message for link in down)
        return self.health() or next(problems, None if self._links else "starting")

    def broker_limits(self) -> dict[str, str]:
        """Return each limit of the broker that voids a promise, with what it costs."""
        return (self._sparkplug.limits() if self._sparkplug else {}) | self.session.limits()

    def scrape(self) -> Scrape:
        links = [link for link in (self.session, self._sparkplug) if link]
        return Scrape(self.ledger, self.telemetry, links, bool(self.intake.paused), self._notifier)

    async def run(self) -> None:
        self._loop.set_exception_handler(self._on_loop_error)
        for number in (signal.SIGTERM, signal.SIGINT):
            self._loop.add_signal_handler(number, self._end, None)
        self._loop.add_signal_handler(signal.SIGHUP, self._reload_wanted.set)
        await self._update_links()
        self._spawn(self._beat())
        self._spawn(self._reload_when_asked())
        self._spawn(self._check_retained_alarms())
        self._spawn(self._learner.run())
        systemd.notify("READY=1")
        try:
            await self._stop
            systemd.notify("STOPPING=1")
            self.intake.stopping = True
            await self._notifier.finish()
            await self._cancel(*self._tasks.difference(self._links.values()))
            self.ledger.commit()
            await self.session.say_goodbye()
            self.ledger.commit()
            if not self.ledger.failure:
                self.ledger.keeper.flush()
                self.ledger.commit()
                with suppress(StoreError):
                    self.ledger.store.shrink(spare=0)
        finally:
            self.ledger.close()
            await self._cancel(*self._tasks)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        def done(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled() and (error := task.exception()):
                self._end(error)

        task = self._loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(done)
        return task

    async def _cancel(self, *tasks: asyncio.Task[None]) -> None:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def _end(self, error: BaseException | None) -> None:
        if error:
            self.ledger.close()  # The engine may be half way through a sample.
        if not self._stop.done():
            self._stop.set_exception(error) if error else self._stop.set_result(None)

    def _on_loop_error(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        if "handle" in context and "exception" in context:
            self._end(context["exception"])
        else:
            loop.default_exception_handler(context)

    async def _beat(self) -> None:
        period = systemd.watchdog_period()
        last = pinged = time.monotonic()
        busy = 0.0
        while True:
            await asyncio.sleep(_TICK)
            now, work = time.monotonic(), self.ledger.busy_seconds + self.intake.busy_seconds
            # Silence proves nothing while we are behind, or if this process was itself stopped.
            attentive = work - busy < _SATURATED * (now - last) and now - last < 10 * _TICK
            self._tick(now - last if attentive else 0.0)
            last, busy = now, work
            if period and now - pinged >= period - 2 * _TICK:
                pinged = now
                systemd.notify("WATCHDOG=1", f"STATUS={self.readiness() or 'ready'}")

    def _tick(self, listened: float) -> None:
        engine, now = self.engine, wall_clock()
        self._check_limits()
        for link in self._links:
            link.tick()
        self._outage.update(engine, self._links, now)
        self._warn_of_limits()
        engine.note_sparkplug_link(up=self._sparkplug is None or self._sparkplug.is_listening)
        if listened and self.session.is_listening and self.intake.is_clear:
            engine.wait(from_seconds(listened), now)
        engine.expire_shelves(now)
        self.intake.work()
        self.ledger.commit()
        if not self.ledger.failure:
            self._notifier.tick()
            with suppress(StoreError):
                self.ledger.store.shrink()

    async def _check_retained_alarms(self) -> None:
        """Check them once for each connection, as the broker too may have been restored."""
        checked, has_run = None, bool(self.ledger.recall("subscriptions"))
        while True:
            await asyncio.sleep(_TICK)
            session, connection = self.session, self.session.connection
            if connection and session.ready and session.is_listening and connection is not checked:
                # With no earlier run known to either side, it can wait for the next round.
                if has_run or connection.session_present:
                    checked = connection
                    await correct_retained_alarms(self.ledger, session.settings)
                has_run = True
                await asyncio.sleep(_CHECK_RETAINED_AFTER)

    def _warn_of_limits(self) -> None:
        for link in self._links:
            for name, cost in link.limits().items():
                if (name, cost) not in self._warned:
                    self._warned.add((name, cost))
                    log.warning("the broker limits streamd", limit=name, effect=cost)

    def _check_limits(self) -> None:
        limits, problem = self.site.config.limits, None
        pending = sum(len(runner.pending) for runner in self.engine.runners.values())
        if self.ledger.store.used() - _PAGE_SLACK * self.ledger.keeper.waiting_bytes > limits.disk:
            problem = f"the store has reached limits.disk ({limits.disk} bytes)"
        elif pending > limits.pending_steps:
            problem = f"more than limits.pending_steps ({limits.pending_steps}) wait for a worker"
        if problem and not self.intake.over_limit:
            self._throttle.warn("limit", "taking no samples for now", reason=problem)
        self.intake.over_limit = problem

    async def _reload_when_asked(self) -> None:
        while True:
            await self._reload_wanted.wait()
            self._reload_wanted.clear()
            try:
                await self._swap(self._read_again)
            except Exception as error:
                problems = (str(error) or repr(error)).splitlines()
                log.error("reload refused; the config stays as it was", problems=problems)
                self.telemetry.config_valid = False
            else:
                await self._update_links()
                log.info("reloaded")
                self.telemetry.config_valid = True
            self.telemetry.reloads["applied" if self.telemetry.config_valid else "refused"] += 1

    def _read_again(self) -> Prepared:
        site = load_site(self.site.path)
        check_runnable(site)
        return self.ledger.editions.prepare(site)

    async def _swap(self, prepare: Callable[[], Prepared]) -> None:
        """Do all that can fail, and only then touch what is running."""
        async with self._swapping:
            prepared = await asyncio.to_thread(prepare)
            router = Router(prepared.site.config, previous=self.intake.router)
            self.intake.work()
            self.ledger.commit()
            if self.ledger.failure:
                raise UserError(self.ledger.failure)
            self.ledger.load(prepared)
            self.intake.router = router
            self._dispatcher.load()
            self._configure()
            self.ledger.commit()

    def _configure(self) -> None:
        site = self.site
        self.telemetry.configure(set(site.config.models), set(site.models))
        self._learner.configure()
        for warning in site.warnings[:100]:
            log.warning("config", detail=warning)
        for name, runner in self.engine.runners.items():
            if runner.edit:
                log.info("model", model=name, detail=runner.edit)
        for key in _FIXED_AT_START:
            if getattr(site.config, key) != getattr(self._started_with, key):
                log.warning("this setting takes effect at the next start", key=key)

    async def _update_links(self) -> None:
        if self.session.settings != self.site.config.mqtt:
            await self.session.say_goodbye()
            await self._cancel(*self._links.values())
            self._links.clear()
            self.session, self._sparkplug = MainSession(self.ledger, self.intake), None
        if not self.intake.router.sparkplug_subscriptions():
            if self._sparkplug:
                await self._cancel(self._links.pop(self._sparkplug))
            self._sparkplug = None
        elif self._sparkplug is None:
            self._sparkplug = SparkplugSession(self.ledger, self.intake)
        for link in filter(None, (self.session, self._sparkplug)):
            if link in self._links:
                link.refresh()
            else:
                self._links[link] = self._spawn(link.run())

    def _log_alarms(self, messages: list[Message]) -> None:
        for _, body in messages:
            if body and "state" in body:
                fields = {key: body[key] for key in ("kind", "subject", "state", "message")}
                log.info("alarm", **fields)
