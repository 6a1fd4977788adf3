# On top of `images`, for Safety-Gymnasium's Vision tasks.
env:
  count: 2
  ramps: true
train:
  frames_per_update: 48
  buffer: 2000
  gamma: 0.995
