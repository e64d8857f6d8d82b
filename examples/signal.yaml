# A tank level with a spike at 00:40, and a gauge that is moved by half a metre at 01:20.
#
#   streamd replay examples/signal.yaml examples/signal.csv --report report.html > messages.jsonl
sensors:
  tank: {topic: plant/tank/level, unit: m, error: 0.05, range: [0, 8], stale_after: 5m}
models:
  each: {kind: signal, sensors: [tank], max_rate: 0.0004}
