"""Whole processes: how fast the command starts, and how a fit grows with its frames."""

import functools
import os
import subprocess
import sys
import tempfile
import time

from rsq.run import Run


def python(*words):
    """The seconds and the peak megabytes of one process."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, *words], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, words
    return time.perf_counter() - start, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


@functools.cache
def lightning(repeat):
    return python("-c", "import lightning")[0]


def show_help(repeat):
    """Seconds for `rsq --help`, against importing Lightning"""
    return python("-m", "rsq", "--help")[0], lightning(repeat)


def check(repeat):
    """Seconds for `rsq check rho095`, against importing Lightning"""
    return python("-m", "rsq", "check", "rho095")[0], lightning(repeat)


@functools.cache
def fitted(frames, repeat):
    """The training seconds and the peak megabytes of a fit whose buffer fills within 200,000 frames."""
    options = [f"train.frames={frames}", f"seed={repeat}", "train.buffer=50000", "loss.budget=null", "eval.episodes=0"]
    options += ["train.frames_per_update=4096"]  # the same pace at both lengths
    with tempfile.TemporaryDirectory() as folder:
        _, megabytes = python("-m", "rsq", "fit", "rho095", *options, "wandb.mode=disabled", "--out", folder)
        return Run(folder).info()["seconds"], megabytes


def time_growth(repeat):
    """Seconds of training for 4 million frames, against a tenth of them"""
    return fitted(4_000_000, repeat)[0], fitted(400_000, repeat)[0]


def memory_growth(repeat):
    """Peak megabytes for 4 million frames, against a tenth of them"""
    return fitted(4_000_000, repeat)[1], fitted(400_000, repeat)[1]
