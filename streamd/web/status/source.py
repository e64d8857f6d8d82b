"""What the status page needs from a running daemon."""

from collections.abc import Callable
from typing import Protocol

from streamd.core.plain import Plain
from streamd.engine.core import Engine
from streamd.engine.messages import Body
from streamd.history.reader import History
from streamd.history.variables import Variables
from streamd.site import Site


class StatusSource(Protocol):
    @property
    def site(self) -> Site: ...

    @property
    def engine(self) -> Engine:
        """A reload replaces it, and the site."""

    @property
    def variables(self) -> Variables: ...

    def history(self) -> Callable[[], History]:
        """Return what opens the history as it stands now, in any thread."""

    def service_status(self) -> dict[str, Plain]:
        """Return the connection's state and the counters, as fields of the page's summary."""

    def newest_estimate(self, model: str) -> Body | None: ...

    async def command(self, fields: Plain) -> None:
        """Obey an operator's command, and return once that is on disk.

        Raises UserError if it is refused, and RunError if the daemon can take none now.
        """

    def warn(self, event: str, reason: str) -> None:
        """Write to the log, but not many times a second."""
