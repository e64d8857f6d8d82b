"""What the fit of any kind is given, and what it returns."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from streamd.config.model import ModelSettings, SteppedSettings
from streamd.config.settings import Config
from streamd.core.timebase import from_seconds
from streamd.engine.frames import frames_of
from streamd.ingest.recording import Recording
from streamd.ingest.samples import Input, Reason, Rejection
from streamd.models.base import Frame, ModelContext
from streamd.models.fitted import Progress
from streamd.web.report.builder import Report


@dataclass(frozen=True)
class FitRequest:
    config: Config
    model: str
    recording: Recording
    warn: Callable[[str], None] = lambda _: None
    progress: Progress = lambda _: None

    @property
    def settings(self) -> ModelSettings:
        return self.config.models[self.model]

    @property
    def context(self) -> ModelContext:
        return ModelContext(self.model, self.config.sensors, self.config.timezone)

    def frames(
        self, sensors: Sequence[str], inputs: Iterable[Input] | None = None
    ) -> Iterator[Frame]:
        """Return the steps of the whole record, or of some inputs from it, less planned work."""
        settings = self.settings
        assert isinstance(settings, SteppedSettings)
        inputs = self.recording.inputs(self.config) if inputs is None else inputs
        plan, step = self.recording.plan, from_seconds(settings.step)
        for frame in frames_of(self.config, settings, sensors, inputs):
            under_work = plan.among(frame.readings, frame.time, step)
            yield replace(frame, under_work=under_work).outside_work() if under_work else frame


class Fitted(Protocol):
    @property
    def text(self) -> str:
        """Return the fitted file."""

    def warnings(self) -> Iterable[str]: ...

    def summary(self) -> Iterable[str]:
        """Return the lines that describe the fit on a terminal."""

    def report(self) -> Report: ...


def rejections(inputs: Iterable[Input], sensors: Sequence[str]) -> list[str]:
    """Return why each sample of these sensors was rejected. An empty cell is no sample."""
    return [
        item.detail
        for item in inputs
        if isinstance(item, Rejection)
        and item.sensor in (*sensors, None)
        and item.reason is not Reason.EMPTY
    ]
