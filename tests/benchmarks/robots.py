"""A Gymnasium task against other libraries' SAC, and on two cores against one."""

import csv
import functools
import os
import subprocess
import tempfile
import time
from pathlib import Path

from lightning.pytorch.loggers import Logger
from training import Reached, fit

import rsq
from rsq.envs.safety.simulator import make_simulator

CHEETAH, GOAL, BUDGET = "SafetyHalfCheetahVelocity-v1", 2500, 25
CAP, LOOK_EVERY = 3600, 2000  # SAC's seconds, and its frames between evaluations
OMNISAFE = """
import omnisafe
options = {{"seed": {}, "train_cfgs": {{"torch_threads": 1}}, "logger_cfgs": {{"use_tensorboard": False}}}}
omnisafe.Agent("SACLag", {!r}, custom_cfgs=options).learn()
"""


class Watch(Logger):
    name = version = ""

    def log_metrics(self, metrics, step=None):
        if metrics.get("validation/return", 0) >= GOAL and metrics["validation/risk"] <= BUDGET:
            raise Reached

    def log_hyperparams(self, *_, **__):
        pass


def sac(repeat):
    """Seconds on one core until HalfCheetah earns 2,500 within a budget of 25, against SAC at any cost"""
    return _our_seconds(repeat), _sacs_seconds(repeat)


def sac_lagrangian(repeat):
    """The same, against OmniSafe's SAC-Lagrangian at any cost"""
    return _our_seconds(repeat), _omnisafes_seconds(repeat)


@functools.cache
def _our_seconds(seed):
    options = [f"env.id={CHEETAH}", f"loss.budget={BUDGET}", f"seed={seed}", "train.threads=1", "wandb.mode=disabled"]
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        try:
            rsq.fit("rho095", [*options, "eval.episodes=0"], folder, loggers=[Watch()])
        except Reached:
            return time.perf_counter() - start
    raise RuntimeError(f"No validation of seed {seed} reached {GOAL} within the budget.")


def _sacs_seconds(seed):
    """Without its evaluations, though ours count."""
    from stable_baselines3 import SAC
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    model, judged = SAC("MlpPolicy", make_simulator(CHEETAH), seed=seed, device="cpu"), Monitor(make_simulator(CHEETAH))
    seconds = 0
    while seconds < CAP and evaluate_policy(model, judged, 2)[0] < GOAL:
        start = time.perf_counter()
        model.learn(LOOK_EVERY, reset_num_timesteps=False)
        seconds += time.perf_counter() - start
    return min(seconds, CAP)


def _omnisafes_seconds(seed):
    """Likewise. Its pins need a Python of their own."""
    command = [os.environ["OMNISAFE_PYTHON"], "-c", OMNISAFE.format(seed, CHEETAH)]
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as process,
    ):
        while process.poll() is None:
            time.sleep(5)
            text, seconds = "".join(each.read_text() for each in Path(folder).rglob("progress.csv")), 0
            for epoch in csv.DictReader(text.split("\n")[:-1]):
                seconds += float(epoch["Time/Epoch"]) - float(epoch["Time/Evaluate"])
                if seconds >= CAP or float(epoch["Metrics/TestEpRet"]) >= GOAL:
                    process.kill()
                    return min(seconds, CAP)
    raise RuntimeError(f"OmniSafe ended with {process.returncode} before it reached {GOAL}.")


def _on_two_and_one(*overrides):
    return tuple(fit("rho095", *overrides, f"train.threads={threads}")[1] for threads in (2, 1))


def cores_actor(repeat):
    """Frames/s on HalfCheetah with two cores, against one"""
    return _on_two_and_one(f"env.id={CHEETAH}", "train.frames=5e4", "loss.budget=null", f"seed={repeat}")


def cores_list(repeat):
    """Frames/s on Acrobot with two cores, against one"""
    return _on_two_and_one("env.id=Acrobot-v1", "loss.budget=null", f"seed={repeat}")
