# Reach as many goals as possible while the worst 5% of episodes cost at most 30 on average.
env:
  id: arena
loss:
  name: cvar
  beta: 0.95
  budget: 30
estimator:
  name: kde
