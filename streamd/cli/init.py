"""`streamd init`."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamd.cli.arguments import From, Until, period_of
from streamd.cli.terminal import fit_progress, show_progress
from streamd.core.errors import UserError
from streamd.core.text import counted, printable

if TYPE_CHECKING:
    from streamd.config.settings import Config
    from streamd.ingest.tag_table import TagTable
    from streamd.survey.heard import Heard

_EXISTS = "already exists; remove it, or choose another name"


def command(
    inp: Annotated[Path | None, typer.Option(metavar="FILE", help="An EPANET model.")] = None,
    data: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="A table or capture. It may hold faults. Repeatable."),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="A new file. Default: standard output."
        ),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="A setting such as day_first=true or mqtt.username=me. Repeatable.",
        ),
    ] = None,
    start: From = None,
    until: Until = None,
    broker: Annotated[
        str | None,
        typer.Option(metavar="URL", help="Listen to this broker. Nothing is published."),
    ] = None,
    listen: Annotated[
        str | None, typer.Option(metavar="DURATION", help="How long to listen. Default: 60s.")
    ] = None,
    topics: Annotated[
        list[str] | None,
        typer.Option("--topic", metavar="FILTER", help="Listen to these topics only. Repeatable."),
    ] = None,
    tags: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A table of tag, variable, unit, topic and select."),
    ] = None,
    tags_out: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="Write that table, with the guesses, to correct."),
    ] = None,
) -> None:
    """Write a commented starter config from a broker, recorded data or an EPANET model."""
    from streamd.ingest.recording import Recording
    from streamd.ingest.tag_table import TagTable, read_tag_table
    from streamd.survey.draft import draft_config, parse_settings
    from streamd.survey.request import InitRequest, checked_config
    from streamd.survey.tags import check_tags, tag_table_text

    if not (inp or data or broker or tags):
        raise UserError("init needs --inp FILE, --data FILE or both, or else --broker or --tags")
    if broker is None and (listen or topics):
        raise UserError("--listen and --topic need --broker URL")
    for path in filter(None, (output, tags_out)):
        if path.exists():
            raise UserError(f"{path}: {_EXISTS}")
        if not path.parent.is_dir():
            raise UserError(f"{path}: cannot be written: there is no folder {path.parent}")
    general, destination = parse_settings(settings or []), _Destination(output)
    if broker is not None:
        general.setdefault("mqtt", {})["url"] = _checked_url(broker)
    config = checked_config(general)
    recording = Recording(data or [], period_of(start, until, config))
    table = read_tag_table(tags, config.data.encoding) if tags else TagTable()
    if tags:
        check_tags(table, inp)
    heard = _hear(config, listen or "60s", topics, table, bool(data)) if broker else None
    with fit_progress("network") as progress:
        request = InitRequest(recording, general, destination, progress, heard=heard, tags=table)
        text, sensors = draft_config(request, inp)
    if tags_out is not None:
        _write(tags_out, tag_table_text(sensors))
        request.notes.append(f"Wrote {tags_out}. Correct it, and give it to init as --tags.")
    for note in request.notes:
        print(printable(note), file=sys.stderr)
    for path, content in destination.files.items():
        _write(path, content)
        print(printable(f"Wrote {path}, which the config names."), file=sys.stderr)
    if output is None:
        sys.stdout.buffer.write(text.encode())
        return
    _write(output, text)
    print(printable(f"Wrote {output}. Its first lines say what to do next."), file=sys.stderr)


def _checked_url(url: str) -> str:
    from streamd.config.service import endpoint_of

    try:
        endpoint_of(url)
    except ValueError as error:
        advice = ", as --set mqtt.username=NAME --set mqtt.password_file=FILE" * ("@" in url)
        raise UserError(f"--broker: {error}{advice}") from None
    return url


def _hear(
    config: "Config", duration: str, topics: list[str] | None, table: "TagTable", has_data: bool
) -> "Heard":
    import asyncio

    from streamd.config.source import checked_filter
    from streamd.config.values import parse_duration
    from streamd.service.listener import Listener
    from streamd.survey.heard import hear

    try:
        seconds = parse_duration(duration)
    except ValueError as error:
        raise UserError(f"--listen: {error}") from None
    try:
        filters = [checked_filter(topic) for topic in topics or ["#"]]
    except ValueError as error:
        raise UserError(f"--topic: {error}") from None
    listener, url = Listener(config.mqtt), config.mqtt.shown_url
    print(printable(f"Listening to {url} for {duration}."), file=sys.stderr)
    with show_progress("Listening") as progress:
        filters += [row.topic for row in table.rows if row.topic]
        asyncio.run(listener.listen(filters, seconds, progress))
    heard = hear(config, listener.messages)
    heard.notes.extend(listener.notes)
    summary = (
        f"{counted(len(heard.addresses), 'tag')} in {counted(len(listener.messages), 'message')}"
    )
    if not (heard.addresses or has_data or any(row.topic for row in table.rows)):
        advice = "Listen for longer, and check --topic and what this login may read."
        raise UserError(" ".join([f"{url}: heard {summary}.", advice, *heard.notes]))
    print(f"Heard {summary}.", file=sys.stderr)
    return heard


class _Destination:
    def __init__(self, output: Path | None) -> None:
        self._output, self.config = output, output or Path("config.yaml")
        self.files: dict[Path, str] = {}

    def attach(self, suffix: str, text: str) -> str:
        config = self.config
        path, copies = config.with_name(f"{config.stem}.{suffix}"), 1
        while path.exists() or path in self.files:
            copies += 1
            path = config.with_name(f"{config.stem}-{copies}.{suffix}")
        self.files[path] = text
        return self.as_seen_from_config(path)

    def as_seen_from_config(self, path: Path) -> str:
        """A path in a config is relative to it. Where the config will be is not always known."""
        config = self._output
        if config is not None and path.resolve().is_relative_to(config.resolve().parent):
            return os.path.relpath(path.resolve(), config.resolve().parent)
        return str(path.resolve())


def _write(path: Path, text: str) -> None:
    try:
        with path.open("xb") as file:
            file.write(text.encode())
    except FileExistsError:
        raise UserError(f"{path}: {_EXISTS}") from None
    except OSError as error:
        raise UserError(f"{path}: cannot be written: {error.strerror}") from error
