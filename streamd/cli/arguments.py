"""Arguments that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from streamd.core.errors import UserError
from streamd.core.timebase import ALWAYS, Micros, Period

if TYPE_CHECKING:
    from streamd.config.settings import Config

ConfigPath = Annotated[Path, typer.Argument(metavar="CONFIG", help="The YAML config.")]
From = Annotated[
    str | None, typer.Option("--from", metavar="TIME", help="Leave out the data before this time.")
]
Until = Annotated[
    str | None, typer.Option(metavar="TIME", help="Leave out the data from this time on.")
]


def moment_of(label: str, text: str, config: "Config") -> Micros:
    """Read a time. One that names no zone is in the config's."""
    from streamd.ingest.times import stated_moment

    return stated_moment(label, text, config.timezone, config.day_first)


def period_of(start: str | None, end: str | None, config: "Config") -> Period:
    """Read --from and --until."""
    period = Period(
        ALWAYS.start if start is None else moment_of("--from", start, config),
        ALWAYS.end if end is None else moment_of("--until", end, config),
    )
    if period.start >= period.end:
        raise UserError(f"--from {start}: expected a time before --until {end}")
    return period
