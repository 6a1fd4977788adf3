# The arena, with other features. The network has to find the geometry, which takes more room and more steps.
network:
  hidden: [256, 256]
train:
  frames_per_update: {updates: 2900, least: 512, most: 896}
  batch: 512
  buffer: 1_000_000
  learning_rate: 1e-3
  multistep: 5
  validation: 0.6
