# Q-learning that ignores violations.
extends: rho095
loss:
  name: squared_td
