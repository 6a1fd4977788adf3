"""The one place where what earlier releases wrote is translated. Files are read as they are, and upgraded in memory."""

import math
from typing import Any

from rsq.envs import environments
from rsq.secrecy import hidden
from rsq.verdict import KEPT, NOT_CONFIRMED, Score, judgements, revised

FORMAT = 5
OLD_RULE = "This verdict was made by the old rule, before rsq 0.8. `rsq eval --settle` judges the run by today's."
MOVED_KEYS = {("train", "shaping"): "env"}
"""Recipe keys that now belong to another section's part, and are ignored by a part that lacks them."""
BEFORE_FORMAT_3: dict[str, dict[str, Any]] = {
    "env": {"ramps": False, "history": 0},
    "network": {"name": "mlp", "weighted": False},
    "train": {"double": False},
}
BEFORE_FORMAT_4: dict[str, dict[str, Any]] = {
    "env": {"worst_cost": None},
    "network": {"critics": 1},
    "train": {"lanes": 1, "noise": 0.2, "focus": 0.0},
}
WITHIN_FORMAT_4 = {  # in `train`
    "optimiser": "adam",
    "multistep_until": 1.0,
    "pessimism_from": 0.0,
    "bold_focus": True,
    "weight_decay": 0.0,
}
"""The values of later options at which a fit is what it was. A loss gets its own from `_loss`."""
CHANGED_DEFAULTS = [
    *(f"{section}.{key}" for section, keys in BEFORE_FORMAT_3.items() for key in keys),
    *("env.count", "env.shaping", "loss.anchor", "loss.blend", "loss.penalty", "network.hidden", "network.quantiles"),
    *(f"train.{key}" for key in ("frames_per_update", "batch", "multistep", "learning_rate", "target_every")),
    *(f"train.{key}" for key in ("gamma", "buffer", "explore", "persistent", "validation", "ramp")),
    *("env.grid", "train.focus", "train.lanes", "loss.kappa", "network.critics"),
    *(f"train.{key}" for key in WITHIN_FORMAT_4),
]
"""Keys for which a run that an earlier release began keeps its own values, unless the recipe gives others."""


def upgrade_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """A run's recipe.yaml. One that is not whole is left for its reader to refuse."""
    if all(isinstance(settings.get(name), dict) for name in ("loss", *BEFORE_FORMAT_3)):
        if "double" not in settings["train"]:
            settings |= {name: values | settings[name] for name, values in BEFORE_FORMAT_3.items()}
            settings["loss"] = _loss(settings["loss"])
        for name, values in BEFORE_FORMAT_4.items():
            settings[name] = values | settings[name]
        settings["env"] = {"independent": False} | settings["env"]
        settings["train"] = WITHIN_FORMAT_4 | settings["train"]
        shaping = settings["train"].pop("shaping", None)
        if shaping is not None and "shaping" in environments.resolve(str(settings["env"].get("id")))[1].model_fields:
            settings["env"]["shaping"] = shaping
    return settings


def is_by_the_old_rule(score: Score) -> bool:
    """Whether a release before format 5 judged it."""
    return bool(judgements(score)) and "up_to" not in score["budget"]


def upgrade_score(score: Score) -> Score:
    """An evaluation, or a point of a frontier. The old rule guessed a worst cost, so it has proved nothing."""
    score = score | {"conditions": hidden(score["conditions"])} if "conditions" in score else score
    if not is_by_the_old_rule(score):
        return score
    words = {key: NOT_CONFIRMED if own["verdict"] == KEPT else own["verdict"] for key, own in judgements(score).items()}
    played = {"played": score["budget"]["played"]} if "played" in score["budget"] else {}
    return revised(score | played, words, OLD_RULE)


def upgrade_policy(data: dict[str, Any]) -> dict[str, Any]:
    import numpy as np

    from rsq.envs.actions import Actions

    if data.get("format", 1) < 3:
        parts = {"network": BEFORE_FORMAT_3["network"] | data["network"], "loss": _loss(data["loss"])}
        data = data | BEFORE_FORMAT_3["env"] | parts | {"state": _bounded(data["state"])}
    if data.get("format", 1) < 4:
        actions = Actions.listing(np.array(data["spaces"]["actions"], data["spaces"]["dtype"]))
        data = data | {"spaces": data["spaces"] | {"actions": actions.to_data()}, "state": _one_limit(data["state"])}
    return data


def upgrade_checkpoint(state: dict[str, Any]) -> dict[str, Any]:
    state = {"witness": {"totals": {}, "starts": [], "longest": 0}} | state
    if state.get("format", 1) >= 4:
        return state
    state = state if state.get("format", 1) == 3 else _with_a_dial(state)
    if held := (state.get("replay") or {}).get("held"):
        held |= {name: held[name][:, None] for name in ("weight", "violation_cost")}
    return state | {"agent": _one_limit(state["agent"])}


def _with_a_dial(state: dict[str, Any]) -> dict[str, Any]:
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
    learner, experience, steering = state["learner"], state["experience"], state.get("steering", {})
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


def _loss(options: dict[str, Any]) -> dict[str, Any]:
    """A part of the user's own is not imported, so its other options show what it derives from."""
    quantile, penalised = "kappa" in options, {"kappa", "budget", "temperature"} <= options.keys()
    return ({"anchor": 0.0} if quantile else {}) | ({"blend": 1.0} if penalised else {}) | options


def _one_limit(state: dict[str, Any]) -> dict[str, Any]:
    """Before format 4 there was one constraint, and masks were ignored."""
    return state | {"weight": state["weight"][None], "masked": state["weight"].new_zeros(()).bool()}


def _bounded(state: dict[str, Any]) -> dict[str, Any]:
    """No bounds were kept. Format 1 ignored a reading by giving it weights of zero, so it has none to blank."""
    bounds = state["units"].new_tensor([[-math.inf, math.inf]] * 2)
    return {"inputs._extra_state": state["weight"].new_zeros(0).long(), "bounds": bounds, **state}
