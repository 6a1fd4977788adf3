"""Score a policy at several values of the environment's arguments, to see where its budget stops holding."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

from rsq.envs.secrecy import hidden_override
from rsq.errors import InputError, WorstCostPassed, say
from rsq.evaluation import evaluate
from rsq.recipe.alternatives import alternatives
from rsq.recipe.load import conditions_of

PREFIX = "env.kwargs."


def stress(run: Any, settings: Sequence[str], **options: Any) -> dict[str, dict[str, Any]]:
    """What `evaluate` gives for every combination of `settings`, each of which is as NAME=A,B, by that combination."""
    choices = []
    for setting in settings:
        name, _, values = setting.partition("=")
        if not (name and values):
            raise InputError("--set: write it as NAME=A,B, such as cooling=1,0.95,0.9.")
        choices.append(alternatives(setting if name.startswith("env.") else PREFIX + setting))
    changes = {words: conditions_of(words) for words in itertools.product(*choices)}
    scores = {}
    for words, change in changes.items():
        label = " ".join(hidden_override(each).removeprefix(PREFIX) for each in words)
        say(f"With {label}:")
        changed: dict[str, Any] = options | {name: {**options.get(name, {}), **each} for name, each in change.items()}
        try:
            scores[label] = evaluate(run, **changed)
        except WorstCostPassed:
            say("An episode here costs more than the stated worst cost, so this row is judged without one.")
            changed["worst_cost"] = math.inf
            scores[label] = evaluate(run, **changed)
    return scores
