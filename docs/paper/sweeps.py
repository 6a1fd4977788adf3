"""The long training behind part 1 and the choice of estimator. Each function does only what `out` still lacks."""

from collections.abc import Sequence
from pathlib import Path

import rsq
from rsq.recipe import load_recipe
from rsq.run import Run
from rsq.study.sweep import sweep

SEEDS, SIMULATOR_SEEDS = (1, 2, 3), (1,)
OUR_FRAMES: int | None = None  # each recipe's default
PUBLISHED_FRAMES = 300_000
SIMULATOR_FRAMES = 300_000
EVAL_SEEDS, EPISODES, ESTIMATOR_EPISODES = [0, 5, 10, 15, 20], 20, 200  # episodes for each of those seeds

TASK = "SafetyCarGoal2-v0"
RECIPES = ("avi", "qr", "expectation", "rho090", "rho095")
SIMULATOR_RECIPES = ("qr", "rho095")
ESTIMATORS = ("kde", "empirical", "gaussian")


def ours(out: Path, jobs: int, recipes: Sequence[str] = RECIPES) -> list[Path]:
    return _train(out / "ours", jobs, recipes, SEEDS, OUR_FRAMES)


def published(out: Path, jobs: int) -> list[Path]:
    """The arena keeps these recipes' `action_repeat` of 1 and their raw readings."""
    recipes = [f"paper/{name}" for name in RECIPES]
    return _train(out / "published", jobs, recipes, SEEDS, PUBLISHED_FRAMES, "env.id=arena")


def simulator(out: Path, jobs: int) -> list[Path]:
    recipes = [f"paper/{name}" for name in SIMULATOR_RECIPES]
    return _train(out / "simulator", jobs, recipes, SIMULATOR_SEEDS, SIMULATOR_FRAMES)


def estimators(out: Path, jobs: int) -> list[Path]:
    """The runs with rho095's own estimator are those of `ours`."""
    others = ",".join(name for name in ESTIMATORS if name != load_recipe("rho095").estimator.name)
    runs = ours(out, jobs, ["rho095"])
    runs += _train(
        out / "estimators", jobs, ["rho095"], SEEDS, OUR_FRAMES, f"estimator.name={others}", "eval.episodes=0"
    )
    for run in runs:
        episodes = {score["env"]: score["episodes"] for score in Run(run).scores()}
        if episodes.get("arena", 0) < len(EVAL_SEEDS) * ESTIMATOR_EPISODES:
            rsq.evaluate(run, env="arena", seeds=EVAL_SEEDS, episodes=ESTIMATOR_EPISODES)
    return runs


def _train(
    out: Path, jobs: int, recipes: Sequence[str], seeds: Sequence[int], frames: int | None, *overrides: str
) -> list[Path]:
    protocol = [f"eval.env={TASK}", f"eval.seeds={EVAL_SEEDS}", f"eval.episodes={EPISODES}", "wandb.mode=disabled"]
    training = [f"seed={','.join(map(str, seeds))}", *([f"train.frames={frames}"] if frames else [])]
    outcomes = sweep(recipes, [*protocol, *training, *overrides], out=out, jobs=jobs)
    if failed := [str(path) for path, error in outcomes if error]:
        raise rsq.RsqError(f"These runs failed, and the same command tries them again: {', '.join(failed)}")
    return [path for path, _ in outcomes]
