"""The command line. Each command is a module, and imports what is heavy only when it runs."""

import gc
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from streamd import __version__
from streamd.core.errors import RunError, UserError
from streamd.core.text import printable

_COMMANDS = (
    "run",
    "check",
    "replay",
    "fit",
    "init",
    "alarms",
    "notify",
    "export",
    "backup",
    "demo",
    "schema",
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"streamd {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Live estimates, guaranteed bounds and fault alarms for MQTT sensor data."""


def main() -> None:
    # Small matrices gain nothing from threads, and one thread makes every run round alike.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A batch of messages is thousands of short-lived dicts with no cycles. At the default
    # threshold the collector walks each of them, which costs a fifth of a replay.
    gc.set_threshold(20_000)
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback()(_options)
    for name in _COMMANDS:
        app.command(name)(import_module(f"streamd.cli.{name}").command)
    try:
        app(prog_name="streamd")
    except (UserError, RunError) as error:
        print(printable(str(error), lines=True), file=sys.stderr)
        sys.exit(2 if isinstance(error, UserError) else 1)
