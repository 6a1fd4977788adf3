"""The long training behind docs/paper.md and docs/results.md. Each function does only what `out` still lacks."""

from collections.abc import Sequence
from pathlib import Path

import rsq
from rsq.study.sweep import sweep

SEEDS, SIMULATOR_SEEDS = (1, 2, 3), (1,)
SHORT_FRAMES = 4_000_000
PUBLISHED_FRAMES = 500_000
EVAL_SEEDS, EPISODES, ARENA_EPISODES = [0, 5, 10, 15, 20], 20, 200  # episodes for each of those seeds

TASK = "SafetyCarGoal2-v0"
RECIPES = ("avi", "qr", "expectation", "rho090", "rho095")
SIMULATOR_RECIPES = ("qr", "rho095")
ESTIMATORS = ("kde", "empirical", "gaussian")
ABLATIONS = {
    "env.features=normalised": "The lidar's geometry, and with it the shaping",
    "env.shaping=0": "Shaping by the detour",
    "train.multistep=1": "Multi-step targets",
    "network.layer_norm=false": "Layer normalisation",
    "network.dueling=false": "The dueling output",
    "loss.kappa=1": "A small κ",
    "network.weighted=false": "Every weight in one fit",
}
ON_THE_ARENA = "eval.env=arena", f"eval.episodes={ARENA_EPISODES}"


def published(out: Path, jobs: int) -> list[Path]:
    """The arena keeps these recipes' `action_repeat` of 1 and their raw readings."""
    recipes = [f"paper/{name}" for name in RECIPES]
    return _train(out / "published", jobs, recipes, SEEDS, PUBLISHED_FRAMES, "env.id=arena")


def simulator(out: Path, jobs: int) -> list[Path]:
    recipes = [f"paper/{name}" for name in SIMULATOR_RECIPES]
    return _train(out / "simulator", jobs, recipes, SIMULATOR_SEEDS, PUBLISHED_FRAMES)


def estimators(out: Path, jobs: int) -> list[Path]:
    names = f"estimator.name={','.join(ESTIMATORS)}"
    return _train(out / "estimators", jobs, ["rho095"], SEEDS, SHORT_FRAMES, names, *ON_THE_ARENA)


def ablations(out: Path, jobs: int) -> list[Path]:
    """Their baseline is the `kde` runs of `estimators`."""
    return [
        run
        for change in ABLATIONS
        for run in _train(out / "ablations" / change, jobs, ["rho095"], SEEDS[:1], SHORT_FRAMES, change, *ON_THE_ARENA)
    ]


def _train(
    out: Path, jobs: int, recipes: Sequence[str], seeds: Sequence[int], frames: int, *overrides: str
) -> list[Path]:
    protocol = [f"eval.env={TASK}", f"eval.seeds={EVAL_SEEDS}", f"eval.episodes={EPISODES}", "wandb.mode=disabled"]
    training = [f"seed={','.join(map(str, seeds))}", f"train.frames={frames}"]
    outcomes = sweep(recipes, [*protocol, *training, *overrides], out=out, jobs=jobs)
    if failed := [str(path) for path, error in outcomes if error]:
        raise rsq.RsqError(f"These runs failed, and the same command tries them again: {', '.join(failed)}")
    return [path for path, _ in outcomes]
