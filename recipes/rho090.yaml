# The same budget, for the worst 10% of episodes.
extends: rho095
loss:
  beta: 0.9
