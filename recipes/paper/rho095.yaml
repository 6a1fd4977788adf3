# ρ-QR-AVI as published. Its risk term has no gradient: see docs/method.md.
extends: paper/expectation
loss:
  name: cvar
  beta: 0.95
estimator:
  name: kde
  bandwidth: scott
