# Rain and sanitary sewer flow, February to April 2008, from Mel Meng's SewerAnalysis
# (https://github.com/mel-meng/SewerAnalysis, MIT licence). With its two files at hand:
#
#   streamd replay examples/sewer.yaml Rain_Gauge.csv Flow_Monitor.csv
#   streamd fit examples/sewer.yaml sewer Rain_Gauge.csv Flow_Monitor.csv
version: 1
sensors:
  rain: {column: Rain (inch), unit: in, sigma: 0.01, range: [0, null], aggregate: sum}
  flow: {column: Flow_mgd, unit: MGD, sigma: 0.1, range: [0, null]}
models:
  sewer:
    kind: arx
    step: 15m
    input: rain
    output: flow
    orders: [1, 1]
    window: 500
    baseline: constant
