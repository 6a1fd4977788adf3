"""Whole processes: how fast the command starts, and how a fit grows with its frames."""

import functools
import subprocess
import sys
import tempfile

from rsq.runs.folder import Run

# A process inherits its parent's peak memory, and this one's is large. So a small process starts it and reports.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def python(*words):
    """The seconds and the peak megabytes of one process."""
    report = subprocess.check_output([sys.executable, "-c", LAUNCHER, sys.executable, *words])
    seconds, peak = map(float, report.split())
    return seconds, peak / (2**20 if sys.platform == "darwin" else 2**10)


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
