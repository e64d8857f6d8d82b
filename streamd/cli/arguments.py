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
    from streamd.ingest.times import parse_moment
    from streamd.ingest.values import Unusable

    error = UserError(f"{label} {text}: expected a time such as 2026-01-31 or 2026-01-31T14:00")

    def day_first() -> bool:
        if config.day_first is None:
            raise error
        return config.day_first

    try:
        return parse_moment(text, config.timezone, day_first)[0]
    except Unusable:
        raise error from None


def period_of(start: str | None, end: str | None, config: "Config") -> Period:
    """Read --from and --until."""
    period = Period(
        ALWAYS.start if start is None else moment_of("--from", start, config),
        ALWAYS.end if end is None else moment_of("--until", end, config),
    )
    if period.start >= period.end:
        raise UserError(f"--from {start}: expected a time before --until {end}")
    return period
