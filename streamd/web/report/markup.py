"""HTML in which text stays text: whatever is not already `Html` is escaped."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape


class Html(str):
    """Markup that is safe as it stands."""


def join(parts: Iterable[object]) -> Html:
    return Html("".join(part if isinstance(part, Html) else escape(str(part)) for part in parts))


def element(kind: str, attributes: Mapping[str, str], *content: object) -> Html:
    spelt = "".join(f' {key}="{escape(value)}"' for key, value in attributes.items())
    return Html(f"<{kind}{spelt}>" + ("" if kind == "input" else f"{join(content)}</{kind}>"))


def tag(kind: str, *content: object, css: str = "", name: str = "") -> Html:
    pairs = (("id", name), ("class", css))
    return element(kind, {key: value for key, value in pairs if value}, *content)


def link(address: str, *content: object) -> Html:
    return element("a", {"href": address}, *content)


def table(
    columns: Sequence[tuple[str, str]], rows: Sequence[Sequence[object]], in_view: int | None = None
) -> Html:
    """`columns` gives each column's heading and class. Rows beyond `in_view` open on a click."""
    if in_view and (rest := rows[in_view:]):
        more = tag("details", tag("summary", f"{len(rest)} more"), table(columns, rest))
        return join([table(columns, rows[:in_view]), more])

    def row(cell: str, values: Iterable[object]) -> Html:
        pairs = zip(values, columns, strict=True)
        return tag("tr", *(tag(cell, value, css=css) for value, (_, css) in pairs))

    head = tag("thead", row("th", (heading for heading, _ in columns)))
    body = tag("tbody", *(row("td", values) for values in rows))
    return tag("div", tag("table", head, body), css="scroll")
