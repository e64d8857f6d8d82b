"""Alerts for version 2 of Alertmanager's API.

Alertmanager keeps alerts in memory and knows each by its labels, so its clients repeat those that
stand. A repeat notifies nobody.
"""

from collections.abc import Iterable, Iterator
from datetime import datetime

import aiohttp

from streamd.core.errors import RunError
from streamd.core.timebase import DAY, MINUTE, Micros, from_datetime, rfc3339
from streamd.engine.messages import Body
from streamd.service.notify.notices import Notice
from streamd.service.notify.wording import Wording, inert

_PATIENCE = 10.0
_OUTLASTS = DAY
"""An alert stands this long without a repeat, so a daemon that is down resolves nothing."""
_BRIEFLY = MINUTE
"""Alertmanager tells nobody of an alert that ends within its `group_wait`, by default 30 s."""


def alerts_of(notices: Iterable[Notice], wording: Wording, now: Micros) -> Iterator[Body]:
    for notice in notices:
        body, told = notice.body, notice.told
        labels = {"alertname": "StreamdAlarm", "site": wording.site}
        labels |= {key: body[key] for key in ("kind", "subject", "severity")}
        was_firing = told is not None and told.stands
        is_unseen = not body["active"] and not was_firing
        lasts = _OUTLASTS if notice.stands else _BRIEFLY if is_unseen else 0
        alert = {
            "labels": labels,
            "annotations": {
                "summary": inert(body["message"]),
                "description": "\n".join(wording.facts(notice)),
                "link": wording.link(body),
            },
            "generatorURL": wording.link(body),
            "startsAt": rfc3339(min(from_datetime(datetime.fromisoformat(body["since"])), now)),
            "endsAt": rfc3339(now + lasts),
        }
        if told and was_firing and told.severity != body["severity"]:
            yield alert | {"labels": labels | {"severity": told.severity}, "endsAt": rfc3339(now)}
        yield alert


def trial_alert(text: str, severity: str, wording: Wording, now: Micros) -> Body:
    return {
        "labels": {"alertname": "StreamdTest", "site": wording.site, "severity": severity},
        "annotations": {"summary": text},
        "generatorURL": f"{wording.address}/",
        "startsAt": rfc3339(now),
        "endsAt": rfc3339(now + _BRIEFLY),
    }


async def post_alerts(address: str, alerts: list[Body]) -> None:
    """Raise RunError unless they are accepted. It never quotes the address, which may log in."""
    try:
        async with (
            aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_PATIENCE)) as session,
            session.post(f"{address}/api/v2/alerts", json=alerts, allow_redirects=False) as answer,
        ):
            status = answer.status
    except (aiohttp.ClientError, OSError, ValueError) as error:
        raise RunError(f"Alertmanager was not reached ({type(error).__name__})") from None
    if status // 100 != 2:
        raise RunError(f"Alertmanager answered {status}")
