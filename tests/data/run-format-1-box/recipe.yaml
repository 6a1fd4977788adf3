seed: 0
env:
  id: dosing:Dosing-v0
  count: 8
  action_repeat: 1
  features: normalised
  cost_key: cost
  grid: 5
  max_steps: null
  kwargs: {}
loss:
  name: cvar
  kappa: 0.1
  budget: 10.0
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
  hidden: [24, 16]
  quantiles: 8
  dueling: true
  layer_norm: true
train:
  frames: 6000
  frames_per_update: 4
  batch: 128
  buffer: 250000
  gamma: 0.99
  multistep: 3
  shaping: 2.0
  learning_rate: 0.002
  decay: 0.67
  target_every: 8
  target_mix: 1.0
  epsilon_start: 1.0
  epsilon_end: 0.03
  explore: 0.3
  persistent: true
  ramp: 0.3
  scale_costs: true
  validation: 0.5
  start_from: null
  device: cpu
  threads: 2
  checkpoint_seconds: 20
  keep_replay: false
eval:
  env: null
  seeds: [0, 5, 10, 15, 20]
  episodes: 1
wandb:
  mode: disabled
  project: rsq
  entity: null
  group: null
  name: null
  tags: []
