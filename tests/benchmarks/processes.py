"""Whole processes: how fast the command starts, and how a fit grows with its frames."""

import functools
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from rsq.runs.folder import Run

FOLDER = tempfile.TemporaryDirectory()
# A process inherits its parent's peak memory, and this one's is large. So a small process starts it and reports.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def python(*words):
    """The seconds and the peak megabytes of one process."""
    variables = os.environ | {"PYTHONPATH": str(Path(__file__).parent)}
    report = subprocess.check_output([sys.executable, "-c", LAUNCHER, sys.executable, *words], env=variables)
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


def _fit(out, *options):
    """The seconds of a whole fit of 1,000 frames."""
    words = ["loss.budget=20", "train.frames=1000", "wandb.mode=disabled", *options]
    return python("-m", "rsq", "fit", "rho095", *words, "--out", out)[0]


@functools.cache
def tiny(repeat):
    """A run on the battery, and the seconds that it took."""
    out = f"{FOLDER.name}/tiny-{repeat}"
    return out, _fit(out, "env.id=plants:Battery", "eval.seconds=0", f"seed={repeat}")


def fixed_costs(repeat):
    """Seconds for a whole fit of 1,000 frames, with its frontier and 100 episodes, against importing Lightning"""
    return tiny(repeat)[1], lightning(repeat)


def long_episodes(repeat):
    """The same on episodes of 100,000 steps, against those of 120"""
    return _fit(f"{FOLDER.name}/long-{repeat}", "env.id=plants:LongBattery", "env.max_steps=100000"), tiny(repeat)[1]


def export(repeat):
    """Seconds for `rsq export`, against importing Lightning"""
    words = "export", tiny(repeat)[0], "--unsafe", "--out", f"{FOLDER.name}/policy.onnx"
    return python("-m", "rsq", *words)[0], lightning(repeat)


def _compared(count, repeat):
    folder = Path(FOLDER.name, f"study-{count}-{repeat}")
    for seed in range(count):
        recipe = shutil.copytree(tiny(repeat)[0], folder / str(seed)) / "recipe.yaml"
        recipe.write_text(re.sub(r"(?m)^seed: \d+", f"seed: {seed}", recipe.read_text()))
    return python("-m", "rsq", "compare", folder)[0]


def compare_growth(repeat):
    """Seconds for `rsq compare` on 200 runs, against 20"""
    return _compared(200, repeat), _compared(20, repeat)
