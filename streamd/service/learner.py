"""`learn: true`: when a round of learning is due, its process, and putting its lessons to use."""

import asyncio
import os
import signal
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

import numpy as np
import yaml

from streamd.alarms.states import Alarm
from streamd.config.model import SteppedSettings
from streamd.core.plain import Plain
from streamd.core.timebase import (
    ALWAYS,
    DAY,
    HOUR,
    Micros,
    Period,
    from_datetime,
    from_seconds,
    rfc3339,
)
from streamd.engine.clock import NEVER
from streamd.engine.frames import frames_of
from streamd.engine.stepped import SteppedRunner, save_frame
from streamd.history.editions import Prepared
from streamd.history.learnt import unfitted_networks, with_learnt
from streamd.history.reader import History
from streamd.history.streams import inputs_by_time
from streamd.service.ledger import Ledger
from streamd.service.logs import log
from streamd.service.workers import start_pool
from streamd.site import Site
from streamd.survey.rounds import INTERVAL, Lessons, OpenAlarm, Round

SUMMARY = "learnt.yaml"
_NOTE = "learning"
_TICK, _LONGEST_ROUND = 0.1, 6 * 3600.0
_TAKEN_OVER_WITHIN = 6 * HOUR
"""Steps wait for a round's fit from this long after its time, which only a back-fill reaches."""
_MOST_CAUGHT_UP = 5000
_BLAMING = ("range", "stuck", "sensor_fault")
_OF_THE_PLANT = ("likely_leak", "leak", "inconsistent")

Swap = Callable[[Callable[[], Prepared]], Awaitable[None]]
"""It prepares a site in a thread, and runs that in place of the present one."""


class Learner:
    def __init__(self, ledger: Ledger, swap: Swap, dispatch: Callable[[], None]) -> None:
        self._ledger, self._swap, self._dispatch = ledger, swap, dispatch

    @property
    def _due(self) -> Micros | None:
        is_on = self._ledger.running.config.learn and self._ledger.running.stated
        note = self._ledger.recall(_NOTE) if is_on else None
        return note["due"] if note else None

    def status(self) -> Plain:
        """Say when the next round comes, and what the last one found."""
        if (due := self._due) is None:
            return None
        learnt, notes = self._ledger.running.learnt, self._ledger.recall(_NOTE)["notes"]
        has_learnt = bool(learnt.sensors or learnt.fits)
        return {"has_learnt": has_learnt, "next": rfc3339(due), "notes": notes}

    def configure(self) -> None:
        """Call it for each new engine, before any of its steps are run."""
        ledger, due = self._ledger, self._due
        if ledger.running.config.learn and not ledger.running.stated:
            log.warning("nothing is learnt, as no history is kept")
        if due is not None and ledger.running.has_lost_a_fit:
            self._plan(min(due, ledger.engine.data_time), ["a fit no longer suits its network"])
        self._hold()

    def _runners(self) -> list[SteppedRunner]:
        """Return those of the models that a round may fit."""
        running, runners = self._ledger.running, self._ledger.engine.runners
        return [runners[n] for n in (*unfitted_networks(running.config), *running.learnt.groups)]

    def _hold(self) -> None:
        due = self._due
        for runner in self._runners():
            runner.held_from = ALWAYS.end if due is None else due + _TAKEN_OVER_WITHIN

    def _plan(self, due: Micros, notes: list[str]) -> None:
        ledger = self._ledger
        ledger.note(_NOTE, {"due": due - due % HOUR, "notes": notes})
        self._hold()
        status = self.status()
        log.info("learning", until=status and status["next"], notes=notes)
        learnt = ledger.running.learnt.sections(ledger.editions.folder)
        head = (
            "# What the daemon has learnt. An edit here does nothing: state a key in the config.\n"
        )
        text = yaml.safe_dump((status or {}) | learnt, sort_keys=False, default_flow_style=None)
        try:
            (ledger.editions.folder.parent / SUMMARY).write_text(head + text)
        except OSError as error:
            log.warning("cannot write what was learnt", reason=str(error))

    async def run(self) -> None:
        ledger = self._ledger
        while True:
            await asyncio.sleep(_TICK)
            engine, due, running = ledger.engine, self._due, ledger.running
            if not (running.config.learn and running.stated) or engine.data_time == NEVER:
                continue
            if due is None:
                starts = [s.start for s in ledger.keeper.reader()().spans if s.start is not None]
                self._plan(max(min(starts, default=NEVER) + INTERVAL, engine.data_time), [])
                continue
            runners = self._runners()
            if engine.data_time < due or any(
                r.pending and r.pending[0].time < due for r in runners
            ):
                continue
            try:
                await self._round(due)
            except Exception as error:  # What was learnt before goes on.
                log.error("a round of learning failed", reason=repr(error))
                self._plan(max(due, engine.data_time) + DAY, [f"the last round failed: {error!r}"])
            self._dispatch()

    async def _round(self, time: Micros) -> None:
        ledger, running = self._ledger, self._ledger.running
        ledger.commit()
        stated = {n: m for n, m in running.site.models.items() if n in running.config.models}
        alarms = [each for each in map(_open, ledger.engine.board.alarms.values()) if each]
        modelled = frozenset(name for model in stated.values() for name in model.sensors)
        data = ledger.editions.stated_data(running.site, running.stated)
        # The user's own files may have been edited since they were loaded.
        models = {
            name: settings.model_copy(
                update={"inp": ledger.editions.folder / data["models"][name]["inp"]}
            )
            if settings.kind == "network"
            else settings
            for name, settings in running.config.models.items()
        }
        config = running.config.model_copy(update={"models": models})
        task = Round(config, running.learnt, ledger.editions.folder, time, alarms, modelled)
        lessons = await _in_a_process(task, ledger.keeper.reader())
        if lessons.learnt != running.learnt:
            history = ledger.keeper.reader()
            await self._swap(lambda: self._prepare(lessons, history(), time))
        self._plan(lessons.due, lessons.notes)
        ledger.commit()

    def _prepare(self, lessons: Lessons, history: History, time: Micros) -> Prepared:
        """The config may have been reloaded during the round."""
        editions, running = self._ledger.editions, self._ledger.running
        learnt = lessons.learnt
        for model, text in lessons.files.items():
            file = {"file": editions.keep(text.encode())}
            if model in learnt.fits:
                learnt.fits[model] = learnt.fits[model].model_copy(update=file)
            else:
                learnt.groups[model] = learnt.groups[model].model_copy(update=file)
        data = editions.stated_data(running.site, running.stated)
        site, learnt = with_learnt(
            running.site, data, learnt.following(running.config), editions.folder
        )
        new = site.models.keys() - running.site.models.keys()
        frames = {name: _missed(site, name, history, time) for name in sorted(new)}
        return replace(running, site=site, learnt=learnt, frames=frames, has_lost_a_fit=False)


def _open(alarm: Alarm) -> OpenAlarm | None:
    """A proof that the config's own bounds are too narrow is no fault of the plant."""
    if not alarm.active or (alarm.kind == "inconsistent" and alarm.proven):
        return None
    began = alarm.since
    if "began" in alarm.details:
        began = min(began, from_datetime(datetime.fromisoformat(alarm.details["began"])))
    if alarm.kind in _BLAMING or alarm.kind == "event":
        return OpenAlarm(alarm.model, began, alarm.suspects or [alarm.subject])
    return OpenAlarm(alarm.model, began, []) if alarm.kind in _OF_THE_PLANT else None


def _missed(site: Site, name: str, history: History, time: Micros) -> Plain:
    """Return the steps of a new model since the end of its fit. The last is open, and left out."""
    config, settings = site.config, site.config.models[name]
    assert isinstance(settings, SteppedSettings)
    fitted = time + -time % from_seconds(settings.step)
    inputs = inputs_by_time(history, config, Period(fitted + 1, ALWAYS.end))
    frames = deque(frames_of(config, settings, site.models[name].sensors, inputs), _MOST_CAUGHT_UP)
    return {"after": fitted, "frames": [save_frame(frame) for frame in frames][:-1]}


async def _in_a_process(task: Round, history: Callable[[], History]) -> Lessons:
    """It has a process of its own, so that no model's step waits for it."""
    pool, process = start_pool(), None
    try:
        process = await asyncio.wrap_future(pool.submit(os.getpid))
        work = asyncio.wrap_future(pool.submit(_learn, task, history))
        return await asyncio.wait_for(work, _LONGEST_ROUND)
    finally:
        with suppress(ProcessLookupError):
            if process:
                os.kill(process, signal.SIGKILL)
        pool.shutdown(wait=False, cancel_futures=True)


def _learn(task: Round, history: Callable[[], History]) -> Lessons:
    from streamd.survey.learning import learn

    with np.errstate(all="ignore"):
        return learn(task, history())
