"""Logs on standard error: JSON lines, or readable text on a terminal."""

import logging
import sys
import time
from typing import Any

import structlog

log: structlog.typing.FilteringBoundLogger = structlog.get_logger()

_BURST = 5
_PERIOD = 60.0


def configure_logs(level: str = "info") -> None:
    shared: list[structlog.typing.Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", utc=True),
        structlog.processors.format_exc_info,
    ]
    renderer = (
        structlog.dev.ConsoleRenderer()
        if sys.stderr.isatty()
        else structlog.processors.JSONRenderer()
    )
    structlog.configure(
        processors=[*shared, renderer],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.WriteLoggerFactory(_Stderr()),  # type: ignore[arg-type]
    )
    libraries = logging.StreamHandler()
    libraries.setFormatter(
        structlog.stdlib.ProcessorFormatter(processor=renderer, foreign_pre_chain=shared)
    )
    logging.basicConfig(handlers=[libraries], level=logging.WARNING, force=True)
    logging.captureWarnings(capture=True)


class _Stderr:
    """A log that cannot be written, as on a full disk, must not stop the daemon."""

    def write(self, text: str) -> None:
        try:
            sys.stderr.write(text)
            sys.stderr.flush()
        except OSError:
            pass

    def flush(self) -> None:
        pass


class Throttle:
    """Lets a few warnings of each sort through in a minute, and counts the rest."""

    def __init__(self) -> None:
        self._windows: dict[str, tuple[float, int]] = {}

    def warn(self, sort: str, event: str, **fields: Any) -> None:
        now = time.monotonic()
        start, count = self._windows.get(sort, (now, 0))
        if now - start > _PERIOD:
            if count > _BURST:
                fields["not_logged"] = count - _BURST
            start, count = now, 0
        self._windows[sort] = (start, count + 1)
        if count < _BURST:
            log.warning(event, **fields)
