# On top of the others, with env.cost_feedback.
network:
  quantiles: 8 # only their mean is read
train:
  multistep: 1 # one step holds for any allowance
  validation: 2 # the frontier has allowances as well as weights
