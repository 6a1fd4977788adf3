"""The table of docs/method.md: short runs of unlike tasks, each without one of the learner's rules."""

import sys
from pathlib import Path

from page import table

import rsq
from rsq.console.digits import number
from rsq.runs.folder import Run
from rsq.study.sweep import sweep

SEEDS = "seed=201,202"
BRIEF = ["train.validation=0.3", "train.threads=1", "train.checkpoint_seconds=9999", "wandb.mode=disabled"]
PUBLIC = Path(__file__).parents[1] / "tests" / "benchmarks"
TASKS = {
    "MountainCar": "rho095 env.id=public:Hill-v0 loss.budget=0.5 train.frames=60000 eval.episodes=20",
    "FrozenLake": "rho095 env.id=public:Lake-v0 loss.budget=0.5 train.frames=60000 eval.episodes=100",
    "Pendulum": "rho095 env.id=public:Swing-v0 loss.budget=5 train.frames=30000 eval.episodes=40",
    "HalfCheetah": "suite/velocity train.frames=60000 eval.episodes=6",
    "Hopper": "suite/velocity env.id=SafetyHopperVelocity-v1 train.frames=300000 eval.episodes=6",
    "PointGoal1": "suite/navigation train.frames=250000 eval.episodes=6",
}
DISCRETE = ["MountainCar", "FrozenLake"]
NOT_FALLING = "loss.kappa=0.1 network.critics=1 train.multistep=1 train.bold_focus=true"
WITHOUT = {
    "Nothing": ("", list(TASKS)),
    "SOAP": ("train.optimiser=adam", ["Pendulum", "HalfCheetah"]),
    "The `falling` preset": (NOT_FALLING, ["Hopper"]),
    "Clipped double Q": ("network.critics=1", ["HalfCheetah"]),
    "The focus": ("train.focus=0", ["Pendulum", "HalfCheetah"]),
    "Weight decay": ("train.weight_decay=0", ["PointGoal1"]),
    "εz-greedy exploration": ("train.persistent=false", DISCRETE),
    "The auxiliary mean loss": ("loss.anchor=0", DISCRETE),
    "Multi-step returns": ("train.multistep=1", DISCRETE),
    "The blend of mean and risk": ("loss.blend=1", DISCRETE),
    "The piecewise-linear encoding": ("env.ramps=false", ["MountainCar"]),
}


def run(out: Path, figures: Path) -> str:
    sys.path.append(str(PUBLIC))  # which a sweep's workers inherit
    rows = [
        [name, *(_cell(out / "rules" / task, task, change) if task in tasks else "" for task in TASKS)]
        for name, (change, tasks) in WITHOUT.items()
    ]
    return table(["Without", *TASKS], rows)


def _cell(out: Path, task: str, change: str) -> str:
    """Each seed's return, in bold if its CVaR95 is over the budget."""
    recipe, *overrides = TASKS[task].split()
    folder = out / (change.replace(" ", "_") or "default")
    outcomes = sweep([recipe], [*overrides, *BRIEF, *change.split(), SEEDS], out=folder, jobs=2)
    if failed := [str(path) for path, error in outcomes if error]:
        raise rsq.RsqError(f"These runs failed, and the same command tries them again: {', '.join(failed)}")
    cells = []
    for path, _ in outcomes:
        (score,) = Run(path).scores()
        earned = number(score.figures["return_mean"])
        cells.append(f"**{earned}**" if score.budget.risk > score.budget.limit else earned)
    return ", ".join(cells)
