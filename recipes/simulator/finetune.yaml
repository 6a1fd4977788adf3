# Go on from an arena run on the real simulator: add train.start_from=RUN.
extends: simulator/scratch
train:
  frames: 200_000
  learning_rate: 3e-4
  epsilon_start: 0.05
  ramp: 0
  validation: 1
