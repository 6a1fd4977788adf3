# rho095 on the real simulator alone, with no arena.
extends: rho095
env:
  id: SafetyCarGoal2-v0
  count: 16
  grid: 3
train:
  frames: 500_000
  validation: 0.3
