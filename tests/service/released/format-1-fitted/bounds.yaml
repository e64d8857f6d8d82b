sensors:
  pump_on:      {}
  pump_flow:    {unit: L/s, error: 1% + 0.1}
  tank_level:   {unit: m, error: 0.03}
  tank_flow:    {unit: L/s, error: 1% + 0.1}
  harbour_main: {unit: L/s, error: 1% + 0.1}
  works:        {unit: m, error: 0.1}
  market:       {unit: m, error: 0.1}
  docks:        {unit: m, error: 0.1}

models:
  town:
    kind: network
    inp: town.inp
    start: 2026-01-01T00:00:00Z
    step: 1h
    window: 0
    effort: fast
    uncertainty:
      demand: 20%
      resistance: 5%
    measure:
      status/Pump: pump_on
      flow/Pump: pump_flow
      level/Tank: tank_level
      flow/P24: tank_flow
      flow/P9: harbour_main
      pressure/J1: works
      pressure/J8: market
      pressure/J13: docks
    estimate: [flow/P6, pressure/J17, pressure/J19, level/Tank]
