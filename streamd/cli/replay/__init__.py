"""`streamd replay`."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamd.cli.arguments import ConfigPath, From, Until, period_of
from streamd.cli.terminal import warn
from streamd.core.errors import DataError, RunError, UserError
from streamd.core.text import printable, printable_json
from streamd.core.timebase import SECOND

if TYPE_CHECKING:
    from streamd.engine.messages import Message
    from streamd.engine.replay import Replay
    from streamd.web.report.episodes import Episodes

Observer = Callable[[list["Message"]], None]


class Only(StrEnum):
    ALARMS = "alarms"


def command(
    config: ConfigPath,
    data: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[DATA...]", help="Tables or captures. Default: the kept history."),
    ] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write the estimates as a table.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE.html", help="Also write plots and the alarms.")
    ] = None,
    alarms: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="Also write a row for each alarm episode."),
    ] = None,
    geojson: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write the leaks that are open at the end."),
    ] = None,
    only: Annotated[
        Only | None,
        typer.Option(help="Print only alarms, and skip the work that serves only estimates."),
    ] = None,
    commands: Annotated[
        Path | None,
        typer.Option(metavar="FILE.jsonl", help="Operators' commands, each with a time."),
    ] = None,
    bounds: Annotated[
        str | None,
        typer.Option(metavar="DURATION", help="Solve every model's bounds this often, such as 6h."),
    ] = None,
    start: From = None,
    until: Until = None,
) -> None:
    """Run recorded data through the engine, and print each message as a line of JSON."""
    import orjson

    from streamd.cli.outputs import claim
    from streamd.cli.replay.alarm_table import alarm_table
    from streamd.cli.replay.commands import read_commands
    from streamd.cli.replay.table import Table
    from streamd.core.plain import JSON_OPTIONS
    from streamd.engine.replay import Replay
    from streamd.history.editions import Editions
    from streamd.history.reader import History
    from streamd.history.streams import as_it_came, by_time
    from streamd.ingest.data import read_data
    from streamd.models.workload import Times, slow_replays
    from streamd.site import load_site
    from streamd.web.leaks import open_leaks
    from streamd.web.report.episodes import Episodes

    def forecast(times: Times | None) -> None:
        for warning in slow_replays(site.config, site.models, times):
            warn(warning)

    if only and csv:
        raise UserError("--csv writes estimates, which --only alarms leaves out; use --alarms")
    site = load_site(config, alarms_only=bool(only), plots=bool(report), bounds=_how_often(bounds))
    period, replay = period_of(start, until, site.config), Replay(site, alarms_only=bool(only))
    wanted = {"--csv": csv, "--report": report, "--alarms": alarms, "--geojson": geojson}
    episodes = Episodes(keep_all=bool(alarms))
    orders = read_commands(commands, site.config) if commands else []
    history = None if data else History.of(site.config, warn)
    data = [history.path] if history else data or []
    with claim(wanted, site, [*data, *filter(None, [commands])]) as (
        csv_file,
        report_file,
        alarm_file,
        leak_file,
    ):
        table, record = Table(csv_file) if csv_file else None, None
        if report_file:
            from streamd.web.report.document import render
            from streamd.web.report.record import ReplayLog

            record = ReplayLog(site, episodes)
            replay.withheld = record.observe
        observers = [each.observe for each in (table, record or episodes) if each]
        with _progress_bar([] if history else data) as progress:
            if history:
                forecast(lambda: (part.time for part in by_time(history, period)))
                editions = Editions.of(site.config)
                told = as_it_came(
                    history, None if editions.is_present(site) else site.config, period
                )
                inputs = editions.replayed(site, told, max(period.start, history.horizon))
            else:
                inputs = read_data(site.config, data, progress, period, forecast)
            # The steps that are open at the history's end are still open in the daemon.
            finish = not history or bool(until)
            batches = replay.run(record.follow(inputs) if record else inputs, orders, finish=finish)
            if not _print(batches, observers, any(wanted.values())):
                return
        if table and replay.engine.samples:
            table.finish()
        if report_file and record and replay.engine.samples:
            record.site = replay.site
            report_file.write(render(record, replay, data))
        if alarm_file and replay.engine.samples:
            alarm_file.write(alarm_table(episodes.all or (), replay.last / SECOND))
        if leak_file and replay.engine.samples:
            leak_file.write(orjson.dumps(open_leaks(site, replay.engine), option=JSON_OPTIONS))
    _summarise(replay, episodes, data, bool(start or until))


def _how_often(text: str | None) -> bool | float | None:
    from streamd.config.model import parse_how_often

    try:
        return None if text is None else parse_how_often(text)
    except ValueError as error:
        raise UserError(f"--bounds: {error}") from None


def _print(
    batches: Iterator[list["Message"]], observers: Sequence[Observer], has_files: bool
) -> bool:
    """Return whether the end was reached. For the sake of files it is, though nobody reads."""
    import orjson

    from streamd.core.plain import JSON_OPTIONS

    write = sys.stdout.buffer.write
    try:
        for messages in batches:
            for observe in observers:
                observe(messages)
            if messages:
                # One array, cut into lines, is faster than a call for each. No string can hold
                # the seam, as its quotes would be escaped.
                lines = [{"topic": topic, "payload": body} for topic, body in messages]
                array = printable_json(orjson.dumps(lines, option=JSON_OPTIONS))
                write(array[1:-1].replace(b'}},{"topic":', b'}}\n{"topic":') + b"\n")
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return has_files and _print(batches, observers, has_files)
    return True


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


def _summarise(replay: "Replay", episodes: "Episodes", files: list[Path], has_period: bool) -> None:
    from streamd.cli.replay.summary import summary

    engine = replay.engine
    for reason, (count, first) in replay.rejected.items():
        print(f"rejected as {reason}: {count}; the first: {printable(first)}", file=sys.stderr)
    for cause in replay.refused:
        warn(f"a command was not obeyed: {cause}")
    if not engine.samples:
        names = ", ".join(map(str, files))
        when = " between --from and --until" if has_period else ""
        raise DataError(f"{names}: no sample{when} belongs to any sensor of the config")
    print(*map(printable, summary(replay, episodes)), sep="\n", file=sys.stderr)
    if replay.failures:
        raise RunError("\n".join(f"{name} failed: {why}" for name, why in replay.failures.items()))
