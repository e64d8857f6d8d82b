# The Temperature Control Lab: two heaters on one board, each with a thermistor.
# It reads the public record mimo_steps.csv (APMonitor/arduino on GitHub, Apache-2.0) as published:
#
#   streamd replay examples/tclab.yaml mimo_steps.csv
sensors:
  power1: {topic: tclab/heater/1, column: Heater 1 (%), unit: "%", range: [0, 100]}
  power2: {topic: tclab/heater/2, column: Heater 2 (%), unit: "%", range: [0, 100]}
  temp1: {topic: tclab/temperature/1, column: Temperature 1 (degC), unit: degC, error: 0.5, sigma: 0.08}
  temp2: {topic: tclab/temperature/2, column: Temperature 2 (degC), unit: degC, error: 0.7, sigma: 0.13}

models:
  board:
    kind: linear
    step: 1s
    # Each heater loses heat to the room and to the other; each thermistor lags its heater.
    # The rates are per second, from a least-squares fit to the record.
    continuous: true
    states: [heater1, heater2, sensor1, sensor2]
    inputs: [power1, power2]
    outputs: [temp1, temp2]
    A:
      - [-0.00645, 0.00164, 0, 0]
      - [0.00164, -0.00645, 0, 0]
      - [0.0654, 0, -0.0654, 0]
      - [0, 0.0654, 0, -0.0654]
    B: [[0.00332, 0], [0, 0.00169], [0, 0], [0, 0]]
    offset: [0.0981, 0.0981, 0, 0]     # the loss rate, 0.00481, times a room at 20.4 degC
    C: [[0, 0, 1, 0], [0, 0, 0, 1]]
    Q: [4e-3, 4e-3, 1e-3, 1e-3]
    initial: {value: 20.4, error: 2}
    process_error: [0.1, 0.1, 0.05, 0.05]
