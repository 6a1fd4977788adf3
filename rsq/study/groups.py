"""Find runs, read them as plain data, and group those that differ only in seed."""

import json
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from rsq.console.progress import each_with_progress
from rsq.envs.controllers import Controller
from rsq.envs.secrecy import hidden_settings
from rsq.errors import InputError
from rsq.evaluation.controllers import score_beside
from rsq.evaluation.episodes import Episodes, columns
from rsq.evaluation.places import like
from rsq.recipe import flatten
from rsq.runs.evidence.digest import current_scores
from rsq.runs.folder import INCIDENTAL, Run
from rsq.runs.frontier import Frontier
from rsq.verdict.score import Score

PARTS = ("loss.name", "estimator.name", "network.name", "env.id")
OF_THE_BUDGET = ("loss.name", "loss.budget", "loss.beta", "loss.above")
SHORT_LABEL = 3  # keys


@dataclass(eq=False)
class Scored:
    """A run's evaluation on the environment `env`, whose `task` is the options that decide what is played."""

    env: str
    task: dict[str, Any]
    episodes: Episodes
    score: Score


@dataclass(eq=False)
class Member:
    """A finished run. `settings` is its recipe, with dotted keys."""

    run: Run
    seed: int
    settings: dict[str, Any]
    metrics: list[dict[str, float]]
    scores: list[Scored]
    frontiers: list[Frontier]


@dataclass(eq=False)
class Group:
    """Runs that share `settings`. `differences` are those that tell it from other groups, and `label` a few of them.

    Tables and figures show whatever `label` is set to.
    """

    settings: dict[str, Any]
    members: list[Member] = field(default_factory=list)
    differences: dict[str, Any] = field(default_factory=dict)
    label: str = ""
    is_controller: bool = False
    """Whether it is a user's controller. Its one member then names the run whose task it was scored on."""


def find_runs(paths: Sequence[str | os.PathLike[str]]) -> list[Run]:
    """Each of `paths` that is a run, and the runs at any depth below the others, once each."""
    runs: dict[Path, Run] = {}
    for path in map(Path, paths):
        if not path.is_dir():
            raise InputError(f"{path} is not a folder. Name run folders, or folders that hold them.")
        found = list(_runs_below(path, set()))
        if not found:
            raise InputError(f"{path} holds no runs. Name a folder that `rsq fit` or `rsq sweep` wrote.")
        for run in found:
            runs.setdefault(run.path.resolve(), run)
    return list(runs.values())


def group_runs(runs: Sequence[Run], notes: list[str]) -> list[Group]:
    """The labelled groups of `runs`. Why any was left out is added to `notes`."""
    groups: list[Group] = []
    for run in each_with_progress("Reading runs", runs):
        try:
            member = _read(run)
        except InputError as error:
            notes.append(f"Left out {run.path}: {error}")
            continue
        if run.info().get("stopped_early"):
            notes.append(f"{run.path} was stopped by a callback, before its train.frames.")
        settings = {key: value for key, value in member.settings.items() if not key.startswith(INCIDENTAL)}
        del settings["seed"]
        group = next((each for each in groups if each.settings == settings), None)
        if group is None:
            groups.append(group := Group(settings))
        group.members.append(member)
    for group, differences in zip(groups, differing([group.settings for group in groups]), strict=True):
        group.differences = differences
        group.members.sort(key=lambda member: member.seed)
    _label(groups)
    return groups


def controller_groups(controller: Controller, groups: Sequence[Group], trust: bool) -> list[Group]:
    """A user's `controller`, scored on each task and at each budget that the runs of `groups` were trained for."""
    found: dict[str, Group] = {}
    for member in (group.members[0] for group in groups):
        settings = hidden_settings(member.run.settings())
        loss = {key: value for key, value in member.settings.items() if key.startswith(OF_THE_BUDGET)}
        for own in (each for each in member.scores if not each.score.conditions):
            if (problem := as_text([own.env, own.task, loss])) not in found:
                scored = _scored(score_beside(member.run, controller, trust, own.env), settings)
                stand_in = replace(member, seed=0, metrics=[], scores=[scored], frontiers=[])
                found[problem] = Group(loss, [stand_in], label=printable(controller.name), is_controller=True)
    for group, differences in zip(found.values(), differing([each.settings for each in found.values()]), strict=True):
        group.label = f"{group.label} {describe(differences)}".strip()
    return list(found.values())


def differing(settings: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each of `settings` without the entries that all of them share."""
    return [
        {key: value for key, value in own.items() if any(key not in each or each[key] != value for each in settings)}
        for own in settings
    ]


def varied_keys(groups: Sequence[Group]) -> list[str]:
    """The keys with several values, the most telling first. An option that only one loss has, say, is not one."""
    values: dict[str, set[str]] = {}
    for group in groups:
        for key, value in group.differences.items():
            values.setdefault(key, set()).add(as_text(value))
    return sorted((key for key in values if len(values[key]) > 1), key=_rank)


def describe(settings: dict[str, Any]) -> str:
    """As overrides, such as `loss.name=cvar network.hidden=[64,64]`."""
    return printable(" ".join(f"{key}={as_text(value)}" for key, value in settings.items()))


def as_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return json.dumps(int(value) if whole else value, separators=(",", ":"), ensure_ascii=False)


def printable(text: object) -> str:
    """`text` with escapes in place of control characters, and of bytes in a file's name that are not text."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in str(text))


def _runs_below(folder: Path, seen: set[Path]) -> Iterator[Run]:
    if folder.resolve() in seen or not os.access(folder, os.R_OK | os.X_OK):  # links may lead in a circle
        return
    seen.add(folder.resolve())
    run = Run(folder)
    if run.exists() or (run.recipe_file.is_file() and run.metrics_file.is_file()):  # a damaged one is reported
        yield run
        return
    for child in sorted(folder.glob("[!.]*/"), key=_natural):
        yield from _runs_below(child, seen)


def _natural(path: Path) -> list[Any]:
    """Puts budget=5 before budget=10."""
    return [float(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+(?:\.\d+)?)", path.name))]


def _read(run: Run) -> Member:
    if not Run.open(run.path).finished():
        raise InputError(f"it has not finished. Run its sweep again, or: {run.resume_command()}")
    settings = hidden_settings(run.settings())
    metrics = run.metrics()
    flat = flatten(settings)
    if not (isinstance(flat.get("seed"), int) and all(isinstance(key, str) for key in flat) and "env.id" in flat):
        raise InputError(f"{run.recipe_file} does not hold the whole recipe. Restore it from a copy.")
    if not all("frames" in row and np.isfinite(list(row.values())).all() for row in metrics):
        raise InputError(f"{run.metrics_file} is damaged: a row has no frames, or a value that is not finite.")
    try:
        scores = [_scored(score, settings) for score in current_scores(run)]
        return Member(run, flat["seed"], flat, metrics, scores, run.frontiers())
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
        raise InputError(f"{run.scores_file} does not hold every episode. Remove it, and run `rsq eval`.") from None


def _scored(score: Score, settings: dict[str, Any]) -> Scored:
    names = columns(score.keys)
    table = np.array([score.per_episode[name] for name in names], float)
    episodes = dict(zip(names, table, strict=True))
    if table.ndim != 2 or not table.size or not np.isfinite(table).all() or episodes["frames"].min() < 1:
        raise ValueError("its episodes are not all there")
    env = like(settings["env"] | {"kwargs": {}}, score.env)  # asking which of those it takes would import it
    options = env.model_dump(mode="json", exclude={"id", "worst_cost", "independent", *env.of_the_agent})
    if "kwargs" in options and env.id.rpartition(":")[2] == settings["env"]["id"].rpartition(":")[2]:
        options["kwargs"] = settings["env"].get("kwargs", {})
    task = flatten(options) | flatten(score.conditions or {})
    return Scored(score.env, {key: value for key, value in task.items() if value != {}}, episodes, score)


def _label(groups: list[Group]) -> None:
    """Label by every key with several values; or, if those are many, by just enough to tell the groups apart."""

    def labels(keys: list[str]) -> list[str]:
        return [describe({key: group.settings[key] for key in keys if key in group.settings}) for group in groups]

    varied = varied_keys(groups)
    chosen = list(varied) if len(varied) <= SHORT_LABEL else []
    for key in (*varied, *(key for group in groups for key in group.differences)):
        if len(set(labels([*chosen, key]))) > max(1, len(set(labels(chosen)))):
            chosen.append(key)
    for group, label, fallback in zip(groups, labels(chosen), labels(["loss.name"]), strict=True):
        group.label = label or fallback


def _rank(key: str) -> int:
    """The choice of parts says most, and then the options of the loss."""
    return PARTS.index(key) if key in PARTS else len(PARTS) + (not key.startswith("loss."))
