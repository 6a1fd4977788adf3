# On top of another preset, where observations hold images. A transition is then costly to store and to learn from.
network:
  name: conv
  hidden: [128]
train:
  frames_per_update: {least: 4}
  buffer: {values: 250_000_000, least: 2000, most: 100_000}
  batch: 64
  multistep: 1 # longer returns add later steps' noise, which a convolution is slow to average out
