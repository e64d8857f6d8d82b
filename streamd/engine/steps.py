"""Running a model over frames: the only heavy work, and all that a worker process does."""

import pickle
from dataclasses import dataclass, field, replace
from time import perf_counter
from traceback import format_exception

import orjson

from streamd.alarms.finding import Endings, Finding
from streamd.core.plain import JSON_OPTIONS
from streamd.core.timebase import Micros
from streamd.engine.messages import Body, result_fields
from streamd.models.base import Frame, Model, StepResult

_MOST_UNSAVED = 128


@dataclass(frozen=True)
class Job:
    """The next frames of one model, with all that is needed to run them anywhere."""

    model: str
    fingerprint: str
    state: bytes
    missed: int
    """Steps that the state has not seen because they failed."""
    frames: tuple[Frame, ...]


@dataclass(frozen=True)
class Step:
    time: Micros
    fields: Body
    findings: tuple[Finding, ...]
    seconds: float = 0.0
    failure: str | None = None
    """What went wrong, in full, if the model gave no result."""
    ended: Endings = field(default_factory=dict)


@dataclass(frozen=True)
class JobResult:
    """The results of the first frames of a job, and the state after them."""

    steps: tuple[Step, ...]
    state: bytes
    missed: int


def run_job(
    model: Model, job: Job, budget: float = float("inf"), unsaved: list[Frame] | None = None
) -> JobResult:
    """Run a model that is in the job's state, until the frames or `budget` seconds are used up.

    A step that throws is reported and undone, and the next one is told that a step is missing.

    A driver that keeps no state may give `unsaved`, which this keeps up to date: the frames that
    the model has taken since the job's state. The state is then saved only now and then, and a
    step is undone by taking those frames again.
    """
    state, missed = job.state, job.missed
    most, unsaved = (0, []) if unsaved is None else (_MOST_UNSAVED, unsaved)
    steps: list[Step] = []
    for frame in job.frames:
        started = perf_counter()
        try:
            for order in frame.orders:
                if order.alarm:
                    model.end_alarm(order.alarm, accept=order.action == "accept")
                else:
                    model.forget_work(order.sensors, order.start, order.until)
            told = replace(frame, skipped=frame.skipped + missed) if missed else frame
            result = model.step(told)
            is_partial = len(frame.readings) < len(set(model.sensors))
            if result.quality == "good" and (is_partial or frame.is_uncertain or frame.under_work):
                result = replace(result, quality="uncertain")
            fields = result_fields(result)
            # What cannot be published must fail here, where it is this model's problem alone.
            orjson.dumps([fields, [dict(f.details) for f in result.findings]], option=JSON_OPTIONS)
            if len(unsaved) < most:
                unsaved.append(told)
            else:
                state = orjson.dumps(model.save(), option=JSON_OPTIONS)
                unsaved.clear()
            missed = 0
            seconds, ended = perf_counter() - started, dict(result.ended)
            steps.append(Step(frame.time, fields, result.findings, seconds, ended=ended))
        except Exception as error:
            model.restore(orjson.loads(state))
            if unsaved:
                again = run_job(model, replace(job, state=state, missed=0, frames=tuple(unsaved)))
                state, missed = again.state, again.missed
                unsaved.clear()
            missed += frame.skipped + 1
            cause = f"{type(error).__name__}: {error}"
            steps.append(_failure(job, frame, cause, "".join(format_exception(error))))
        budget -= perf_counter() - started
        if budget <= 0:
            break
    return JobResult(tuple(steps), state, missed)


def run_pickled(blank: bytes, job: Job, budget: float) -> JobResult:
    """Run a job on a fresh copy of the model."""
    model: Model = pickle.loads(blank)
    model.restore(orjson.loads(job.state))
    return run_job(model, job, budget)


def give_up(job: Job, cause: str) -> JobResult:
    """Return the outcome of a job whose first step cannot be run at all."""
    frame = job.frames[0]
    return JobResult(
        (_failure(job, frame, cause, cause),), job.state, job.missed + frame.skipped + 1
    )


def _failure(job: Job, frame: Frame, cause: str, trace: str) -> Step:
    finding = Finding("model_error", job.model, f"{job.model} gave no result: {cause}"[:500])
    return Step(frame.time, result_fields(StepResult({}, "bad")), (finding,), failure=trace)
