"""The long training behind part 1 and the choice of estimator. Each function does only what `out` still lacks."""

from collections.abc import Sequence
from pathlib import Path

import rsq
from rsq.study.sweep import sweep

SEEDS, SIMULATOR_SEEDS = (1, 2, 3), (1,)
OUR_FRAMES: int | None = None  # each recipe's default
PUBLISHED_FRAMES = 200_000
SIMULATOR_FRAMES = 300_000
ESTIMATOR_FRAMES = 6_000_000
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
    scoring = "eval.env=arena", f"eval.episodes={ESTIMATOR_EPISODES}"
    names = f"estimator.name={','.join(ESTIMATORS)}"
    return _train(out / "estimators", jobs, ["rho095"], SEEDS, ESTIMATOR_FRAMES, names, *scoring)


def _train(
    out: Path, jobs: int, recipes: Sequence[str], seeds: Sequence[int], frames: int | None, *overrides: str
) -> list[Path]:
    protocol = [f"eval.env={TASK}", f"eval.seeds={EVAL_SEEDS}", f"eval.episodes={EPISODES}", "wandb.mode=disabled"]
    training = [f"seed={','.join(map(str, seeds))}", *([f"train.frames={frames}"] if frames else [])]
    outcomes = sweep(recipes, [*protocol, *training, *overrides], out=out, jobs=jobs)
    if failed := [str(path) for path, error in outcomes if error]:
        raise rsq.RsqError(f"These runs failed, and the same command tries them again: {', '.join(failed)}")
    return [path for path, _ in outcomes]
