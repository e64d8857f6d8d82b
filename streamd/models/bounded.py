"""What the `equations` and `network` kinds share: stages in, bounds and findings out."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from pydantic import Field

from streamd.estimators.bounds.problem import Stage
from streamd.models.base import Frame, Model, SteppedSettings, StepResult
from streamd.plain import Plain


class BoundedSettings(SteppedSettings):
    window: int = Field(default=2, ge=0, le=100)
    """Past steps that are solved together with the present one."""
    effort: Literal["fast", "normal", "tight"] = "normal"
    """How much work goes into narrow bounds. They are guaranteed at every effort."""
    recover_after: int = Field(default=3, ge=1, le=100)
    """Steps in a row that must agree with the model before a suspect is trusted again."""


@dataclass(frozen=True, slots=True)
class Output:
    """An entry of `values`: scale * column + offset. Several may share a column."""

    name: str
    wanted: int
    """The column's position in `Stage.wanted`."""
    unit: str | None = None
    offset: float = 0.0
    scale: float = 1.0


class BoundedModel(Model):
    """A subclass gives `sensors` and `stage`; the window, diagnosis and saved state are here."""

    def __init__(self, name: str, settings: BoundedSettings, outputs: Sequence[Output]) -> None:
        self._name = name
        self._outputs = tuple(outputs)

    @abstractmethod
    def stage(self, frame: Frame, previous: Frame | None) -> Stage:
        """Describe one step, from the arguments alone: it is called again after a restore.

        `previous` is the frame one step earlier, or None at the start and after a gap.
        Measurements with infinite bounds are ignored.
        """

    def step(self, frame: Frame) -> StepResult:
        raise NotImplementedError

    def save(self) -> Plain:
        raise NotImplementedError

    def restore(self, state: Plain) -> None:
        raise NotImplementedError
