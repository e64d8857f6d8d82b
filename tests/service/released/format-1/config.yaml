# The config that wrote the state directory beside it. Neither may ever be edited.
state_dir: state
sensors:
  level: {topic: level, unit: m, error: 0.05, range: [0, 1], hold: 1h}
  feed: {topic: feed, unit: L/s, error: 2%, aggregate: mean}
  rooms: {topic: rooms/+, sigma: 0.3, stale_after: 1d}
models:
  each: {kind: signal, sensors: [level, rooms], max_rate: 0.001}
  linear:
    kind: linear
    step: 1m
    states: [x]
    inputs: [feed]
    outputs: [level]
    A: [[0.9]]
    B: [[0.02]]
    C: [[1]]
    Q: [[1e-4]]
    initial: {value: [2], sigma: [1], error: [2]}
    process_error: [0.05]
  field: {kind: field, step: 1m, size: 1, diffusivity: 1e-4, probes: {level: 0.5},
          boundary: {left: {value: 2}, right: {value: 2}}}
  arx: {kind: arx, step: 1m, input: feed, output: level, orders: [1, 1], window: 30}
  equations:
    kind: equations
    step: 1m
    variables: {h: [0, 5], q: [0, 20]}
    parameters: {c: [1, 20]}
    constraints: [{equation: q = c * sqrt(h), error: 0.5}]
    measure: {h: level, q: feed}
  network:
    kind: network
    inp: main.inp
    start: 2026-01-01T00:00:00Z
    step: 1m
    measure: {level/T: level, flow/P: feed}
