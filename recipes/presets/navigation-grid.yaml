# Safety-Gymnasium's navigation tasks, with a grid of actions.
network:
  hidden: [192, 64]
train:
  frames_per_update: 64
