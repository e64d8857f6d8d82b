"""The topics and bodies of what streamd publishes."""

import math
import re
from typing import Any

from streamd.core.intervals import sigma_within
from streamd.models.base import Estimate, StepResult

Body = dict[str, Any]
Message = tuple[str, Body | None]
"""A topic and its JSON body. No body withdraws the topic's retained message."""

_FIELDS = ("value", "lower", "upper", "sigma", "measured", "residual")
_NOT_IN_TOPICS = re.compile(r"[+#\x00-\x1f\x7f-\x9f\ufdd0-\ufdef\ufffe\uffff]")


def topic_of(prefix: str, *names: str) -> str:
    """Join names into a topic, percent-encoding the characters that MQTT forbids in one."""
    return _NOT_IN_TOPICS.sub(
        lambda match: "".join(f"%{byte:02X}" for byte in match[0].encode()),
        "/".join((prefix, *names)),
    )


def result_fields(result: StepResult) -> Body:
    """Return the fields of an estimate message that the model decides."""
    return {
        "quality": result.quality,
        "values": {name: _entry(estimate) for name, estimate in result.values.items()},
        "excluded": list(result.excluded),
        "diagnostics": dict(result.diagnostics),
    }


def _entry(estimate: Estimate) -> Body:
    numbers = ((field, getattr(estimate, field)) for field in _FIELDS)
    entry: Body = {f: float(x) for f, x in numbers if x is not None and math.isfinite(x)}
    if "lower" in entry and "upper" in entry and "sigma" in entry:
        entry["sigma"] = sigma_within(entry["sigma"], entry["lower"], entry["upper"])
    if estimate.unit:
        entry["unit"] = estimate.unit
    return entry
