# On top of `discrete` or `continuous`, without images and with under four dimensions of action, as in most plants.
# A good action there beats a poor one by a thousandth of the return, so the critics must be smooth and precise.
network:
  activation: silu
train:
  optimiser: lean_soap
  learning_rate: 1e-3
  gamma: 0.99
  centre: true
