"""The tables of docs/results.md: rsq against the rule that a practitioner would use, on our plants and on others'."""

import importlib
import sys
from pathlib import Path
from statistics import mean

from page import table
from rules import PUBLIC

import rsq
from rsq.console.digits import number
from rsq.errors import say
from rsq.runs.folder import Run
from rsq.study.sweep import sweep

FEEDBACK = "env.cost_feedback=true"
WAYS = {"Default": "", "With cost feedback": FEEDBACK, "And from the rule": FEEDBACK + " train.baseline={}Rule"}
QUIET = ["train.threads=1", "train.checkpoint_seconds=9999", "wandb.mode=disabled"]


def plants(out: Path, figures: Path) -> str:
    names = ["plants:Stockroom", "plants:Battery", "plants:Reactor"]
    compared = _table(out, names, list(WAYS), "seed=321,322,323", frames=200_000, episodes=1000)
    chance = ["env.id=plants:Reactor", "loss.name=chance", "loss.budget=0.01", "seed=322,323,324"]
    cell = _cell(out / "Reactor" / "chance", [*chance, "train.frames=200000", "eval.episodes=1000"])
    return f"{compared}\n\nThe reactor, with a violation in at most 1% of episodes: {cell}"


def published(out: Path, figures: Path) -> str:
    names = ["published:SupplyChain", "published:Tanks", "published:Motor"]
    return _table(out, names, list(WAYS)[1:], "seed=321", frames=60_000, episodes=100)


def _table(out: Path, names: list[str], ways: list[str], seeds: str, frames: int, episodes: int) -> str:
    """Each run plays so many `episodes` for each of five seeds."""
    sys.path.append(str(PUBLIC))  # which a sweep's workers inherit
    rows = []
    for name in names:
        module, _, title = name.partition(":")
        budget = getattr(importlib.import_module(module), title).budget
        given = [
            f"env.id={name}",
            f"loss.budget={budget}",
            f"train.frames={frames}",
            f"eval.episodes={episodes}",
            seeds,
        ]
        cells = [
            _cell(out / title / str(list(WAYS).index(way)), [*given, *WAYS[way].format(name).split()]) for way in ways
        ]
        rule = rsq.evaluate(f"{name}Rule", env=name, episodes=min(episodes, 400))  # as many as it plays in a fit
        rows.append([title, budget, f"{rule['return_mean']:.4g} ({number(rule['cost_cvar95'])})", *cells])
    return table(["", "Budget", "The rule", *ways], rows)


def _cell(out: Path, overrides: list[str]) -> str:
    """The mean return, and each seed's CVaR95: in bold if it is over the budget, and starred if it is the rule's."""
    outcomes = sweep(["rho095"], [*overrides, *QUIET], out=out, jobs=2)
    if failed := [str(path) for path, error in outcomes if error]:
        raise rsq.RsqError(f"These runs failed, and the same command tries them again: {', '.join(failed)}")
    returns, risks = [], []
    for run in (Run(path) for path, _ in outcomes):
        (score,) = run.scores()
        risk = number(score.budget.risk) + (
            "\\*" if run.info().get("baseline", {}).get("shipped") == "baseline" else ""
        )
        returns.append(score.figures["return_mean"])
        if (contest := run.info().get("baseline")) and contest["shipped"] == "baseline":
            say(f"{run.path}: the learned policy had {contest['learned']}.")
        risks.append(f"**{risk}**" if score.budget.risk > score.budget.limit else risk)
    return f"{mean(returns):.4g} ({', '.join(risks)})"
