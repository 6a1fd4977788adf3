"""The long training behind docs/paper.md and docs/budget.md. Each function does only what `out` still lacks."""

from collections.abc import Sequence
from pathlib import Path

import rsq
from rsq.study.sweep import sweep

SEEDS, OUR_SEEDS, SIMULATOR_SEEDS = (1, 2, 3), (4, 5, 6), (1,)
OUR_FRAMES = 8_000_000  # rho095 keeps its default
SHORT_FRAMES = 4_000_000
PUBLISHED_FRAMES = 500_000
EVAL_SEEDS, EPISODES, ARENA_EPISODES = [0, 5, 10, 15, 20], 20, 200  # episodes for each of those seeds

TASK = "SafetyCarGoal2-v0"
RECIPES = ("avi", "qr", "expectation", "rho090", "rho095")
SIMULATOR_RECIPES = ("qr", "rho095")
ESTIMATORS = ("kde", "empirical", "gaussian")
BUDGETS = (8, 25, 60, 150)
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


def ours(out: Path, jobs: int, recipes: Sequence[str] = RECIPES) -> list[Path]:
    frames = {name: None if name == "rho095" else OUR_FRAMES for name in recipes}
    return [run for name in recipes for run in _train(out / "ours", jobs, [name], OUR_SEEDS, frames[name])]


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


def budgets(out: Path, jobs: int) -> list[Path]:
    """Each run serves every budget."""
    return ours(out, jobs, ["rho095"])


def ablations(out: Path, jobs: int) -> list[Path]:
    """Their baseline is the `kde` runs of `estimators`."""
    return [
        run
        for change in ABLATIONS
        for run in _train(out / "ablations" / change, jobs, ["rho095"], SEEDS[:1], SHORT_FRAMES, change, *ON_THE_ARENA)
    ]


def _train(
    out: Path, jobs: int, recipes: Sequence[str], seeds: Sequence[int], frames: int | None, *overrides: str
) -> list[Path]:
    protocol = [f"eval.env={TASK}", f"eval.seeds={EVAL_SEEDS}", f"eval.episodes={EPISODES}", "wandb.mode=disabled"]
    training = [f"seed={','.join(map(str, seeds))}", *([f"train.frames={frames}"] if frames else [])]
    outcomes = sweep(recipes, [*protocol, *training, *overrides], out=out, jobs=jobs)
    if failed := [str(path) for path, error in outcomes if error]:
        raise rsq.RsqError(f"These runs failed, and the same command tries them again: {', '.join(failed)}")
    return [path for path, _ in outcomes]
