# AVI with the paper's settings.
extends: paper/qr
loss:
  name: squared_td
