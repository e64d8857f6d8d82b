"""What counts as a number, and as a good quality flag, in payloads and tables alike."""

import math
import re
from collections.abc import Collection

from streamd.ingest.samples import Reason

STATES = {
    **dict.fromkeys(("true", "on", "yes", "open", "running"), 1.0),
    **dict.fromkeys(("false", "off", "no", "closed", "stopped"), 0.0),
}
PADDING = " \t\r\n\x00\x1a\ufeff\u00a0\u200b"
_GOOD = re.compile(r"(?:status)?good|(?:ok|true|valid|normal|g)\b|.*\bstatusgood")
_NOT_GOOD = re.compile(r"(?:.*\bstatus)?(?:bad|uncertain)|(?:false|invalid|stale|questionable)\b")
_CLASSIC_GOOD = 0x80
_UA_SEVERITY = 0xC000_0000
_IGNITION_FAULTS = range(256, 1024)
"""Ignition and Sparkplug number their faults, as 500 for stale, with no regard for the bits."""


class Unusable(Exception):
    """Bad input, on its way to becoming a Rejection."""

    def __init__(self, reason: Reason, cause: str) -> None:
        self.reason = reason
        self.cause = cause


def show(raw: object) -> str:
    """Quote a piece of input for a message, briefly and with nothing unprintable."""
    if isinstance(raw, dict | list):
        return "a list" if isinstance(raw, list) else "an object"
    if isinstance(raw, bytes):
        raw = raw[:200].decode(errors="replace")
    text = repr(raw[:100] if isinstance(raw, str) else raw)
    return text if len(text) <= 80 else text[:77] + "..."


def to_number(raw: object) -> float:
    """Return a finite number, from a number, a Boolean or the text of either."""
    if isinstance(raw, float):
        number = raw
    elif isinstance(raw, int):
        number = float(raw) if raw.bit_length() < 1024 else math.inf
    elif isinstance(raw, str):
        number = _from_text(raw.strip(PADDING))
    elif raw is None:
        raise Unusable(Reason.NULL, "the value is null")
    else:
        raise Unusable(Reason.NOT_A_NUMBER, f"expected a number, got {show(raw)}")
    if not math.isfinite(number):
        raise Unusable(Reason.NOT_FINITE, f"the value is {number}")
    return number


def _from_text(text: str) -> float:
    try:
        if "_" not in text:
            return float(text)
    except ValueError:
        pass
    word = text.lower()
    if word in STATES:
        return STATES[word]
    if word in ("null", "none"):
        raise Unusable(Reason.NULL, "the value is null")
    if not word:
        raise Unusable(Reason.EMPTY, "the value is empty")
    raise Unusable(Reason.NOT_A_NUMBER, f"expected a number, got {show(text)}")


def quality_code(flag: object) -> int | None:
    """Return a flag's numeric code, which may be spelt 192, 192.0 or 0xC0."""
    try:
        text = str(flag).strip().lower()
        return int(text, 16) if text.startswith("0x") else int(re.sub(r"[.,]0*$", "", text))
    except ValueError:
        return None


def quality_word(flag: object) -> bool | None:
    """Return whether a flag in words says good, or None if it is no word for a quality."""
    word = str(flag)[:200].strip().lower()
    return False if _NOT_GOOD.match(word) else True if _GOOD.match(word) else None


def is_listed(flag: object, listed: Collection[str]) -> bool:
    """Whether a flag is one of the listed ones, as a code or as a word in any case."""
    if (code := quality_code(flag)) is not None:
        return code in map(quality_code, listed)
    return str(flag).strip().lower() in map(str.lower, listed)


def is_good_classic(flag: object) -> bool:
    """The rule of OPC Classic, Kepware and Ignition: true, "Good", 1 or 192 is good, and 0 is bad.

    A code's low byte is QQSSSSLL: quality, substatus and limit. QQ is 00 for bad, 01 for uncertain,
    and 11 for good, as is 10 in PROFIBUS PA and WinCC. Higher bits are the vendor's or OPC HDA's.
    """
    if isinstance(flag, bool):
        return flag
    if (code := quality_code(flag)) is None:
        return bool(quality_word(flag))
    is_fault = code in _IGNITION_FAULTS or code & _UA_SEVERITY
    return code == 1 or bool(code & _CLASSIC_GOOD and not is_fault)


def is_good_ua(flag: object) -> bool:
    """The rule of OPC UA: a status code is good when its two highest bits are clear, as in 0.

    open62541 sends only the upper 16 bits of a data set's status. In a whole code the same two
    bits say that the value's structure or meaning has changed, so it is unusable either way.
    """
    if isinstance(flag, dict):
        flag = flag.get("Code", flag.get("Symbol", flag.get("value", 0)))
    if (code := quality_code(flag)) is None:
        return bool(quality_word(flag))
    return not (code if code >> 16 else code << 16) & _UA_SEVERITY
