"""Which changes in a standing alarm's details are worth another message."""

import math
from collections.abc import Mapping

from streamd.core.plain import Plain

Details = Mapping[str, Plain]

AMOUNTS = ("size", "bias")
RUNNING = ("began", "lost")
"""These are kept up to date for the next message, and cause none."""
_PLACES = ("location", "pipe")
_LEAST_MOVE = 0.3


def is_outdated(published: Details, found: Details) -> bool:
    return (
        any(published.get(key) != found.get(key) for key in _PLACES)
        or set(published.get("related") or ()) != set(found.get("related") or ())
        or any(_has_moved(published.get(key), found.get(key)) for key in AMOUNTS)
    )


def _has_moved(published: Details | None, found: Details | None) -> bool:
    """Whether |found - published| >= 30% of |published|.

    Both ends of an interval are measured against the larger, as the other may be close to zero.
    """
    if not found:
        return False
    before, after = _numbers(published or {}), _numbers(found)
    if before.keys() != after.keys():
        return True
    move = max((abs(after[key] - before[key]) for key in before), default=0.0)
    return move > 0 and move >= _LEAST_MOVE * max(map(abs, before.values()))


def _numbers(amount: Details) -> dict[str, float]:
    """A number that is not finite is published and saved as null, and so counts as absent."""
    given = {key: amount.get(key) for key in ("value", "lower", "upper")}
    return {key: each for key, each in given.items() if each is not None and math.isfinite(each)}
