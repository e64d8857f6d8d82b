"""The CPU time of the status page's longest request, in a daemon with 10,000 sensors."""

import asyncio
import tempfile
import time
from contextlib import closing
from inspect import isawaitable
from pathlib import Path

import orjson

from streamd.ingest.samples import Sample
from streamd.service.daemon import Daemon
from streamd.service.store import Store
from streamd.service.workers import make_workers
from streamd.web.status.listing import Query
from testbed.engine import at
from testbed.models import site_from

SENSORS, ROUNDS = 10_000, 10
CONFIG = """
sensors:
  rooms: {topic: site/+, unit: m, error: 0.5, range: [0, 50]}
models:
  each: {kind: signal, sensors: [rooms], max_rate: 100}
"""


def play(daemon, step, value):
    """Give each sensor a sample with a time of its own."""
    daemon.engine.ingest([Sample(f"rooms/{n}", at(step) + n, value) for n in range(SENSORS)])
    daemon.ledger.commit()


async def longest_request(views):
    async def seconds(view, text):
        started = time.process_time()
        answer = view(Query(text))
        orjson.dumps(await answer if isawaitable(answer) else answer)
        return time.process_time() - started

    routes = (views.summary, views.alarms, views.sensors, views.variables)
    cases = [(view, text) for view in routes for text in ("", "rooms 1")]
    return max([min([await seconds(*case) for _ in range(3)]) for case in cases])


async def measure(folder):
    site = site_from(folder, CONFIG)
    with closing(Store(folder / "state")) as store:
        daemon = Daemon(site, store, make_workers(site.config.workers))
        for step in range(ROUNDS):
            play(daemon, step, 20 + step % 3 / 4)
        daemon.ledger.keeper.flush()
        calm = await longest_request(daemon.views)
        play(daemon, ROUNDS, 70.0)
        flood = await longest_request(daemon.views)
        print(
            f"longest request: {1e3 * flood:.0f} ms with every sensor in alarm; "
            f"{1e3 * calm:.0f} ms with none; ratio {flood / calm:.1f}"
        )


def main():
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(measure(Path(folder)))


if __name__ == "__main__":
    main()
