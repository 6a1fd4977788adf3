# QR-AVI with the paper's settings, on the real simulator.
env:
  id: SafetyCarGoal2-v0
  action_repeat: 1
  features: raw
  grid: 3
loss:
  name: quantile
  kappa: 1
  anchor: 0
network:
  hidden: [120, 84]
  quantiles: 32
  dueling: false
  layer_norm: false
train:
  frames: 1_000_000 # our choice: the paper gives no training length
  frames_per_update: 10
  batch: 128
  buffer: 500_000
  gamma: 0.99
  multistep: 1
  learning_rate: 2.5e-4
  decay: 0
  target_every: 50 # 500 frames
  target_mix: 1 # our choice: the paper gives no η
  double: false
  epsilon_start: 1
  epsilon_end: 0.05
  explore: 0.5 # our choice
  ramp: 0
  scale_costs: false
