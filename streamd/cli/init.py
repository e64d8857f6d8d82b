"""`streamd init`."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from streamd.cli.arguments import From, Until, period_of
from streamd.cli.terminal import fit_progress
from streamd.core.errors import UserError
from streamd.core.text import printable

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
            help="A setting that the data needs, such as day_first=true. Repeatable.",
        ),
    ] = None,
    start: From = None,
    until: Until = None,
) -> None:
    """Write a commented starter config from an EPANET model, recorded data or both."""
    from streamd.ingest.recording import Recording
    from streamd.survey.draft import draft_config, parse_settings
    from streamd.survey.request import InitRequest, checked_config

    if inp is None and not data:
        raise UserError("init needs --inp FILE, --data FILE or both")
    if output is not None and output.exists():
        raise UserError(f"{output}: {_EXISTS}")
    general, destination = parse_settings(settings or []), _Destination(output)
    recording = Recording(data or [], period_of(start, until, checked_config(general)))
    with fit_progress("network") as progress:
        request = InitRequest(recording, general, destination, progress)
        text = draft_config(request, inp)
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
