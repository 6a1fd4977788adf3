# Quantile regression that ignores violations.
extends: rho095
loss:
  name: quantile
