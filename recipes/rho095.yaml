# Reach as many goals as possible while the worst 5% of episodes cost at most 10 on average.
env:
  id: arena
loss:
  name: cvar
  beta: 0.95
  budget: 10
estimator:
  name: kde
