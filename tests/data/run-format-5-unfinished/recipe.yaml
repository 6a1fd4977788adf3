seed: 0
env:
  id: arena
  count: 1024
  action_repeat: 4
  features: goal
  ramps: true
  history: 0
  worst_cost: null
  independent: false
  shaping: 1.0
  dynamics: car
  obstacles: pushed
  costs: unit
  hazards: 45
  vases: 10
  size: 2.0
  steps: 50
  lidar_noise: 0.0
  drift: 0.0
loss:
  name: cvar
  kappa: 0.1
  anchor: 0.0
  budget: 30.0
  weight: 0.3
  blend: 0.25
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
  dueling: true
  weighted: true
  critics: 1
  hidden: [8]
  layer_norm: true
train:
  frames: 20000
  frames_per_update: 500
  lanes: 1
  batch: 32
  buffer: 150
  gamma: 0.995
  multistep: 3
  multistep_until: 1.0
  pessimism_from: 0.0
  optimiser: adam
  learning_rate: 0.003
  weight_decay: 0.0
  decay: 0.67
  target_every: 16
  target_mix: 1.0
  double: true
  epsilon_start: 1.0
  epsilon_end: 0.03
  explore: 0.1
  noise: 0.2
  persistent: false
  ramp: 0.3
  focus: 0.0
  bold_focus: true
  scale_costs: true
  validation: 0.02
  start_from: null
  device: cpu
  threads: 2
  checkpoint_seconds: 0.0
  keep_replay: false
eval:
  env: arena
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
