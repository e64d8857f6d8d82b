# The demo town's gauges and its model. `streamd demo` adds the broker and sets `start`.
sensors:
  pump_on:      {topic: town/works/pump/on}
  pump_flow:    {topic: town/works/pump/flow, unit: L/s, error: 1% + 0.1}
  tank_level:   {topic: town/tank/level, unit: m, error: 0.03, range: [-0.1, 7.1]}
  tank_flow:    {topic: town/tank/flow, unit: L/s, error: 1% + 0.1}
  market_main:  {topic: town/mains/market/flow, unit: L/s, error: 1% + 0.1}
  harbour_main: {topic: town/mains/harbour/flow, unit: L/s, error: 1% + 0.1}
  school_main:  {topic: town/mains/school/flow, unit: L/s, error: 1% + 0.1}
  works:        {topic: town/pressure/works, unit: m, error: 0.1}
  market:       {topic: town/pressure/market, unit: m, error: 0.1}
  mill:         {topic: town/pressure/mill, unit: m, error: 0.1}
  docks:        {topic: town/pressure/docks, unit: m, error: 0.1}
  orchard:      {topic: town/pressure/orchard, unit: m, error: 0.1}
  school:       {topic: town/pressure/school, unit: m, error: 0.1}

models:
  town:
    kind: network
    inp: town.inp
    start: 2026-01-01T00:00:00Z
    step: 1h
    window: 2
    uncertainty:
      resistance: 5%
      zones:
        old_town: {junctions: [J1, J2, J3, J4, J5, J8, J17, J18], multiplier: 15%, demand: 3%}
        harbour: {junctions: [J6, J7, J11, J12, J13, J19], multiplier: 15%, demand: 3%}
        hill: {junctions: [J9, J10, J14, J15, J16], multiplier: 15%, demand: 3%}
    measure:
      status/Pump: pump_on
      flow/Pump: pump_flow
      level/Tank: tank_level
      flow/P24: tank_flow
      flow/P6: market_main
      flow/P9: harbour_main
      flow/P11: school_main
      pressure/J1: works
      pressure/J8: market
      pressure/J6: mill
      pressure/J13: docks
      pressure/J18: orchard
      pressure/J9: school
    estimate: [flow/*, pressure/*, head/*, level/*]
