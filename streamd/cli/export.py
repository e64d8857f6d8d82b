"""`streamd export`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamd.cli.arguments import ConfigPath, From, Until, period_of
from streamd.cli.terminal import warn
from streamd.core.errors import UserError
from streamd.core.text import printable
from streamd.core.timebase import SECOND, Period

if TYPE_CHECKING:
    from streamd.history.reader import History


def command(
    config: ConfigPath,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE.csv", help="The readings.")
    ] = None,
    alarms: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="A row for each alarm episode.")
    ] = None,
    start: From = None,
    until: Until = None,
) -> None:
    """Write the kept readings and alarms as tables. The daemon may be running."""
    from streamd.cli.outputs import claim
    from streamd.history.reader import History
    from streamd.history.table import table_lines
    from streamd.site import load_site

    if not (output or alarms):
        raise UserError("expected -o FILE.csv for the readings, --alarms FILE.csv, or both")
    site = load_site(config, build=False)
    period, history = period_of(start, until, site.config), History.of(site.config, warn)
    with claim({"-o": output, "--alarms": alarms}, site, ()) as (table, alarm_file):
        if table:
            rows = -1
            for line in table_lines(history, site.config, period):
                table.write(line)
                rows += 1
            print(printable(f"Wrote {rows:,} rows to {output}."), file=sys.stderr)
        if alarm_file:
            alarm_file.write(_alarms(history, period))


def _alarms(history: "History", period: Period) -> str:
    """List the episodes that were active at any time in the period."""
    from streamd.cli.replay.alarm_table import alarm_table
    from streamd.web.report.episodes import Episodes

    episodes = Episodes(keep_all=True)
    for entry in history.journal():
        if entry.type == "alarm":
            episodes.take(entry.body)
    start, end = max(period.start, history.horizon) / SECOND, period.end / SECOND
    inside = (e for e in episodes.all or () if e.start < end and (e.end is None or e.end >= start))
    newest = max((span.end or 0 for span in history.spans), default=0)
    return alarm_table(inside, newest / SECOND)
