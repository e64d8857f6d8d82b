"""JSON from untrusted bytes."""

import json
import re
from typing import Any

import orjson

from streamd.ingest.samples import Reason
from streamd.ingest.values import Unusable, show

DEEPEST = 32

_PADDING = b" \t\r\n\x00"
_BRACKETS = bytes.maketrans(b"[{]}", b"(())")
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[{]}"))
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
# C's printf spells these its own way, and small devices build their JSON with it.
_PRINTF = re.compile(r"([:,\[] ?)(?:-?nan|-?inf)(?= ?[,}\]])")


def trim(payload: bytes) -> bytes:
    """Return a payload without a byte-order mark, padding or a C string's terminator."""
    trimmed = payload.removeprefix(b"\xef\xbb\xbf").strip(_PADDING)
    if not trimmed:
        raise Unusable(Reason.EMPTY, "the payload is empty")
    return trimmed


def parse_json(payload: bytes) -> Any:
    if len(payload) > 2 * DEEPEST and _too_deep(payload) and _too_deep(_STRING.sub(b"", payload)):
        raise Unusable(Reason.TOO_LARGE, f"the JSON is nested more than {DEEPEST} levels deep")
    try:
        return orjson.loads(payload)
    except orjson.JSONDecodeError:
        pass
    # One NaN, or one unit sign in a legacy code page, must not cost the message's other tags.
    text = trim(payload).decode(errors="replace")
    try:
        return json.loads(_PRINTF.sub(r"\1NaN", text), strict=False)
    except (ValueError, RecursionError):
        raise Unusable(Reason.MALFORMED, f"not valid JSON: {show(payload)}") from None


def _too_deep(payload: bytes) -> bool:
    brackets = payload.translate(_BRACKETS, _NOT_BRACKETS)
    for _ in range(DEEPEST):
        if b"()" not in brackets:
            return b"(" * (DEEPEST + 1) in brackets
        brackets = brackets.replace(b"()", b"")
    return b"(" in brackets
