sensors:
  power: {topic: plant/heater/power, unit: W, error: 1}
  temp: {topic: plant/heater/temp, unit: degC, error: 0.2}
models:
  heater:
    kind: linear
    step: 1s
    states: [core, case]
    inputs: [power]
    outputs: [temp]
    A: [[0.98, 0.01], [0.02, 0.97]]
    B: [[0.01], [0]]
    C: [[0, 1]]
    offset: [0.2, 0.2]               # each loses 1% a step towards a room at 20 degC
    initial: {value: [20, 20], error: [5, 5]}
    process_error: [0.01, 0.01]
    window: 10
