# A basin that drains through an orifice of unknown size, with no meter on its outflow.
# The record is simulated with c = 0.04. The radar reads 1.5 m too high from 00:10:00 to 00:11:30.
#
#   streamd replay examples/equations.yaml examples/equations.csv --report report.html > messages.jsonl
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
