# A rain gauge and a sewer flow meter, reconciled through a model that is learnt from them.
#
#   streamd replay examples/arx.yaml examples/arx.csv
#   streamd fit examples/arx.yaml sewer examples/arx.csv
#
# arx.csv is simulated: flow(k) = 0.9 flow(k-1) + 4 rain(k-1) + 2, plus noise. The meter has a spike
# and a gap on 2 March, and reads 12 L/s too high for two hours from noon on 4 March.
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
