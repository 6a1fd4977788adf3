# Reach as many goals as possible while the worst 5% of episodes cost at most 20 on average.
env:
  id: arena
loss:
  name: cvar
  beta: 0.95
  budget: 20
  penalty: 0 # the action rule alone does as well, in less time
estimator:
  name: kde
