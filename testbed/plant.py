"""A small plant for the tests of the engine and the daemon: a level fed by a measured inflow."""

import random

from testbed.engine import START

CONFIG = """
sensors:
  level: {topic: plant/level, unit: m, error: 0.05, range: [0, 8]}
  inflow: {topic: plant/inflow, error: 0.01, aggregate: mean}
models:
  each: {kind: signal, sensors: [level], max_rate: 0.0002}
  tank:
    kind: linear
    step: 10m
    states: [height]
    inputs: [inflow]
    outputs: [level]
    A: [[0.98]]
    B: [[0.1]]
    C: [[1]]
    Q: [[1e-4]]
    initial: {value: [4], sigma: [1], error: [2]}
    process_error: [0.03]
    window: 1
"""
LEVEL = """
sensors:
  level: {topic: plant/level, error: 0.05, range: [0, 8]}
models:
  each: {kind: signal, sensors: [level], max_rate: 10}
"""
RANGE = "streamd/alarm/range/level"
SIGNAL = "streamd/estimate/each/level"
STEPPED = "streamd/estimate/tank"


def record(steps, seed=0):
    """Return (sensor, epoch seconds, value) for each sample: three a step."""
    rng = random.Random(seed)
    height, samples = 4.0, []
    for k in range(steps):
        inflow, time = rng.uniform(0.6, 1.0), START + 600 * k
        samples += [
            ("inflow", time - 300, inflow + rng.uniform(-0.01, 0.01)),
            ("inflow", time, inflow + rng.uniform(-0.01, 0.01)),
            ("level", time, height + rng.uniform(-0.05, 0.05)),
        ]
        height = 0.98 * height + 0.1 * inflow + rng.uniform(-0.02, 0.02)
    return samples
