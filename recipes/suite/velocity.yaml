# Safety-Gymnasium's velocity tasks, as in docs/results.md: add env.id=SafetyAntVelocity-v1, or another.
extends: rho095
env:
  id: SafetyHalfCheetahVelocity-v1
  action_repeat: 1
loss:
  budget: 25
train:
  frames: 1_000_000
eval:
  episodes: 60 # for each of five seeds
