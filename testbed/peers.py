"""Simulated groups of sensors that move together. Run it to write examples/peers.csv."""

from pathlib import Path

import numpy as np
from scipy.signal import lfilter

from testbed.engine import START
from testbed.quality_control import HOUR, initialised, replayed, write_table

NOISE = 0.3


def inflows(hours, count=4, seed=0):
    """Return the true inflows in L/s and their readings, with a row for each hour."""
    rng, t = np.random.default_rng(seed), np.arange(hours)[:, None]
    weather = lfilter([0.25], [1, -0.97], rng.normal(size=hours))[:, None]
    daily = np.sin(2 * np.pi * (t / 24 + rng.uniform(0, 0.15, count)))
    truth = rng.uniform(20, 40, count) * (1 + 0.25 * daily + 0.06 * weather)
    return truth, truth + rng.normal(0, NOISE, truth.shape)


def wander(rng, count, columns=1, memory=0.9):
    """Return independent slow movements, with a standard deviation of 1."""
    shocks = rng.normal(0, np.sqrt(1 - memory**2), (count, columns))
    return lfilter([1], [1, -memory], shocks, axis=0).T


def turbine(hours, seed=0):
    """Return a wind turbine's readings, whose ties are curved and end in rests."""
    rng = np.random.default_rng(seed)
    wind = 6 * np.hypot(*wander(rng, hours, 2))
    power = np.clip(2000 * (wind**3 - 27) / (11**3 - 27), 0, 2000) * rng.normal(1, 0.02, hours)
    rotor = (wind >= 3) * (np.minimum(15, 4 + 1.2 * wind) + rng.normal(0, 0.1, hours))
    return {"wind": wind + rng.normal(0, 0.1, hours), "power": power, "rotor": rotor}


def loose_plant(hours, seed=0, names="abcde"):
    """Return readings that follow one load, and each wander half as much by themselves."""
    rng = np.random.default_rng(seed)
    load, *own = wander(rng, hours, len(names) + 1, 0.8)
    return {name: 50 + load + 0.5 * each for name, each in zip(names, own, strict=True)}


def export(folder, columns, rows=slice(None), step=HOUR, name="later.csv"):
    seconds = START + step * np.arange(len(next(iter(columns.values()))))
    return write_table(folder / name, seconds[rows], {n: x[rows] for n, x in columns.items()})


def init_and_replay(folder, columns, split, step=HOUR):
    """Return the site that `init` makes of the rows before `split`, and the alarms of the rest."""
    site = initialised(folder, export(folder, columns, slice(split), step, "history.csv"))
    return site, replayed(site, export(folder, columns, slice(split, None), step))


def main():
    _, readings = inflows(28 * 24)
    readings[22 * 24 :, 2] *= 1.08
    readings[18 * 24 : 18 * 24 + 10, 0] = np.nan
    columns = dict(zip(("north", "south", "east", "west"), readings.round(2).T, strict=True))
    seconds = START + HOUR * np.arange(len(readings))
    write_table(Path(__file__).parents[1] / "examples" / "peers.csv", seconds, columns)


if __name__ == "__main__":
    main()
