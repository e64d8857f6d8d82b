"""The demo: the simulated town publishes to a real broker, and a real daemon watches it."""

import asyncio
import secrets
import signal
import sys
import tempfile
import time
from collections.abc import Iterable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import bcrypt
import yaml

from streamd.config.document import read_document
from streamd.config.service import MqttSettings
from streamd.core.errors import RunError
from streamd.core.timebase import DAY, Micros, rfc3339
from streamd.demo.plant import FITTED, Snapshot, simulate
from streamd.demo.processes import HOST, Child, broker_command, child, free_port
from streamd.demo.screen import Screen
from streamd.service.client import Client

_HERE = Path(__file__).parent
_STATUS_PORT = 9480


async def run_demo(duration: float, pace: float, listen: str | None) -> None:
    show = asyncio.ensure_future(_show(duration, pace, listen))
    loop, interrupted = asyncio.get_running_loop(), asyncio.Event()

    def interrupt(*_: object) -> None:
        interrupted.set()
        if not loop.is_closed():
            loop.call_soon_threadsafe(show.cancel)

    # Ctrl-C also ends the broker and the daemon. A handler on the loop could run after that
    # has been noticed, and it would pass for a failure.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, interrupt)
    try:
        await show
    except (asyncio.CancelledError, RunError):
        if not interrupted.is_set():
            raise


async def _show(duration: float, pace: float, listen: str | None) -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="streamd-demo-")))
        port = free_port()
        name, command = broker_command(folder, port)
        await stack.enter_context(child(name, command, folder / "broker.log")).listening_on(port)

        start = time.time_ns() // 1000 // DAY * DAY
        url, listen = f"mqtt://{HOST}:{port}", listen or f"{HOST}:{free_port(_STATUS_PORT)}"
        config = _town_config(start, url, listen)
        password, operators = secrets.token_hex(4), folder / "operators.htpasswd"
        operators.write_bytes(b"demo:" + bcrypt.hashpw(password.encode(), bcrypt.gensalt(5)))
        config["http"]["operators_file"] = operators.name
        path = folder / "town.yaml"
        path.write_text(yaml.safe_dump(config, sort_keys=False), encoding="utf-8")
        command = [sys.executable, "-m", "streamd", "run", str(path)]
        daemon = stack.enter_context(child("the daemon", command, folder / "daemon.log"))

        print(f"Broker ({name}): {url}\nStatus page: http://{listen}/\nConfig: {path}")
        print(f"To act on an alarm from its page, log in as demo with the password {password}")
        print("Ctrl-C ends the demo.", flush=True)
        async with Client(MqttSettings(url=url)).connected() as client:
            await client.subscribe("#")
            while await _next(client, daemon, 0.2, None) != "status":
                pass
            topics = {sensor: settings["topic"] for sensor, settings in config["sensors"].items()}
            with Screen(f"http://{listen}/") as screen, closing(simulate(start)) as town:
                await _play(client, daemon, screen, topics, town, pace, duration)


def _town_config(start: Micros, url: str, listen: str) -> dict[str, Any]:
    config: dict[str, Any] = read_document(_HERE / "town.yaml").data
    for model in config["models"].values():
        if "inp" in model:
            model |= {
                "inp": str(_HERE / model["inp"]),
                "start": rfc3339(start),
                "fitted": str(FITTED),
            }
    # The town's clock starts today and runs far ahead of ours.
    limits = {"future": "36500d"}
    return config | {"mqtt": {"url": url}, "http": {"listen": listen}, "limits": limits}


async def _play(
    client: Client,
    daemon: Child,
    screen: Screen,
    topics: dict[str, str],
    town: Iterable[Snapshot],
    pace: float,
    duration: float,
) -> None:
    """Publish one hour after another. Each waits for its estimate, so the two stay side by side."""
    end = time.monotonic() + duration
    for snapshot in town:
        due = min(end, time.monotonic() + pace)
        screen.show_plant(snapshot)
        for sensor, value in snapshot.readings.items():
            client.publish(topics[sensor], {"value": value, "time": rfc3339(snapshot.time)})
        while time.monotonic() < due or not screen.has_estimate:
            await _next(client, daemon, 0.05, screen)
        if time.monotonic() >= end:
            return


async def _next(client: Client, daemon: Child, seconds: float, screen: Screen | None) -> str | None:
    message = await client.receive(seconds)
    if message is None:
        daemon.check()
        return None
    if screen:
        screen.show_message(*message)
    return message[0]
