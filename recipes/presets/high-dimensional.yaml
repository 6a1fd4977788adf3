# On top of `continuous`, from four dimensions of action on. The actor then finds the errors of a lone critic.
network:
  critics: 2
train:
  pessimism_from: 0
