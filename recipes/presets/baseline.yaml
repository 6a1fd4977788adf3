# On top of the others, with train.baseline. Exploration and the actor stay near that controller.
train:
  epsilon_start: 0.3
  persistent: false
  noise: 0.1
  cloning: 0.3
