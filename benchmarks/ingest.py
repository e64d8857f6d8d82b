"""CPU time to read tables and decode payloads, beside the plain way to do each."""

import csv
import json
import tempfile
import time
from collections import deque
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from streamd.config.settings import Config
from streamd.ingest.data import read_data
from streamd.ingest.router import Router

SENSORS, ROWS, MESSAGES = 1000, 500, 50_000
START = datetime(2026, 1, 1, tzinfo=UTC)
NOW = int(START.timestamp())


def cost(count, work, *arguments):
    """Return the best of three runs, in microseconds for each of `count` items."""
    times = []
    for _ in range(3):
        start = time.process_time()
        deque(work(*arguments), 0)
        times.append(time.process_time() - start)
    return min(times) / count * 1e6


def report(name, ours, baseline):
    print(f"{name:<34} {ours:6.2f} us   baseline {baseline:6.2f} us   ratio {ours / baseline:5.2f}")


def write_tables(folder, names):
    values = np.random.default_rng(0).normal(50, 10, (ROWS, SENSORS)).round(4).astype(str).tolist()
    times = [(START + timedelta(seconds=row)).isoformat() for row in range(ROWS)]
    rows = list(zip(times, values, strict=True))
    long = [f"{n},{t},{v}" for t, row in rows for n, v in zip(names, row, strict=True)]
    tables = {
        "wide": [",".join(["time", *names]), *(",".join([t, *row]) for t, row in rows)],
        "long": ["tag,time,value", *long],
        "long, grouped by tag": ["tag,time,value", *sorted(long)],
    }
    for name, lines in tables.items():
        (folder / f"{name}.csv").write_text("\n".join(lines))
        yield name, folder / f"{name}.csv"


def load_and_sort(path):
    samples = []
    with path.open() as file:
        for row in csv.DictReader(file):
            moment = datetime.fromisoformat(row.pop("time")).timestamp()
            cells = {row["tag"]: row["value"]} if "tag" in row else row
            samples += ((moment, name, float(cell)) for name, cell in cells.items())
    return sorted(samples)


def tables():
    print("Tables, each sample. Baseline: the csv module, all in memory and nothing checked.")
    names = [f"s{number}" for number in range(SENSORS)]
    config = Config(sensors={name: {} for name in names})
    with tempfile.TemporaryDirectory() as folder:
        for name, path in write_tables(Path(folder), names):
            count = SENSORS * ROWS
            report(name, cost(count, read_data, config, [path]), cost(count, load_and_sort, path))


def decode(router, topics, payload):
    return (router.decode(topic, payload, False, NOW * 10**6) for topic in topics)


def payloads():
    print("Payloads, each message. Baseline: json.loads alone.")
    shapes = {
        "bare number": b"3.42",
        "JSON with a time": json.dumps({"value": 3.42, "ts": NOW * 1000}).encode(),
    }
    for count in (1000, 10_000):
        router = Router(Config(sensors={f"s{n}": {"topic": f"plant/{n}"} for n in range(count)}))
        topics = [f"plant/{n % count}" for n in range(MESSAGES)]
        for name, payload in shapes.items():
            baseline = cost(MESSAGES, map, json.loads, [payload] * MESSAGES)
            ours = cost(MESSAGES, decode, router, topics, payload)
            report(f"{name}, {count:,} sensors", ours, baseline)


def main():
    tables()
    payloads()


if __name__ == "__main__":
    main()
