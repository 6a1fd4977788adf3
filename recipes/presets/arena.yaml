# The arena, with `goal` features. Frames are cheap, so a few large batches of fresh ones beat many small batches.
network:
  hidden: [256, 128]
  quantiles: 8
train:
  frames_per_update: {updates: 2900, least: 512, most: 3072}
  batch: 1024
  optimiser: lean_soap
  learning_rate: 3e-3
  target_every: 8
  gamma: 0.985 # the features already hold the route, and a longer sum adds only noise
  multistep: 3
  focus: 0.7
  validation: 0.6
