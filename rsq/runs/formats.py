"""The scores, policies and checkpoints of earlier run formats. Files are read as they are, and upgraded in memory."""

import math
from dataclasses import replace
from typing import Any, TypeVar

from rsq.envs.secrecy import hidden
from rsq.recipe.upgrade import BEFORE_FORMAT_3, upgrade_loss
from rsq.verdict import KEPT, NOT_CONFIRMED
from rsq.verdict.score import Score

Scores = TypeVar("Scores", bound=Score)

FORMAT = 5
OLD_RULE = "This verdict was made by the old rule, before rsq 0.8. `rsq eval --settle` judges the run by today's."


def is_by_the_old_rule(score: Score) -> bool:
    """Whether a release before format 5 judged it."""
    return any(each.up_to is None for each in score.judgements.values())


def read_score(kind: type[Scores], data: dict[str, Any]) -> Scores:
    """An evaluation, or a point of a frontier. The old rule guessed a worst cost, so it has proved nothing."""
    score = kind.from_data(data)
    score = replace(score, conditions=hidden(score.conditions))
    if not is_by_the_old_rule(score):
        return score
    words = {key: NOT_CONFIRMED if own.verdict == KEPT else own.verdict for key, own in score.judgements.items()}
    return replace(score, played=data["budget"].get("played", score.played)).with_verdicts(words, OLD_RULE)


def retired_rules(version: str, has_actor: bool, steers_one_weight: bool) -> list[str]:
    """How a run that the release `version` began goes on otherwise than it would have."""
    if [int(part) for part in version.split(".")[:2]] >= [0, 8]:
        return []
    changes = []
    if has_actor:
        changes.append("episodes are no longer cut short during the warm-up, and all of them explore with noise")
    if steers_one_weight:
        changes.append("its one risk weight moves by the same dual ascent as a network's that learns every weight")
    return changes


def upgrade_policy(data: dict[str, Any]) -> dict[str, Any]:
    import numpy as np

    from rsq.envs.actions import Actions

    if data.get("format", 1) < 3:
        parts = {"network": BEFORE_FORMAT_3["network"] | data["network"], "loss": upgrade_loss(data["loss"])}
        data = data | BEFORE_FORMAT_3["env"] | parts | {"state": _bounded(data["state"])}
    if data.get("format", 1) < 4:
        actions = Actions.listing(np.array(data["spaces"]["actions"], data["spaces"]["dtype"]))
        data = data | {"spaces": data["spaces"] | {"actions": actions.to_data()}, "state": _one_limit(data["state"])}
    return data


def upgrade_checkpoint(state: dict[str, Any]) -> dict[str, Any]:
    state = {"witness": {"totals": {}, "starts": [], "longest": 0}} | state
    if "axes" in (held := (state.get("replay") or {}).get("held", {})):
        held["continuous"] = held.pop("axes")
    if state.get("format", 1) >= 4:
        return state
    state = state if state.get("format", 1) == 3 else _with_every_weight(state)
    if held := (state.get("replay") or {}).get("held"):
        held |= {name: held[name][:, None] for name in ("weight", "violation_cost")}
    return state | {"agent": _one_limit(state["agent"])}


def _with_every_weight(state: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint of format 1 or 2, in format 3."""
    state = state if "format" in state else _in_parts(state)
    state["steering"]["checks"] = [
        {"frames": each["frames"], "return": each["reward"], **each["counts"], "risk": each["risk"]}
        for each in state["steering"].get("candidates", ())
    ]
    if held := (state.get("replay") or {}).get("held"):
        held["weight"] = held["stage_cost"].new_zeros(len(held["action"])).float()  # it learns only the present one
    env = state["experience"]["env"]
    env["episodes"] = env["history"] = state["experience"]["held"] = 0
    return state | {"agent": _bounded(state["agent"])}


def _in_parts(state: dict[str, Any]) -> dict[str, Any]:
    """A checkpoint of format 1, in format 2."""
    learner = state["learner"]
    experience = state["experience"]
    steering = state.get("steering", {})
    for each in steering.get("candidates", ()):
        each["counts"] = {"goals": each["goals"]}
    return {
        "witness": state["witness"],
        "agent": state["agent"],
        "learner": {**learner["networks"], "_extra_state": learner["updates"]},
        "optimiser": learner["adam"],
        "experience": experience,
        "replay": experience.get("replay"),
        "calibration": {"violations": experience["violations"]},
        "steering": steering,
        "metrics": {"rows": state["rows"]},
    }


def _one_limit(state: dict[str, Any]) -> dict[str, Any]:
    """Before format 4 there was one constraint, and masks were ignored."""
    return state | {"weight": state["weight"][None], "masked": state["weight"].new_zeros(()).bool()}


def _bounded(state: dict[str, Any]) -> dict[str, Any]:
    """No bounds were kept. Format 1 ignored a reading by giving it weights of zero, so it has none to blank."""
    bounds = state["units"].new_tensor([[-math.inf, math.inf]] * 2)
    return {"inputs._extra_state": state["weight"].new_zeros(0).long(), "bounds": bounds, **state}
