"""A Gymnasium task against Stable-Baselines3's SAC, and on two cores against one."""

import tempfile
import time

from lightning.pytorch.loggers import Logger
from training import fit

import rsq
from rsq.envs.safety.simulator import make_simulator

CHEETAH, GOAL, BUDGET = "SafetyHalfCheetahVelocity-v1", 2500, 25
CAP, LOOK_EVERY = 3600, 2000  # SAC's seconds, and its frames between evaluations


class Reached(Exception):
    pass


class Watch(Logger):
    name = version = ""

    def log_metrics(self, metrics, step=None):
        if metrics.get("validation/return", 0) >= GOAL and metrics["validation/risk"] <= BUDGET:
            raise Reached

    def log_hyperparams(self, *_, **__):
        pass


def sac(repeat):
    """Seconds on one core until HalfCheetah earns 2,500 within a budget of 25, against SAC at any cost"""
    options = [f"env.id={CHEETAH}", f"loss.budget={BUDGET}", f"seed={repeat}", "train.threads=1", "wandb.mode=disabled"]
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        try:
            rsq.fit("rho095", [*options, "eval.episodes=0"], folder, loggers=[Watch()])
        except Reached:
            return time.perf_counter() - start, _sacs_seconds(repeat)
    raise RuntimeError(f"No validation of seed {repeat} reached {GOAL} within the budget.")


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


def _on_two_and_one(*overrides):
    return tuple(fit("rho095", *overrides, f"train.threads={threads}")[1] for threads in (2, 1))


def cores_actor(repeat):
    """Frames/s on HalfCheetah with two cores, against one"""
    return _on_two_and_one(f"env.id={CHEETAH}", "train.frames=5e4", "loss.budget=null", f"seed={repeat}")


def cores_list(repeat):
    """Frames/s on Acrobot with two cores, against one"""
    return _on_two_and_one("env.id=Acrobot-v1", "loss.budget=null", f"seed={repeat}")
