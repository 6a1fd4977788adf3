# E-QR-AVI as published. Its risk term has no gradient: see docs/method.md.
extends: paper/qr
loss:
  name: expectation
  form: batch
  weight: 0.5 # our choice: the paper gives no λ
  limit: 0.1
