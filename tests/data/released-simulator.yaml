seed: 0
env:
  id: SafetyCarGoal2-v0
  count: 16
  action_repeat: 4
  features: goal
  grid: 3
  fast: true
loss:
  name: cvar
  kappa: 0.1
  budget: 20.0
  weight: 0.3
  form: policy
  limit: 0.1
  penalty: 0.003
  temperature: 0.02
  beta: 0.95
estimator:
  name: kde
  bandwidth: scott
network:
  hidden: [192, 64]
  quantiles: 16
  dueling: true
  layer_norm: true
train:
  frames: 200000
  frames_per_update: 64
  batch: 256
  buffer: 250000
  gamma: 0.99
  multistep: 3
  shaping: 2.0
  learning_rate: 0.0003
  decay: 0.67
  target_every: 32
  target_mix: 1.0
  epsilon_start: 0.05
  epsilon_end: 0.03
  explore: 0.1
  persistent: false
  ramp: 0.0
  scale_costs: true
  validation: 1.0
  start_from: null
  device: cpu
  threads: 2
  checkpoint_seconds: 20
  keep_replay: false
eval:
  env: null
  seeds: [0, 5, 10, 15, 20]
  episodes: 20
wandb:
  mode: auto
  project: rsq
  entity: null
  group: null
  name: null
  tags: []
