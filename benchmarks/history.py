"""What the history costs: the live rate, bytes a reading, a month's chart, and memory. Linux only.

`python -m benchmarks.history rate`, `size` or `year` runs one part.
"""

import json
import sqlite3
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks.traffic import CONFIG, cpu_seconds, megabytes, running
from streamd.core.timebase import DAY, MINUTE
from streamd.ingest.samples import Sample
from streamd.service.ledger import Ledger
from streamd.service.store import Store
from testbed.broker import Broker
from testbed.daemon import Daemon
from testbed.engine import at
from testbed.messages import columns
from testbed.models import site_from

SENSORS, STEP, STEPS = 1000, 15 * MINUTE, 32
"""So many steps of readings and estimates fill one segment."""
MESSAGES, TURNS = 11_000, 6
YEAR = "history: 400d" + CONFIG


def rate(folder):
    """The two daemons take turns, so that a change in the machine's speed meets both."""
    with (
        running(folder / "with", SENSORS) as kept,
        running(folder / "without", SENSORS, "history: false" + CONFIG) as plain,
    ):
        totals = np.zeros((2, 2))
        for _ in range(TURNS):
            for total, (daemon, traffic) in zip(totals, (kept, plain), strict=True):
                before = cpu_seconds(daemon.process)
                seconds = MESSAGES / traffic.saturate(MESSAGES)
                time.sleep(1)  # A move to the archive may be under way.
                total += seconds, cpu_seconds(daemon.process) - before
    (wall, cpu), (plain_wall, plain_cpu) = totals / (TURNS * MESSAGES)
    print(
        f"{1 / wall:,.0f} messages/s, and {1 / plain_wall:,.0f} with history: false\n"
        f"{1e6 * cpu:.0f} us of CPU a message against {1e6 * plain_cpu:.0f}: "
        f"it costs {1 - plain_cpu / cpu:.0%} of the rate"
    )


def fill(folder, config, *, decimals=3, is_ragged=False, segments=1):
    """Run levels with a daily swing and noise. Return its bytes a reading."""
    folder.mkdir()
    rng, site = np.random.default_rng(0), site_from(folder, config)
    phases = rng.uniform(0, 2 * np.pi, SENSORS)
    with closing(Store(site.config.state_dir)) as store:
        ledger = Ledger(site, store)
        for step in range(segments * STEPS):
            values = 4 + 2 * np.sin(2 * np.pi * step / 96 + phases) + rng.normal(0, 0.01, SENSORS)
            values = (values.round(decimals) if decimals else values).tolist()
            delays = (1000 * rng.integers(0, 60_000, SENSORS) * is_ragged).tolist()
            order = np.argsort(delays, kind="stable").tolist()
            now = at(0) + step * STEP
            ledger.engine.ingest([Sample(f"s/{n}", now + delays[n], values[n]) for n in order])
            ledger.commit()
            if (step + 1) % STEPS == 0:
                ledger.keeper.flush()
        ledger.commit()
    return (site.config.state_dir / "history.db").stat().st_size / (SENSORS * segments * STEPS)


def size(folder):
    cases = {
        "3 decimals, on the quarter hour": {},
        "3 decimals, any millisecond and order": {"is_ragged": True},
        "all 17 digits, on the quarter hour": {"decimals": None},
    }
    for number, (name, options) in enumerate(cases.items()):
        both = fill(folder / f"both{number}", CONFIG, segments=2, **options)
        alone = fill(
            folder / f"alone{number}", CONFIG.partition("models:")[0], segments=2, **options
        )
        print(f"{name}: {alone:.1f} bytes a reading, and {both:.1f} with its estimate")


def extend(path, days):
    """Repeat the first segment at later times, straight in the file."""
    with closing(sqlite3.connect(path)) as db, db:
        (count,) = db.execute("SELECT count(*) FROM segments").fetchone()
        first, start, end, *rest = db.execute("SELECT * FROM segments ORDER BY id").fetchone()
        pages = db.execute("SELECT * FROM pages WHERE segment = ?", [first]).fetchall()
        for number in range(count, days * DAY // (STEPS * STEP)):
            shift = number * STEPS * STEP
            segment = (first + number, start + shift, end + shift, *rest)
            db.execute("INSERT INTO segments VALUES (?, ?, ?, ?, ?)", segment)
            rows = [(first + number, *p[1:4], p[4] + shift, p[5] + shift, p[6]) for p in pages]
            db.executemany("INSERT INTO pages VALUES (?, ?, ?, ?, ?, ?, ?)", rows)


def year(folder):
    fill(folder := folder / "year", YEAR)
    path = folder / "state" / "history.db"
    for days, month in [(31, "2026-01-01"), (365, "2026-07-01")]:
        with closing(sqlite3.connect(path)) as db, db:  # The last run's stop has added a segment.
            db.execute("DELETE FROM segments WHERE end IS NULL")
        extend(path, days)
        with Broker(folder) as broker, Daemon(folder, broker.url, YEAR) as daemon:
            seconds = []
            for sensor in (500, 137, 999):
                before = cpu_seconds(daemon.process)
                _, text = daemon.get(f"/api/variables?q=s/{sensor}&from={month}&days=31")
                seconds.append(cpu_seconds(daemon.process) - before)
                drawn = columns(json.loads(text)["rows"][0]["envelope"])
                assert drawn["end"][-1] - drawn["start"][0] > 30 * 86_400
            peak = megabytes(daemon.process, "VmHWM")
        bytes_each = path.stat().st_size / (days * 96 * SENSORS)
        print(
            f"{days} days: {path.stat().st_size / 1e6:.0f} MB, {bytes_each:.1f} bytes a reading; "
            f"a month drawn in {max(seconds):.2f} s of CPU at most; peak memory {peak:.0f} MB"
        )


def main():
    for part in (rate, size, year):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as folder:
                part(Path(folder))


if __name__ == "__main__":
    main()
