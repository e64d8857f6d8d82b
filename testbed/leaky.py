"""The demo town with its small leak running and no other fault, for tests of what people see."""

import csv
from itertools import islice
from unittest.mock import patch

import bcrypt
import yaml

from streamd.config.document import read_document
from streamd.core.timebase import SECOND
from streamd.demo import plant
from testbed.engine import at

JUNCTION, BEGINS = plant.LEAK_JUNCTION, 26
_EMITTER = 0.6


def config(**keys):
    """Return the text of the fitted town's config, without bounds. `keys` go to its model."""
    data = read_document(plant.CONFIG).data
    files = {"inp": str(plant.CONFIG.with_name("town.inp")), "fitted": str(plant.FITTED)}
    data["models"]["town"] |= files | {"bounds": "false"} | keys
    return yaml.safe_dump(data | {"limits": {"future": "36500d"}}, sort_keys=False)


def record(hours=40):
    """Return the town's hourly snapshots. The leak runs from hour BEGINS to the end."""
    script = {"_EMITTERS": {JUNCTION: (range(BEGINS, hours), _EMITTER)}, "DRIFT_STEPS": range(0)}
    with patch.multiple(plant, SCRIPT_STEPS=hours, **script):
        return list(islice(plant.simulate(at(0)), hours))


def outflow(snapshot):
    """Return the true size of the running leak in L/s, by the emitter's law."""
    return _EMITTER * snapshot.truth[f"pressure/{JUNCTION}"] ** 0.5


def write_table(path, snapshots):
    with path.open("w", newline="") as file:
        rows = ([each.time // SECOND, *each.readings.values()] for each in snapshots)
        csv.writer(file).writerows([["time", *snapshots[0].readings], *rows])
    return path


def write_operators(path, **passwords):
    """Write lines as `htpasswd -B` does, which marks its hashes with $2y$."""
    hashes = {
        u: bcrypt.hashpw(p.encode(), bcrypt.gensalt(4)).decode() for u, p in passwords.items()
    }
    path.write_text("".join(f"{user}:$2y{digest[3:]}\n" for user, digest in hashes.items()))
