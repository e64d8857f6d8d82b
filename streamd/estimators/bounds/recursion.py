"""The recursion from one window to the next: what is carried, and the step that updates it."""

import zlib
from collections.abc import Callable

import numpy as np

from streamd.core.plain import Floats, Plain, pack, unpack
from streamd.estimators.bounds.problem import Stage
from streamd.estimators.bounds.relax.rounds import Budget, Contradiction
from streamd.estimators.bounds.window import Window, carry_from, first_box, meet

StageAt = Callable[[int], Stage]
"""Gives the present stage for an age of 0, and the earlier ones."""
LONGEST_EXTENSION = 10
"""How far back a window may reach beyond its setting, to bound a state or to find a fault."""
_WINDOW_SHARE = 0.3
"""The window has a budget of its own, so that the present step gets the same with any window."""


class Recursion:
    def __init__(self, length: int, carry: Floats | None = None) -> None:
        self.length, self.carry = length, carry
        self._plain_carry = carry
        """What a window of zero would carry. No window gives wider bounds, as it starts there."""
        self._boxes: list[tuple[int, Floats]] = []
        """These are the boxes of the latest steps, each with the layout of its stage."""

    def advance(self, stage_at: StageAt, steps: int, box: Floats, budget: Budget) -> Floats:
        """Narrow the present stage's box, `steps` after the last one.

        Raises Contradiction, and then nothing has changed.
        """
        stage, plain_carry = stage_at(0), None
        length = self.length if len(stage.states) + len(stage.parameters) else 0
        # It can take n steps of readings to bound n states that nothing bounds yet.
        extended = max(length, min(len(stage.states), LONGEST_EXTENSION))
        window = self.window(stage_at, extended if self._is_open() else length, steps)
        window = window.with_present(box)
        if not len(stage.wanted) and not len(stage.parameters):
            window = window.test(budget)
        elif stage.is_linear:
            window = window.solve(budget)
        else:
            plain = Window([stage], [meet(first_box(stage, self._plain_carry, steps), box)])
            box = plain.solve(budget).boxes[0]
            plain_carry, window = carry_from(stage, box), window.with_present(box)
            if len(window.stages) > 1 and stage.needs_window:
                budget.left = Budget.of(budget.effort, _WINDOW_SHARE).left
                window = window.solve(budget)
        if (window.boxes[-1][0] > window.boxes[-1][1]).any():
            raise Contradiction
        self.keep(window, extended, plain_carry)
        if not self._is_open():
            self.shorten(length)
        return window.boxes[-1]

    def _is_open(self) -> bool:
        return self.carry is not None and not np.isfinite(self.carry).all()

    def window(self, stage_at: StageAt, length: int, steps: int) -> Window:
        """Return the past steps with their boxes, and the present one before its readings."""
        stages, boxes = [stage_at(0)], [first_box(stage_at(0), self.carry, steps)]
        for age, (layout, box) in enumerate(self._boxes[::-1][:length], start=1):
            if layout != _layout(stage_at(age)):
                break  # Saved by a release that laid its stages out differently.
            stages.insert(0, stage_at(age))
            boxes.insert(0, box)
        return Window(stages, boxes)

    def keep(self, window: Window, length: int, plain_carry: Floats | None = None) -> None:
        pairs = list(zip(window.stages, window.boxes, strict=True))
        self._boxes = [(_layout(stage), box) for stage, box in pairs[max(0, len(pairs) - length) :]]
        self.carry = carry_from(*pairs[-1])
        self._plain_carry = self.carry if plain_carry is None else plain_carry

    def shorten(self, count: int) -> None:
        self._boxes = self._boxes[max(0, len(self._boxes) - count) :]

    def save(self) -> dict[str, Plain]:
        return {
            "boxes": [[layout, pack(box)] for layout, box in self._boxes],
            "carries": [None if c is None else pack(c) for c in (self.carry, self._plain_carry)],
        }

    @classmethod
    def restore(cls, state: Plain, length: int) -> "Recursion":
        recursion = cls(length)
        recursion._boxes = [(layout, unpack(box)) for layout, box in state["boxes"]]
        recursion.carry, recursion._plain_carry = (c and unpack(c) for c in state["carries"])
        return recursion


def _layout(stage: Stage) -> int:
    """Tell apart stages whose columns mean different things."""
    return zlib.crc32(stage.matrix.indices.astype("<i8").tobytes(), len(stage.lower))
