# Continuous actions, which an actor gives, as in TD3.
env:
  count: 16
  ramps: false
loss:
  blend: 0.1
  positive: true
network:
  hidden: [256, 256]
  quantiles: 8
  dueling: false
train:
  frames_per_update: {updates: 6000, least: 2, most: 8}
  buffer: {values: 120_000_000, least: 2000, most: 1_000_000}
  lanes: 8
  optimiser: soap
  learning_rate: 1e-3
  multistep: 1
  target_every: 8
  target_mix: 0.15
  explore: 0.05
  focus: 0.8
  ramp: 0.1
