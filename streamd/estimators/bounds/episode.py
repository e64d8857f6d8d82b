"""One spell of trouble: its suspects, and the evidence that it is over.

Fresh data often agree with themselves even while a fault lasts: a parameter absorbs a meter's
bias, a state absorbs a gauge's offset. So they must also agree with what was known before the
trouble. That knowledge may be what was wrong, so it is given up, newest first, once the steps
that agree far outnumber the steps that would be disbelieved. It never enters a published bound.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from streamd.estimators.bounds.problem import Stage
from streamd.estimators.bounds.rounds import Budget, Contradiction
from streamd.estimators.bounds.suspects import Group
from streamd.estimators.bounds.window import Causes, Window, carry_from, first_box
from streamd.plain import Floats, Plain, pack, unpack

PATIENCE = 200
"""After this many agreeing steps, nothing from before the trouble holds an alarm up."""
_WITNESSES = 8
_WITNESS_AGE = 8


@dataclass
class Memory:
    """The carry after one step, and how many steps in a row have agreed with its parameters."""

    step: int
    carry: Floats | None
    agreed: int = 0

    def save(self) -> Plain:
        return [self.step, None if self.carry is None else pack(self.carry), self.agreed]

    @classmethod
    def restore(cls, state: Plain) -> "Memory":
        return cls(state[0], None if state[1] is None else unpack(state[1]), state[2])


def remember(memories: Sequence[Memory], newest: Memory) -> list[Memory]:
    """Keep the first memory, and others at ages that roughly double."""

    def kept(memory: Memory) -> bool:
        age = newest.step - memory.step
        return age <= PATIENCE and memory.step % (1 << age.bit_length() - 1) == 0

    return [memories[0], *filter(kept, memories[1:]), newest]


@dataclass
class Episode:
    start: int
    groups: list[Group]
    memories: list[Memory]
    """Oldest first. The oldest knows nothing."""
    witnesses: dict[str, Floats] = field(default_factory=dict)
    """For a suspected sensor, the carry as it has run on without that sensor."""
    witnessed: int = 0
    """Steps in a row in which every such sensor read what its witness allows."""

    @property
    def suspects(self) -> Causes:
        return frozenset(cause for group in self.groups for cause in group)

    def call_witnesses(self, stage: Stage, standing: Causes, budget: Budget) -> None:
        """Start them at the step that went wrong, from the last states and older parameters."""
        last = self.memories[-1]
        sensors = sorted(self.suspects - set(stage.faults.labels))
        if last.carry is None or last.step != self.start - 1 or not len(stage.states):
            return
        older = [m for m in self.memories if m.step <= self.start - _WITNESS_AGE][-1:]
        memory = (older or self.memories)[0]
        carry = last.carry.copy()
        parameters = first_box(stage, memory.carry, self.start - memory.step)[:, stage.parameters]
        carry[:, len(stage.states) :] = parameters
        self.witnesses = dict.fromkeys(sensors[:_WITNESSES], carry)
        self._hear_witnesses(stage, standing, budget)
        self.witnessed = 0

    def is_over(
        self, step: int, stages: Sequence[Stage], others: Causes, needed: int, budget: Budget
    ) -> bool:
        """Count the present step for or against. `stages` is the longest window to look at."""
        self._hear_witnesses(stages[-1], others, budget)
        stages = stages[-2 - self.memories[-1].agreed :]
        count = self._agreeing_memories(step, stages, others, budget)
        if count and not self._was_heard(stages[-1]):
            return False
        for k, memory in enumerate(self.memories):
            memory.agreed = memory.agreed + 1 if k < count else 0
        if self.memories[0].agreed >= max(needed, PATIENCE):
            return True
        return self.witnessed >= needed and any(
            memory.agreed >= max(needed, 2 * (self.start - 1 - memory.step))
            for memory in self.memories
        )

    def _was_heard(self, stage: Stage) -> bool:
        """Silence is not agreement: a step counts only if some suspect could have spoken."""
        return not self.groups or bool(self.suspects & {*stage.sensors(), *stage.faults.labels})

    def _agreeing_memories(
        self, step: int, stages: Sequence[Stage], others: Causes, budget: Budget
    ) -> int:
        """Older memories are wider, so those that agree are the first so many."""
        verdicts: dict[bytes, bool] = {}

        def agrees(memory: Memory) -> bool:
            box = first_box(stages[-1], memory.carry, max(2, step - memory.step))
            key = box[:, stages[-1].parameters].tobytes()
            if key not in verdicts:
                try:
                    window = Window.unsolved(stages).with_present(box).under(others)
                    window.test_present_first(budget)
                    verdicts[key] = True
                except Contradiction:
                    verdicts[key] = False
            return verdicts[key]

        if not agrees(self.memories[0]):
            return 0
        return next(k + 1 for k in reversed(range(len(self.memories))) if agrees(self.memories[k]))

    def _hear_witnesses(self, stage: Stage, others: Causes, budget: Budget) -> None:
        agreed = True
        for sensor, carry in sorted(self.witnesses.items()):
            del self.witnesses[sensor]
            if sensor not in self.suspects:
                continue
            readings = [m for m in stage.measurements if m.sensor == sensor]
            window = Window([stage], [first_box(stage, carry)]).under(others | {sensor})
            with suppress(Contradiction), budget.share(0.1, "fast") as share:
                box = window.solve(share, [m.column for m in readings]).boxes[0]
                self.witnesses[sensor] = carry_from(stage, box)
                agreed &= all(m.fits(box) for m in readings)
        self.witnessed = self.witnessed + 1 if agreed else 0

    def save(self) -> Plain:
        return {
            "start": self.start,
            "groups": [list(group) for group in self.groups],
            "memories": [memory.save() for memory in self.memories],
            "witnesses": {sensor: pack(carry) for sensor, carry in self.witnesses.items()},
            "witnessed": self.witnessed,
        }

    @classmethod
    def restore(cls, state: Plain) -> "Episode":
        return cls(
            state["start"],
            [tuple(group) for group in state["groups"]],
            [Memory.restore(memory) for memory in state["memories"]],
            {sensor: unpack(carry) for sensor, carry in state["witnesses"].items()},
            state["witnessed"],
        )
