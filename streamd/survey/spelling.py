"""Writing YAML by hand, since no dumper keeps comments. Names from files stay text."""

import re
import textwrap
from collections.abc import Mapping

_PLAIN = re.compile(r"[^\W_][\w./%°*+-]*(?: [\w./%°*+-]+)*|[./][\w./-]+")
# streamd reads these as text anyway, but an editor that checks the file may not.
_KEYWORDS = ("null", "true", "false", "yes", "no", "on", "off")
_WIDTH = 100


def spell(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{spell(key)}: {spell(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(spell, value)) + "]"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return f"{value:.10g}"
    text = str(value)
    if _PLAIN.fullmatch(text) and text.lower() not in _KEYWORDS:
        return text
    return '"' + "".join(map(_escape, text)) + '"'


def _escape(char: str) -> str:
    if char in '"\\':
        return f"\\{char}"
    return char if char.isprintable() else f"\\U{ord(char):08x}"


def _printable(text: str) -> str:
    return "".join(char if char.isprintable() else "?" for char in text)


def comment(text: str, indent: int = 0) -> list[str]:
    lead = " " * indent + "# "
    return textwrap.wrap(
        _printable(text),
        _WIDTH,
        initial_indent=lead,
        subsequent_indent=lead,
        break_on_hyphens=False,
    )


def verbatim(text: str) -> str:
    """Return a comment that is not wrapped, such as a command to copy."""
    return f"#   {_printable(text)}"


def entry(key: str, value: object, note: str = "", indent: int = 0) -> str:
    line = f"{' ' * indent}{spell(key)}: {spell(value)}"
    return f"{line:<34}  # {_printable(note)}" if note else line


def long_list(key: str, items: list[str], indent: int) -> list[str]:
    lines = [f"{' ' * indent}{key}: ["]
    for item in map(spell, items):
        if len(lines[-1]) + len(item) + 2 > _WIDTH:
            lines.append(" " * (indent + 2))
        lines[-1] += f"{item}, "
    lines[-1] = lines[-1].removesuffix(", ") + "]"
    return [line.rstrip() for line in lines]
