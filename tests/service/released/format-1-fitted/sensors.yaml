# Each key of a sensor, and of the alarms, has an event in the record that it decides.
timezone: Europe/Berlin
alarms: {on_delay: 2m, off_delay: 3m, severity: {stuck: critical}}
sensors:
  loop: {column: ai3, scale: 0.625, offset: -2.5, unit: bar, error: 0.02, missing: [-127], max_rate: 0.001}
  meter: {counter: rate, unit: m3/h, error: 2%, max_rate: 0.1, rollover: 1000}
  rain: {counter: difference, scale: 0.2, unit: mm, sigma: 0.05}
  tips: {aggregate: sum, silence: zero, unit: mm, sigma: 0.05, error: 0.1}
  logged: {mean_over: 5m, unit: m, error: [-0.1, 0.3], max_rate: 0.001, aggregate: mean}
  valve: {hold: 30m, error: 1, stale_after: 40m}
  probe: {sigma: 0.1, usual: [5, 15], usual_change: [-1, 1], rests_at: 0, stuck_after: 10m}
  level: {error: 0.05, range: [0, 8], stale_after: 5m}
models:
  each: {kind: signal, sensors: [loop, meter, rain, level], window: 5, max_rate: 0.1}
  steps:
    kind: equations
    step: 5m
    window: 0
    variables: {a: [0, 10], b: [0, 100], c: [-1, 20], d: [0, 20], e: [0, 100]}
    measure: {a: loop, b: meter, c: tips, d: logged, e: valve}
