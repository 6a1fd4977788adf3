seed: 0
env:
  id: Pendulum-v1
  count: 2
  action_repeat: 1
  features: normalised
  ramps: false
  history: 0
  worst_cost: null
  processes: 1
  cost_key: cost
  grid: null
  max_steps: 20
  kwargs: {}
loss:
  name: quantile
  kappa: 0.01
  anchor: 0.0
estimator:
  name: kde
  bandwidth: scott
network:
  name: mlp
  quantiles: 2
  dueling: false
  weighted: true
  critics: 2
  hidden: [4]
  layer_norm: true
train:
  frames: 400
  frames_per_update: 4
  lanes: 8
  batch: 8
  buffer: 1000000
  gamma: 0.95
  multistep: 1
  multistep_until: 1.0
  pessimism_from: 0.0
  optimiser: soap
  learning_rate: 0.001
  decay: 0.67
  target_every: 8
  target_mix: 0.15
  double: true
  epsilon_start: 1.0
  epsilon_end: 0.03
  explore: 0.05
  noise: 0.3
  persistent: false
  ramp: 0.1
  focus: 0.8
  scale_costs: true
  validation: 0.5
  start_from: null
  device: cpu
  threads: 1
  checkpoint_seconds: 0.0
  keep_replay: false
eval:
  env: null
  seeds: [0, 5, 10, 15, 20]
  episodes: 0
  seconds: 0.0
wandb:
  mode: disabled
  project: null
  entity: null
  group: null
  name: null
  tags: []
