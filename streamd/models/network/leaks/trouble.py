"""When hours that no one leak or bias explains raise `inconsistent`, and when that clears.

Two such hours of three raise it. If lone ones come at a rate r for each hour, pairs within n hours
come by chance at r^2 n. So in a record that has few, two within half a day raise it as well.
"""

from dataclasses import dataclass

import numpy as np

from streamd.core.plain import Plain
from streamd.models.network.leaks.causes import Causes
from streamd.models.network.leaks.sudden import Judgement

_NEAR, _FAR = 2, 12
"""The least and the most hours between two that make a pair."""
_BY_CHANCE = 3e-5
"""The rate of chance pairs that is put up with: one in four years."""
_TOO_MANY = 3
"""Readings that spike in one hour. Fewer are put down to their sensors."""
_MEMORY = 5 * 168
_CLEARS_AFTER, _ACCEPTED_AFTER = 6, 168
"""Hours: that must fit for the alarm to clear, and after which a misfit is the new normal."""
_LONG_AGO = 1000


@dataclass
class Trouble:
    rate: float = 0.0
    """Of lone hours that do not fit."""
    quiet: int = _LONG_AGO
    """Hours since the last that did not."""
    lasted: int = 0
    """Hours for which the alarm has stood."""
    odd: int = 0
    """How many more hours have stood out than have fitted, lately."""
    raised: int = 0
    """The number of the last alarm that was raised in hours that fitted."""
    rows: tuple[int, ...] = ()
    links: tuple[int, ...] = ()
    controls: tuple[int, ...] = ()

    @property
    def reach(self) -> int:
        return int(min(max(_BY_CHANCE / max(self.rate**2, 1e-12), _NEAR), _FAR))

    @property
    def is_new_normal(self) -> bool:
        return max(self.odd, self.lasted * (self.quiet == 0)) > _ACCEPTED_AFTER

    def follow(
        self, judgement: Judgement, broken: list[int], spikes: list[int], causes: Causes
    ) -> None:
        """Take an hour. `broken` links were against their controls, and `spikes` are rows."""
        is_odd, reach = judgement.is_odd, self.reach
        self.odd = self.odd + 1 if is_odd else max(self.odd - 3, 0)
        # Many odd hours are trouble too, though each has a cause of its own.
        misfits = not judgement.is_explained or broken or (is_odd and (self.odd > 5 or self.lasted))
        is_gross = len(set(spikes)) >= _TOO_MANY
        # A burst is gross in its first hours too, so such hours pair only if they are apart.
        if (
            (misfits or (is_gross and self.quiet >= _NEAR))
            and not self.lasted
            and self.quiet < reach
        ):
            self.lasted, self.controls = 1, tuple(sorted(set(broken)))
            self.rows, self.links = judgement.worst or tuple(spikes), _links(judgement, causes)
        if misfits or is_gross or (self.lasted and set(spikes) & set(self.rows)):
            self.quiet = 0
        elif judgement.is_accepted and not self.lasted:
            self.quiet = _LONG_AGO
        else:
            self.quiet += 1
        self.rate += ((self.quiet == reach and not self.lasted) - self.rate) / _MEMORY
        stands = self.lasted and self.quiet < max(_CLEARS_AFTER, reach)
        self.lasted = self.lasted + 1 if stands else 0

    def accepted(self) -> "Trouble":
        """Return the state in which what has been troubling is usual."""
        return Trouble(max(self.rate, 0.1 if self.lasted else 0.0))

    @classmethod
    def restore(cls, saved: Plain) -> "Trouble":
        return cls(**saved | {key: tuple(saved[key]) for key in ("rows", "links", "controls")})


def _links(judgement: Judgement, causes: Causes) -> tuple[int, ...]:
    """Return the links of which a change would explain the hour."""
    verdict = judgement.verdict
    if not verdict or verdict.chances is None or causes.kind(verdict.cause) != "link":
        return ()
    order = np.argsort(-verdict.chances, kind="stable")[:6]
    return tuple(order[verdict.chances[order] > verdict.chances.max() / 10].tolist())
