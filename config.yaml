# A working streamd config: a tank, its inflow, and any number of room thermometers.
#
#   streamd check config.yaml     every mistake, with its line
#   streamd run config.yaml       then try: mosquitto_pub -t plant/tank/level -m 3.42
#                                 and watch: mosquitto_sub -v -t 'streamd/#'
#
# Every key is described in docs/config.md. Paths are relative to this file.
version: 1
timezone: UTC                    # of time stamps that name no zone

mqtt:
  url: mqtt://127.0.0.1:1883     # or mqtts://, ws://, wss://
  client_id: streamd             # each daemon needs its own
  prefix: streamd                # results go to streamd/estimate/... and streamd/alarm/...
  # username: streamd
  # password_file: mqtt-password

http:
  listen: 127.0.0.1:9480         # the status page, /metrics, /healthz and /readyz

alarms:
  on_delay: 0s                   # how long a condition must last before it is an alarm

sensors:
  tank:
    topic: plant/tank/level      # a bare number, or {"value": 3.42, "time": "2026-01-01T00:00:00Z"}
    unit: m
    error: 0.05                  # a promise: no reading is further than this from the truth
    max_rate: 0.002              # a promise: the level moves no faster, in m per second
    range: [0, 8]
    stale_after: 5m
  inflow:
    topic: plant/inflow
    unit: L/s
    error: 3% + 0.1
    range: [0, 60]
    aggregate: mean              # of the samples within one step of a model
  rooms:
    topic: site/+/temp           # one sensor for each match: rooms/kitchen, rooms/hall, ...
    unit: degC
    error: 0.3

models:
  # No model of the plant is needed here: bounds, a filter and fault alarms at every sample.
  each:
    kind: signal
    sensors: [tank, rooms]
    max_rate: 0.05               # for the sensors that give none of their own

  # A balance gives bounds on what nobody measures: the outflow, and the outlet's coefficient.
  basin:
    kind: equations
    step: 1m
    window: 2
    variables: {level: [0, 8], feed: [0, 60], outflow: [0, 60]}
    parameters: {c: [5, 20]}
    constraints:
      - {equation: outflow = c * sqrt(level), error: 0.5}
    dynamics:
      level: {next: level + dt * (feed - outflow) / 30000, error: 0.01}   # 30 m2, in litres
    measure: {level: tank, feed: inflow}
