# On top of `continuous`, for Safety-Gymnasium's navigation tasks.
env:
  count: 8
  ramps: true # what matters in a lidar's reading is its rare end
train:
  frames_per_update: 48
  weight_decay: 0.5 # with so many inputs, a critic would learn its few collisions by heart
