"""Mail, chat, SMS and webhooks, through Apprise. Nothing that it logs or raises is passed on."""

import asyncio
import logging
import re
import threading
from concurrent.futures import Future
from contextvars import ContextVar
from typing import Any

from streamd.config.notify import Destination
from streamd.core.encodings import evident_encoding, read_at_most
from streamd.core.errors import RunError, UserError
from streamd.service.notify.wording import Letter

_PATIENCE = 120.0
_LONGEST_FILE = 2**16
_CODE: ContextVar[str | None] = ContextVar("status", default=None)


class _Status(logging.Handler):
    """Keeps, for each thread, the HTTP status in Apprise's log. The rest may hold secrets."""

    def emit(self, record: logging.LogRecord) -> None:
        if match := re.search(r"error=([1-5]\d\d)\b", record.getMessage()):
            _CODE.set(match[1])


_STATUS = _Status()


def service_of(destination: Destination) -> Any:
    """Return Apprise's client for a destination, or raise UserError. This sends nothing."""
    for name in ("apprise", "urllib3"):
        logger = logging.getLogger(name)
        logger.propagate = False
        logger.addHandler(_STATUS)
    import apprise

    url = destination.url or _read_url(destination)
    try:
        service = apprise.Apprise.instantiate(url)
    except Exception:
        service = None
    if service is None:
        raise UserError(
            "Apprise does not accept this URL, which is not shown as it may hold a secret; "
            "check its scheme and its parts against Apprise's list of services"
        )
    return service


async def send_letter(destination: Destination, letter: Letter) -> None:
    """Raise UserError or RunError unless the service has accepted the letter."""
    outcome: Future[None] = Future()
    outcome.set_running_or_notify_cancel()

    def work() -> None:
        try:
            _send(destination, letter)
            outcome.set_result(None)
        except (UserError, RunError) as error:
            outcome.set_exception(error)
        except Exception as error:
            outcome.set_exception(RunError(f"Apprise failed with {type(error).__name__}"))

    # The threads of an executor are joined at exit, so a server that hangs would delay a stop.
    threading.Thread(target=work, daemon=True).start()
    try:
        await asyncio.wait_for(asyncio.wrap_future(outcome), _PATIENCE)
    except TimeoutError:
        raise RunError(f"the service did not answer in {_PATIENCE:g} s") from None


def _send(destination: Destination, letter: Letter) -> None:
    service = service_of(destination)
    from apprise import NotifyFormat, NotifyType, OverflowMode

    # A service may refuse a long text, and would then do so at every try.
    splits = service.overflow_mode == OverflowMode.SPLIT
    if not service.notify(
        body=letter.text,
        title=letter.title,
        notify_type=NotifyType.SUCCESS if letter.is_good_news else NotifyType.WARNING,
        body_format=NotifyFormat.TEXT,
        overflow=OverflowMode.SPLIT if splits else OverflowMode.TRUNCATE,
    ):
        cause = f"answered {_CODE.get()}" if _CODE.get() else "was not reached, or refused it"
        raise RunError(f"{service.service_name} {cause}")


def _read_url(destination: Destination) -> str:
    path = destination.url_file
    assert path is not None
    try:
        raw = read_at_most(path, _LONGEST_FILE)
    except OSError as error:
        raise UserError(f"url_file: {path}: {error.strerror}") from None
    text = raw.decode(evident_encoding(raw) or "utf-8", errors="replace").lstrip("\ufeff")
    lines = [line for line in map(str.strip, text.splitlines()) if line and line[0] != "#"]
    if len(lines) != 1:
        raise UserError(f"url_file: {path}: expected one URL, got {len(lines)} lines")
    return lines[0]
