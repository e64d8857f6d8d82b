# Simulated. east reads 8% high from 23 January.
sensors:
  north: {unit: L/s, sigma: 0.3}
  south: {unit: L/s, sigma: 0.3}
  east: {unit: L/s, sigma: 0.3}
  west: {unit: L/s, sigma: 0.3}
models:
  districts: {kind: peers, step: 1h, sensors: [north, south, east, west], fitted: peers.fit.json}
