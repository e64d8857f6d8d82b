"""`replay --alarms`: one row for each episode of an alarm, in the order in which they began."""

from collections.abc import Iterable

from streamd.core.text import csv_row
from streamd.core.timebase import from_seconds, rfc3339
from streamd.web.report.episodes import Episode

_HEADER = (
    "since,raised,cleared,seconds,kind,subject,model,severity,proven,"
    "location,value,sigma,lower,upper,unit,suspects,message,"
    "began,lost,lost_unit,pipe,x,y,related,outcome\n"
)


def alarm_table(episodes: Iterable[Episode], end: float) -> str:
    """`end` is that of the record, up to which an alarm that never cleared is counted."""
    return _HEADER + "".join(_row(each, end) for each in sorted(episodes, key=lambda e: e.start))


def _row(episode: Episode, end: float) -> str:
    body, size = episode.body, episode.body.get("size") or episode.body.get("bias") or {}
    times = (episode.start, episode.raised, episode.end)
    last = episode.closing or body
    cells = [
        *(None if time is None else rfc3339(from_seconds(time)) for time in times),
        round(episode.seconds(end), 6),
        *map(body.get, ("kind", "subject", "model", "severity")),
        str(body["proven"]).lower(),
        body.get("location"),
        *map(size.get, ("value", "sigma", "lower", "upper", "unit")),
        " ".join(body.get("suspects", ())),
        body["message"],
        last.get("began"),
        *map(last.get("lost", {}).get, ("value", "unit")),
        body.get("pipe"),
        *body.get("coordinates", (None, None)),
        " ".join(body.get("related", ())),
        last.get("outcome"),
    ]
    return csv_row(cells)
