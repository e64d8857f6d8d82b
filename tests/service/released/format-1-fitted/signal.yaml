sensors:
  tank: {topic: plant/tank/level, unit: m, error: 0.05, range: [0, 8], stale_after: 5m}
models:
  each: {kind: signal, sensors: [tank], max_rate: 0.0004}
