"""HTML in which text stays text: whatever is not already `Html` is escaped."""

from collections.abc import Iterable, Sequence
from html import escape


class Html(str):
    """Markup that is safe as it stands."""


def join(parts: Iterable[object]) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(str(part)) for part in parts))


def tag(element: str, *content: object, css: str = "", name: str = "") -> Html:
    pairs = (("id", name), ("class", css))
    attributes = "".join(f' {key}="{escape(value)}"' for key, value in pairs if value)
    return Html(f"<{element}{attributes}>{join(content)}</{element}>")


def table(columns: Sequence[tuple[str, str]], rows: Iterable[Sequence[object]]) -> Html:
    """`columns` gives each column's heading and class."""

    def row(cell: str, values: Iterable[object]) -> Html:
        pairs = zip(values, columns, strict=True)
        return tag("tr", *(tag(cell, value, css=css) for value, (_, css) in pairs))

    head = tag("thead", row("th", (heading for heading, _ in columns)))
    body = tag("tbody", *(row("td", values) for values in rows))
    return tag("div", tag("table", head, body), css="scroll")
