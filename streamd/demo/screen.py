"""What the demo shows: estimates and bounds beside the truth, and the alarms."""

from collections import deque
from typing import Self

from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from streamd.core.timebase import rfc3339
from streamd.demo.plant import Snapshot
from streamd.engine.messages import Body
from streamd.web.relations import alarm_path

_ROWS = {True: 3, False: 5}
"""How many variables to show, by whether a sensor measures them."""
_EVENTS = 8


class Screen:
    """A table that is redrawn on a terminal, and plain lines anywhere else."""

    def __init__(self, address: str) -> None:
        self._address = address
        self.has_estimate = False
        """Whether the daemon has answered the town's latest hour."""
        self._console = Console(highlight=False, markup=False)
        self._live = Live(console=self._console, auto_refresh=False)
        self._plant: Snapshot | None = None
        self._shown: list[str] = []
        self._table: Table | Text = Text("Waiting for the first estimate ...")
        self._events: deque[Text] = deque(maxlen=_EVENTS)
        self._held = self._checked = self._unseen = 0

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._live.start()
            self._draw()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()
        self._console.print(f"The truth was inside {self._held} of {self._checked} bounds.")
        if self._unseen:
            self._console.print(
                f"That leaves out {self._unseen} hours in which a fault went unseen."
            )

    def show_plant(self, snapshot: Snapshot) -> None:
        self._plant, self.has_estimate = snapshot, False
        for event in snapshot.events:
            self._tell(rfc3339(snapshot.time), f"In the town: {event}", "cyan")

    def show_message(self, topic: str, body: Body) -> None:
        if topic.startswith("alarm/"):
            word, style = ("ALARM", "bold red") if body["active"] else ("Cleared", "green")
            basis = "proved" if body["proven"] else "statistical"
            detail = f" ({basis}): {body['message']}" if body["active"] else ""
            self._tell(body["time"], f"{word} {body['kind']}/{body['subject']}{detail}", style)
            if body["active"]:
                page = self._address + alarm_path(body["kind"], body["subject"])
                self._tell(body["time"], f"Its page: {page}", "")
        elif "values" in body and self._plant and body["time"] == rfc3339(self._plant.time):
            self.has_estimate = True
            self._show_estimate(body, self._plant.truth, self._plant.is_faulty)

    def _show_estimate(self, body: Body, truth: dict[str, float], is_faulty: bool) -> None:
        bounded = (name for name, e in body["values"].items() if "lower" in e and "upper" in e)
        values = {name: body["values"][name] for name in bounded if name in truth}
        if is_faulty and body["quality"] == "good":
            self._unseen += 1  # A fault breaks the config's promises, and no alarm allows for it.
        else:
            self._checked += len(values)
            self._held += sum(e["lower"] <= truth[name] <= e["upper"] for name, e in values.items())
        self._shown = self._shown or _choose(values)
        rows = [(name, values[name]) for name in self._shown if name in values]
        if not self._console.is_terminal:
            cells = (
                f"{n} {e['value']:.2f} [{_bounds(e)}] {e.get('unit', '')}" for n, e in rows[-3:]
            )
            self._tell(body["time"], "; ".join(cells) or "no bounds are claimed", "")
            return
        title = f"{_clock(body['time'])}   quality: {body['quality']}"
        self._table = Table("Variable", "Unit", title=title, title_justify="left")
        for heading in ("Reading", "Estimate", "Guaranteed bounds", "Truth"):
            self._table.add_column(heading, justify="right")
        for name, entry in rows:
            reading = f"{entry['measured']:.2f}" if "measured" in entry else "no sensor"
            numbers = (reading, f"{entry['value']:.2f}", _bounds(entry), f"{truth[name]:.2f}")
            self._table.add_row(name, entry.get("unit"), *numbers)
        self._draw()

    def _tell(self, time: str, text: str, style: str) -> None:
        line = Text(f"{_clock(time)}  {text}", style)
        if self._console.is_terminal:
            self._events.append(line)
            self._draw()
        else:
            self._console.print(line, soft_wrap=True)

    def _draw(self) -> None:
        self._live.update(Group(self._table, *self._events), refresh=True)


def _choose(values: dict[str, Body]) -> list[str]:
    """Pick a few measured variables and a few unmeasured ones, from all over the town."""
    chosen = []
    for measured, count in _ROWS.items():
        names = [n for n, e in values.items() if ("measured" in e) == measured and "head/" not in n]
        chosen += names[:: max(1, len(names) // count)][-count:]
    return chosen


def _bounds(entry: Body) -> str:
    """Round outward, so that what is printed still holds the truth."""
    return f"{entry['lower'] - 0.005:.2f} to {entry['upper'] + 0.005:.2f}"


def _clock(time: str) -> str:
    return time[5:16].replace("T", " ")
