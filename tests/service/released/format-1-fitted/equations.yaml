sensors:
  tank: {topic: plant/basin/level, unit: m, error: 0.02}
  radar: {topic: plant/basin/radar, unit: m, error: 0.05}
  feed: {topic: plant/basin/feed, unit: m3/s, error: 3% + 0.0001}
models:
  basin:
    kind: equations
    step: 10s
    window: 4
    variables:
      level: [0, 5]
      inflow: [0, 0.2]
      outflow: {range: [0, 0.2], unit: m3/s}
    parameters: {c: [0.01, 0.1]}
    constants: {area: 2}
    constraints:
      - {equation: outflow = c * sqrt(level), error: 0.0005}
    dynamics:
      level: {next: level + dt * (inflow - outflow) / area, error: 0.001}
    measure: {level: [tank, radar], inflow: feed}
