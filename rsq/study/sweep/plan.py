"""From recipes and comma-separated overrides to the runs of a sweep, each with its folder. Writes nothing."""

import contextlib
import hashlib
import itertools
import os
import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rsq.envs.secrecy import hidden_override, hidden_settings
from rsq.errors import InputError, say
from rsq.recipe import Recipe, dump_recipe, flatten, load_recipe
from rsq.recipe.alternatives import alternatives, key_of
from rsq.recipe.build import UnknownOption
from rsq.recipe.files import SHIPPED, find
from rsq.recipe.load import override_place
from rsq.recipe.presets import given_keys, settled
from rsq.runs.folder import INCIDENTAL, Run, continued

LONGEST_NAME = 120

Settings = dict[str, Any]


class Job(NamedTuple):
    recipe: Recipe
    run: Run


class Variant(NamedTuple):
    """A recipe with one value of each override that applies to it."""

    stem: str
    overrides: list[str]
    recipe: Recipe


def plan(recipes: Sequence[str | Path], overrides: Sequence[str], out: Path) -> list[Job]:
    """Every distinct run. One that `out` already holds keeps its folder, whatever that is called."""
    if out.is_file() or Run(out).exists():
        raise InputError(f"{out} is a file or a single run. Give --out a folder to hold the runs of the sweep.")
    axes = {key_of(each): alternatives(each) for each in overrides}
    swept = [key for key, values in axes.items() if len(values) > 1]
    variants = _variants(recipes, list(axes.values()))
    held = _held(out)
    settings = [flatten(variant.recipe.model_dump(mode="json")) for variant in variants]
    telling = [key for key in axes if key in swept or _varies(key, [*settings, *held.values()])]

    unclaimed = {name: _decisive(each, swept) for name, each in held.items()}
    defaults = {name: Run(out / name).defaults() for name in held}
    found = [_claim(unclaimed, variant.recipe, defaults, swept) for variant in variants]
    names = [old or _name(variant, telling) for old, variant in zip(found, variants, strict=True)]
    uses = Counter(name.lower() for name in names)  # some file systems ignore case
    group = next((each["wandb.group"] for each in held.values() if each.get("wandb.group")), out.resolve().name)
    group = os.environ.get("WANDB_RUN_GROUP") or group

    jobs = []
    for (_, _, recipe), old, name in zip(variants, found, names, strict=True):
        if not old and (uses[name.lower()] > 1 or len(name) > LONGEST_NAME):
            name = f"{name[:LONGEST_NAME]}_{hashlib.sha256(dump_recipe(recipe).encode()).hexdigest()[:8]}"
        prefix = recipe.wandb.name or os.environ.get("WANDB_NAME", "")
        shown = {"group": recipe.wandb.group or group, "name": f"{prefix} {name}".lstrip()}
        run = Run(out / name)
        job = Job(recipe.model_copy(update={"wandb": recipe.wandb.model_copy(update=shown)}), run)
        job.run.check_trainable(job.recipe, resume=True)
        jobs.append(job)
    return jobs


def _variants(recipes: Sequence[str | Path], axes: list[list[str]]) -> list[Variant]:
    if not recipes:
        raise InputError("Name at least one recipe, as in: rsq sweep qr rho095 seed=0,1,2 --out runs/first")
    variants: list[Variant] = []
    used: set[str] = set()
    skipped: dict[str, InputError] = {}
    for source, choice in itertools.product(recipes, itertools.product(*axes)):
        variant = _variant(source, list(choice), skipped)
        used.update(variant.overrides)
        if all(variant.recipe != each.recipe for each in variants):
            variants.append(variant)
    for override, error in skipped.items():
        if override not in used:
            raise error
    for key in dict.fromkeys(map(key_of, skipped)):
        say(f"{key} is left out of the runs that have no such option.")
    return variants


def _variant(source: str | Path, overrides: list[str], skipped: dict[str, InputError]) -> Variant:
    """Overrides that this recipe's loss, estimator or environment does not have go into `skipped`."""
    path = find(str(source))
    stem = path.relative_to(SHIPPED).with_suffix("").as_posix() if path.is_relative_to(SHIPPED) else path.stem
    while True:
        try:
            return Variant(stem, overrides, load_recipe(source, overrides))
        except UnknownOption as error:
            blamed = {override_place(each): each for each in overrides}.get(error.where)
            if blamed is None:
                raise
            skipped[blamed] = error
            overrides.remove(blamed)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None


def _held(out: Path) -> dict[str, Settings]:
    """The settings of the runs in `out`, by name."""
    held = {}
    for file in sorted(out.glob("*/recipe.yaml")):
        with contextlib.suppress(InputError):  # it is refused later, if this sweep needs it
            held[file.parent.name] = flatten(hidden_settings(Run.open(file.parent).settings()))
    return held


def _decisive(settings: Settings, swept: Collection[str]) -> Settings:
    return {key: value for key, value in settings.items() if key in swept or not key.startswith(INCIDENTAL)}


def _claim(
    unclaimed: dict[str, Settings], recipe: Recipe, defaults: dict[str, Settings], swept: Collection[str]
) -> str | None:
    """The name of the run that is `recipe`'s, given the `defaults` that each run began with."""
    values = settled(recipe)
    given = given_keys(recipe)
    for name, saved in unclaimed.items():
        own = _decisive(continued(values, given, defaults[name]), swept)
        # Any other key that was neither saved nor given is an option of a later release.
        if saved == {key: value for key, value in own.items() if key in saved or key in given}:
            del unclaimed[name]
            return name
    return None


def _varies(key: str, settings: list[Settings]) -> bool:
    values = [each[key] for each in settings if key in each]
    return not key.startswith(INCIDENTAL) and any(value != values[0] for value in values)


def _name(variant: Variant, telling: Collection[str]) -> str:
    """Such as rho095_loss.beta=0.9_seed=1, in characters that are safe in any file system and shell."""
    changes = [
        hidden_override(each) for each in variant.overrides if key_of(each) in telling and key_of(each) != "seed"
    ]
    words = ["=".join(map(_safe, each.split("=", 1))) for each in changes]
    return "_".join([_safe(variant.stem).lstrip("-.") or "run", *words, f"seed={variant.recipe.seed}"])


def _safe(text: str) -> str:
    return "-".join(re.findall(r"[\w.+-]+", text, re.ASCII))
