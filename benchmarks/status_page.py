"""What the status page costs a daemon with 10,000 sensors: time a message, memory, and pauses."""

import asyncio
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path
from statistics import median

import orjson

from streamd.ingest.samples import Sample
from streamd.service.daemon import Daemon
from streamd.service.store import Store
from streamd.service.workers import make_workers
from streamd.web.status.history import BUDGET, RecentTraces
from streamd.web.status.listing import Query
from testbed.engine import at
from testbed.models import site_from

SENSORS, ROUNDS, BATCH = 10_000, 60, 200
CONFIG = """
sensors:
  rooms: {topic: site/+, unit: m, error: 0.5, range: [0, 50]}
models:
  each: {kind: signal, sensors: [rooms], max_rate: 100}
"""


def timed(work, *arguments):
    started = time.process_time()
    work(*arguments)
    return time.process_time() - started


def play(daemon, views, history, step, value):
    """Give each sensor a sample with a time of its own. Return the engine's and the page's time."""
    engine, own, added = daemon.ledger.engine, 0.0, 0.0
    samples = [Sample(f"rooms/{n}", at(step) + n, value) for n in range(SENSORS)]
    for first in range(0, SENSORS, BATCH):
        own += timed(engine.ingest, samples[first : first + BATCH])
        messages = engine.take_messages()
        added += timed(views.observe, messages)
        history.observe(messages)
    return own, added


def longest_request(views):
    def answer(view, text):
        orjson.dumps(view(Query(text)))

    routes = (views.summary, views.alarms, views.sensors, views.variables)
    cases = [(view, text) for view in routes for text in ("", "rooms 1")]
    return max(min(timed(answer, *case) for _ in range(3)) for case in cases)


async def measure(folder):
    site = site_from(folder, CONFIG)
    with closing(Store(folder / "state")) as store:
        daemon = Daemon(site, store, make_workers(site.config.workers))
        views, history = daemon.views, RecentTraces()
        rounds = [play(daemon, views, history, step, 20 + step % 3 / 4) for step in range(ROUNDS)]
        # The median leaves out the first round, in which every sensor is new.
        own, added = (1e6 * median(part) / SENSORS for part in zip(*rounds, strict=True))
        print(f"time a message: {added:.2f} us; the engine's {own:.2f} us; ratio {added / own:.2f}")
        held = sum(sys.getsizeof(trace) + sys.getsizeof(trace.ring) for trace in history)
        held += sum(map(sys.getsizeof, history.models.values()))
        rows = len(next(iter(history)).table())
        print(
            f"history: {held / 1e6:.1f} MB for {rows} estimates a sensor; "
            f"budget {BUDGET / 1e6:.0f} MB; ratio {held / BUDGET:.2f}"
        )
        calm = longest_request(views)
        play(daemon, views, history, ROUNDS, 70.0)
        flood = longest_request(views)
        print(
            f"longest request: {1e3 * flood:.0f} ms with every sensor in alarm; "
            f"{1e3 * calm:.0f} ms with none; ratio {flood / calm:.1f}"
        )


def main():
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(measure(Path(folder)))


if __name__ == "__main__":
    main()
