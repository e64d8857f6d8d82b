"""One fault episode: its suspects, and the test that it is over.

Fresh data often agree with themselves even while a fault lasts: a parameter absorbs a meter's
bias, a state absorbs a gauge's offset. So this must hold for `recover_after` steps in a row:

1. The recent steps fit the model with every suspect taken back.
2. Each suspected sensor reads what its leave-one-out estimate predicts. That estimate starts from
   the last healthy step, and runs on without the sensor.
3. The steps fit the parameter bounds of a snapshot from before the fault.

The newest snapshot may itself be what was wrong. One from n steps earlier will do once 2 n steps
have agreed with it. None of these estimates enters a published bound.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from streamd.core.plain import Floats, Plain, pack, unpack
from streamd.estimators.bounds.diagnosis.screening import Group
from streamd.estimators.bounds.problem import Stage
from streamd.estimators.bounds.relax.rounds import Budget, Contradiction
from streamd.estimators.bounds.window import Causes, Window, carry_from, first_box

PATIENCE = 200
"""After this many agreeing steps, nothing from before the fault holds an alarm up."""
_MOST_LEFT_OUT = 8
_LASTING = 3


@dataclass
class Snapshot:
    """The carry after one step, and how many steps in a row have agreed with its parameters."""

    step: int
    carry: Floats | None
    agreed: int = 0

    def save(self) -> Plain:
        return [self.step, None if self.carry is None else pack(self.carry), self.agreed]

    @classmethod
    def restore(cls, state: Plain) -> "Snapshot":
        return cls(state[0], None if state[1] is None else unpack(state[1]), state[2])


def thinned(snapshots: Sequence[Snapshot], newest: Snapshot) -> list[Snapshot]:
    """Keep the first snapshot, and others at ages that roughly double."""

    def kept(snapshot: Snapshot) -> bool:
        age = newest.step - snapshot.step
        return age <= PATIENCE and snapshot.step % (1 << age.bit_length() - 1) == 0

    return [snapshots[0], *filter(kept, snapshots[1:]), newest]


@dataclass
class Episode:
    start: int
    groups: list[Group]
    snapshots: list[Snapshot]
    """Oldest first. The oldest knows nothing."""
    leave_one_out: dict[str, Floats] = field(default_factory=dict)
    """Each suspected sensor has the carry as it has run on without that sensor."""
    predicted: int = 0
    """Steps in a row in which every such sensor read what its leave-one-out estimate allows."""
    disagreed: int = 1
    """Steps in a row that have contradicted the newest snapshot."""

    @property
    def suspects(self) -> Causes:
        return frozenset(cause for group in self.groups for cause in group)

    def start_leave_one_out(self, stage: Stage, standing: Causes, budget: Budget) -> None:
        """Start the estimates at the step that went wrong, from the last that was known."""
        last = self.snapshots[-1]
        sensors = sorted(self.suspects - set(stage.faults.labels))
        if stage.stands_alone:
            # Its states are read, so they can hide the bias only of a sensor that they rest on.
            sensors = [s for s in sensors if any(s in each.rests_on for each in stage.premises)]
        if last.carry is not None and last.step == self.start - 1 and len(stage.states):
            self.leave_one_out = dict.fromkeys(sensors[:_MOST_LEFT_OUT], last.carry)
            self._advance_leave_one_out(stage, standing, budget)
            self.predicted = 0

    def is_over(
        self, step: int, stages: Sequence[Stage], others: Causes, needed: int, budget: Budget
    ) -> bool:
        """Count the present step for or against. `stages` is the longest window to look at."""
        self._advance_leave_one_out(stages[-1], others, budget)
        # A state's agreement takes two steps: its change is what is tested.
        stages = stages[-1 - self.snapshots[-1].agreed - bool(len(stages[-1].states)) :]
        count = self._agreeing_snapshots(step, stages, others, budget)
        if count and self.groups and not stages[-1].can_show(self.suspects):
            return False  # Silence is not agreement.
        for k, snapshot in enumerate(self.snapshots):
            snapshot.agreed = snapshot.agreed + 1 if k < count else 0
        self.disagreed = 0 if self.snapshots[-1].agreed else self.disagreed + 1
        if self.disagreed >= _LASTING and len(self.suspects) > 1:
            # The other sensors' leave-one-out estimates include the faulty one; discard them.
            self.leave_one_out.clear()
        if self.snapshots[0].agreed >= max(needed, PATIENCE):
            return True
        for snapshot in reversed(self.snapshots):
            if snapshot.agreed >= max(needed, 2 * (self.start - 1 - snapshot.step)):
                self._rewind_leave_one_out(stages[-1], snapshot, step)
                return self.predicted >= needed
        return False

    def count_agreement(self) -> int:
        """Count a step that is known to fit, and return how many in a row have."""
        for snapshot in self.snapshots:
            snapshot.agreed += 1
        self.predicted, self.disagreed = self.predicted + 1, 0
        return self.snapshots[0].agreed

    def _rewind_leave_one_out(self, stage: Stage, snapshot: Snapshot, step: int) -> None:
        """Give the leave-one-out estimates the parameters of the snapshot that was accepted."""
        parameters = first_box(stage, snapshot.carry, step - snapshot.step)[:, stage.parameters]
        for sensor, carry in self.leave_one_out.items():
            self.leave_one_out[sensor] = np.hstack([carry[:, : len(stage.states)], parameters])

    def _agreeing_snapshots(
        self, step: int, stages: Sequence[Stage], others: Causes, budget: Budget
    ) -> int:
        """Older snapshots are wider, so those that agree are the first so many."""
        results: dict[bytes, bool] = {}

        def agrees(snapshot: Snapshot) -> bool:
            box = first_box(stages[-1], snapshot.carry, max(2, step - snapshot.step))
            key = box[:, stages[-1].parameters].tobytes()
            if key not in results:
                try:
                    window = Window.unsolved(stages).with_present(box).under(others)
                    window.test_present_first(budget)
                    results[key] = True
                except Contradiction:
                    results[key] = False
            return results[key]

        if not agrees(self.snapshots[0]):
            return 0
        return next(
            k + 1 for k in reversed(range(len(self.snapshots))) if agrees(self.snapshots[k])
        )

    def _advance_leave_one_out(self, stage: Stage, others: Causes, budget: Budget) -> None:
        agreed = True
        for sensor, carry in sorted(self.leave_one_out.items()):
            del self.leave_one_out[sensor]
            if sensor not in self.suspects:
                continue
            readings = [m for m in stage.measurements if m.sensor == sensor]
            bare = replace(stage, wanted=stage.wanted[:0]) if stage.is_large else stage
            window = Window([bare], [first_box(stage, carry)]).under(others | {sensor})
            with suppress(Contradiction), budget.share(0.1, "fast", is_reported=False) as share:
                box = window.solve(share, [m.column for m in readings]).boxes[0]
                self.leave_one_out[sensor] = carry_from(stage, box)
                agreed &= all(m.fits(box) for m in readings)
        self.predicted = self.predicted + 1 if agreed else 0

    def save(self) -> Plain:
        return {
            "start": self.start,
            "groups": [list(group) for group in self.groups],
            "memories": [snapshot.save() for snapshot in self.snapshots],
            "witnesses": {sensor: pack(carry) for sensor, carry in self.leave_one_out.items()},
            "witnessed": self.predicted,
            "disagreed": self.disagreed,
        }

    @classmethod
    def restore(cls, state: Plain) -> "Episode":
        return cls(
            state["start"],
            [tuple(group) for group in state["groups"]],
            [Snapshot.restore(snapshot) for snapshot in state["memories"]],
            {sensor: unpack(carry) for sensor, carry in state["witnesses"].items()},
            state["witnessed"],
            state["disagreed"],
        )
