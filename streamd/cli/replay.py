"""`streamd replay`."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamd.cli.arguments import ConfigPath
from streamd.errors import DataError, RunError

if TYPE_CHECKING:
    from streamd.engine.replay import Replay


def command(
    config: ConfigPath,
    data: Annotated[list[Path], typer.Argument(metavar="DATA...", help="Tables or captures.")],
) -> None:
    """Run recorded data through the engine, and print each message as a line of JSON."""
    import orjson

    from streamd.config.loader import load_site
    from streamd.engine.replay import Replay
    from streamd.ingest.data import read_data

    site = load_site(config)
    replay = Replay(site)
    options = orjson.OPT_APPEND_NEWLINE | orjson.OPT_SERIALIZE_NUMPY
    dumps, write = orjson.dumps, sys.stdout.buffer.write
    with ExitStack() as stack:
        progress = stack.enter_context(_progress_bar(data))
        try:
            for messages in replay.run(read_data(site.config, data, progress)):
                lines = [dumps({"topic": t, "payload": b}, option=options) for t, b in messages]
                write(b"".join(lines))
            sys.stdout.flush()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return
    _summarise(replay, data)


@contextmanager
def _progress_bar(files: list[Path]) -> Iterator[Callable[[int], None] | None]:
    """The bar stays away when the messages themselves are scrolling past."""
    if not sys.stderr.isatty() or sys.stdout.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    total = sum(path.stat().st_size for path in files if path.is_file())
    with Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("replay", total=total or None)
        yield lambda count: bar.advance(task, count)


def _summarise(replay: "Replay", files: list[Path]) -> None:
    engine = replay.engine
    for reason, (count, first) in replay.rejected.items():
        print(f"rejected as {reason}: {count}; the first: {first}", file=sys.stderr)
    if not engine.samples:
        names = ", ".join(map(str, files))
        raise DataError(f"{names}: no sample belongs to any sensor of the config")
    unheard = [name for name, channel in engine.channels.items() if not channel.window.times]
    if unheard:
        more = f" and {len(unheard) - 10} more" if len(unheard) > 10 else ""
        print(f"warning: no samples of {', '.join(unheard[:10])}{more}", file=sys.stderr)
    if replay.failures:
        raise RunError("\n".join(f"{name} failed: {why}" for name, why in replay.failures.items()))
