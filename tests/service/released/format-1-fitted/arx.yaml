version: 1
sensors:
  rain: {topic: gauges/1, unit: mm, sigma: 0.05, range: [0, null], aggregate: sum}
  flow: {topic: sewer/outfall/flow, unit: L/s, sigma: 0.8, range: [0, null]}
models:
  sewer:
    kind: arx
    step: 15m
    input: rain
    output: flow
    fitted: arx.fit.json
