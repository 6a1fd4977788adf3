"""Keeps every test offline and on one core."""

import os

os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
