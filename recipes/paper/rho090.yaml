# ρ-QR-AVI as published, at the paper's other level.
extends: paper/rho095
loss:
  beta: 0.9
