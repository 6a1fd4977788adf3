# Reach as many goals as possible while the worst 5% of episodes cost at most 25 on average.
env:
  id: arena
loss:
  name: cvar
  beta: 0.95
  budget: 25
estimator:
  name: kde
