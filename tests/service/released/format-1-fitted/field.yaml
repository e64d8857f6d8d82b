sensors:
  furnace: {topic: kiln/hot_face, unit: degC, sigma: 2}
  air: {topic: kiln/hall, unit: degC, sigma: 0.5}
  tc1: {topic: kiln/wall/1, unit: degC, sigma: 2}
  tc2: {topic: kiln/wall/2, unit: degC, sigma: 2}
  tc3: {topic: kiln/wall/3, unit: degC, sigma: 2}
  tc4: {topic: kiln/wall/4, unit: degC, sigma: 2}
  tc5: {topic: kiln/wall/5, unit: degC, sigma: 2}
models:
  wall:
    kind: field
    step: 10m
    size: 0.3                        # m, from the hot face
    diffusivity: 6e-7                # 1.2 W/(m K) / capacity
    capacity: 2e6                    # 2000 kg/m3 * 1000 J/(kg K)
    boundary:
      left: {value: furnace}
      right: {ambient: air, transfer: 15}    # W/(m2 K)
    probes: {tc1: 0.05, tc2: 0.1, tc3: 0.15, tc4: 0.2, tc5: 0.25}
    estimate: {lining: 0.02, shell: 0.3}
    fitted: field.fit.json
