seed: 0
env:
  id: dosing:Dosing-v0
  count: 16
  action_repeat: 1
  features: normalised
  ramps: false
  history: 0
  worst_cost: null
  processes: 1
  cost_key: cost
  grid: null
  max_steps: null
  kwargs: {}
loss:
  name: cvar
  kappa: 0.01
  anchor: 0.0
  budget: 10.0
  weight: 0.3
  blend: 0.1
  form: policy
  limit: 0.1
  penalty: 0.0
  temperature: 0.02
  beta: 0.95
estimator:
  name: kde
  bandwidth: scott
network:
  name: mlp
  quantiles: 4
  dueling: false
  weighted: true
  critics: 1
  hidden: [8]
  layer_norm: true
train:
  frames: 3000
  frames_per_update: 5
  lanes: 8
  batch: 32
  buffer: 500
  gamma: 0.99
  multistep: 3
  learning_rate: 0.004
  decay: 0.67
  target_every: 8
  target_mix: 0.15
  double: true
  epsilon_start: 1.0
  epsilon_end: 0.03
  explore: 0.05
  noise: 0.2
  persistent: false
  ramp: 0.3
  focus: 0.6
  scale_costs: true
  validation: 0.1
  start_from: null
  device: cpu
  threads: 2
  checkpoint_seconds: 20
  keep_replay: false
eval:
  env: null
  seeds: [0, 5, 10, 15, 20]
  episodes: 1
  seconds: 0.0
wandb:
  mode: disabled
  project: null
  entity: null
  group: null
  name: null
  tags: []
