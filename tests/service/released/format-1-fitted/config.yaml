# The config that wrote the state directory beside it.
state_dir: state
sensors:
  L_Tank: {error: 0.05}
  F_Pump: {unit: m3/h, error: 2% + 2}
  S_Pump: {}
  P_J2: {error: 0.5}
  P_J4: {error: 0.5}
  P_J6: {error: 0.5}
  P_J9: {error: 0.5}
  P_J11: {error: 0.5}
  P_J14: {error: 0.5}
  P_J16: {error: 0.5}
  P_J18: {error: 0.5}
  F_P24: {unit: m3/h, error: 2% + 2}
  F_P6: {unit: m3/h, error: 2% + 2}
  F_P9: {unit: m3/h, error: 2% + 2}
  F_P11: {unit: m3/h, error: 2% + 2}
  north: {unit: L/s, sigma: 0.3}
  south: {unit: L/s, sigma: 0.3}
  east: {unit: L/s, sigma: 0.3}
  west: {unit: L/s, sigma: 0.3}
models:
  town:
    kind: network
    inp: town.inp
    step: 1h
    fitted: network.fit.json
    bounds: false
    estimate: [flow/P7, pressure/J17, level/Tank]
    measure:
      level/Tank: L_Tank
      flow/Pump: F_Pump
      status/Pump: S_Pump
      pressure/J2: P_J2
      pressure/J4: P_J4
      pressure/J6: P_J6
      pressure/J9: P_J9
      pressure/J11: P_J11
      pressure/J14: P_J14
      pressure/J16: P_J16
      pressure/J18: P_J18
      flow/P24: F_P24
      flow/P6: F_P6
      flow/P9: F_P9
      flow/P11: F_P11
  districts: {kind: peers, step: 1h, sensors: [north, south, east, west], fitted: peers.fit.json}
