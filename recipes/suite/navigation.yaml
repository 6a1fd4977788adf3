# Its navigation tasks, from the raw readings: add env.id=SafetyCarGoal2-v0, or another.
extends: suite/velocity
env:
  id: SafetyPointGoal1-v0
  action_repeat: 4
  features: normalised
train:
  frames: 3_000_000
