# On top of the others, with train.baseline. Exploration stays near that controller.
train:
  epsilon_start: 0.3
  persistent: false
