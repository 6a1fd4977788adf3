# The arena, with `goal` features. Frames are cheap, so a few large batches of fresh ones beat many small batches.
network:
  hidden: [256, 128]
train:
  frames_per_update: {updates: 2900, least: 512, most: 3072}
  batch: 1024
  learning_rate: 3e-3
  target_every: 16
  gamma: 0.995
  multistep: 5
  validation: 0.6
