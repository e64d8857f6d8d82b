"""`make bench`: run the speed benchmarks, or those named, each in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

SPEED = [
    "replay",
    "live",
    "soak",
    "history",
    "ingest",
    "status_page",
    "field_filter",
    "arx_fit",
    "bounds_speed",
]


def available():
    modules = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    return [module.stem for module in modules if "\ndef main(" in module.read_text()]


def main():
    names = sys.argv[1:] or SPEED
    if unknown := set(names).difference(available()):
        sys.exit(f"no benchmark is named {', '.join(unknown)}; there are {', '.join(available())}")
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    failed = []
    for name in names:
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], env=environment).returncode:
            failed.append(name)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
