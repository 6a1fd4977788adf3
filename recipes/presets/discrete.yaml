# A Gymnasium environment whose actions are a list.
loss:
  anchor: 0.3 # the worst cost is often a rare one
  positive: true
network:
  hidden: [128, 128]
train:
  frames_per_update: {updates: 6000, least: 2, most: 16}
  lanes: 8
  learning_rate: 2e-3
  target_every: 16
  gamma: 0.995 # a failure can have its cause long before
  multistep: 5
  explore: 0.3
  persistent: true
  validation: 1
