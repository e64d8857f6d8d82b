"""Memory and the store over a million live samples. Linux only."""

import tempfile
from pathlib import Path

from benchmarks.traffic import megabytes, running

STAGES, SAMPLES = 10, 1_000_000


def main():
    with tempfile.TemporaryDirectory() as name, running(Path(name, "soak"), 1000) as live:
        daemon, traffic = live
        for stage in range(1, STAGES + 1):
            traffic.saturate(SAMPLES // STAGES)
            store = sum(path.stat().st_size for path in daemon.state.iterdir()) / 1e6
            print(
                f"{stage * SAMPLES // STAGES:9,} samples: "
                f"memory {megabytes(daemon.process):.1f} MB, state directory {store:.1f} MB",
                flush=True,
            )


if __name__ == "__main__":
    main()
