# A budget on the mean episode cost, which says nothing about the worst episodes.
extends: rho095
loss:
  name: expectation
  budget: 4
