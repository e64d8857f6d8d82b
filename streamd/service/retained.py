"""Bringing the broker's retained alarms into line with the daemon's, as after a restore.

They are read on a short connection of their own. So the durable session gains no subscription,
which a broker's cap might refuse, and which would echo every alarm.
"""

import asyncio
import time
from contextlib import suppress
from datetime import datetime

import orjson
from paho.mqtt.client import MQTTMessage

from streamd.config.service import MqttSettings
from streamd.core.errors import UserError
from streamd.core.timebase import Micros, from_datetime, rfc3339
from streamd.engine.clock import NEVER
from streamd.engine.core import Engine
from streamd.engine.messages import Body, topic_of
from streamd.service.connection import Connection, Disconnected, Identity
from streamd.service.intake import wall_clock
from streamd.service.ledger import Ledger
from streamd.service.login import Login
from streamd.service.logs import log

_QUIET = 0.5
_LONGEST = 30.0


async def correct_retained_alarms(ledger: Ledger, settings: MqttSettings) -> None:
    before = _held(ledger.engine)
    await ledger.outbox.settle(_LONGEST)
    try:
        async with asyncio.timeout(_LONGEST):
            retained = await _read(settings)
    except (Disconnected, UserError, TimeoutError) as error:
        log.info("the broker's retained alarms could not be checked", reason=str(error))
        return
    engine, now = ledger.engine, _held(ledger.engine)
    if retained is None or engine.config.mqtt != settings:
        return
    for topic in sorted(retained.keys() | now.keys()):
        ours, theirs = now.get(topic), retained.get(topic)
        # One that has changed meanwhile is on its way to the broker.
        if ours != before.get(topic) or _standing(ours) == _standing(theirs):
            continue
        log.warning("a retained alarm is corrected", topic=topic)
        if theirs and not (ours and _standing(ours)):
            moment = max(
                wall_clock() if engine.data_time == NEVER else engine.data_time, _time(theirs)
            )
            ours = theirs | {"active": False, "state": "normal", "outcome": "withdrawn"}
            ours["time"] = rfc3339(moment)
            ours.pop("shelved_until", None)
        engine.messages.append((topic, ours))


def _held(engine: Engine) -> dict[str, Body]:
    prefix, alarms = engine.config.mqtt.prefix, engine.board.alarms
    return {topic_of(prefix, "alarm", *key): alarm.body() for key, alarm in alarms.items()}


def _standing(body: Body | None) -> tuple[object, ...]:
    """Return what must agree. A shelved alarm changes without being published."""
    if body is None or body["state"] == "normal":
        return ()
    if body["state"] == "shelved":
        return (body.get("shelved_until"),)
    return body["state"], body.get("since")


async def _read(settings: MqttSettings) -> dict[str, Body] | None:
    """Return the retained alarms by topic, or None if the broker cannot give them."""
    alarms: dict[str, Body] = {}
    heard = 0.0

    def received(connection: Connection, messages: list[MQTTMessage]) -> None:
        nonlocal heard
        for message in messages:
            connection.acknowledge(message)
            heard = time.monotonic() if message.retain else heard
            alarms.pop(message.topic, None)
            if body := _alarm_in(message, settings.prefix):
                alarms[message.topic] = body
        connection.flush()

    login = Login(settings, Identity(f"{settings.client_id}-check"), received)
    connection = await login.connect(same_broker=False)
    try:
        offer = connection.offer
        if not (offer.retain and offer.wildcards):
            return None
        if await connection.subscribe([f"{settings.prefix}/alarm/#"]):
            raise UserError("the broker refused the subscription")
        heard = time.monotonic()
        while time.monotonic() - heard < _QUIET:  # MQTT does not mark the last retained message.
            await asyncio.sleep(_QUIET / 5)
        return alarms if connection.is_open else None
    finally:
        connection.close()


def _alarm_in(message: MQTTMessage, prefix: str) -> Body | None:
    """What is not an alarm of ours on its own topic is left alone."""
    with suppress(ValueError, TypeError, KeyError):
        body: Body = orjson.loads(message.payload)
        is_in_place = topic_of(prefix, "alarm", body["kind"], body["subject"]) == message.topic
        if is_in_place and "state" in body and "values" not in body:
            return body
    return None


def _time(body: Body) -> Micros:
    """An alarm must not end before its last message, though the restored clock is behind that."""
    with suppress(ValueError, TypeError, KeyError):
        return min(from_datetime(datetime.fromisoformat(body["time"])), wall_clock())
    return NEVER
