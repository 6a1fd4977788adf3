"""The one place where what earlier releases wrote is translated. Files are read as they are, and upgraded in memory."""

from typing import Any

from rsq.envs import environments

FORMAT = 2
MOVED_KEYS = {("train", "shaping"): "env"}
"""Recipe keys that now belong to another section's part, and are ignored by a part that lacks them."""


def upgrade_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """A run's recipe.yaml. One that is not whole is left for its reader to refuse."""
    if all(isinstance(settings.get(name), dict) for name in ("env", "network", "train")):
        settings["network"].setdefault("name", "mlp")
        shaping = settings["train"].pop("shaping", None)
        if shaping is not None and "shaping" in environments.resolve(str(settings["env"].get("id")))[1].model_fields:
            settings["env"]["shaping"] = shaping
    return settings


def upgrade_policy(data: dict[str, Any]) -> dict[str, Any]:
    if "format" in data:
        return data
    return data | {"network": {"name": "mlp", **data["network"]}, "state": _agent(data["state"])}


def upgrade_checkpoint(state: dict[str, Any]) -> dict[str, Any]:
    if "format" in state:
        return state
    learner, experience, steering = state["learner"], state["experience"], state.get("steering", {})
    for each in steering.get("candidates", ()):
        each |= {"state": _agent(each["state"]), "counts": {"goals": each.pop("goals")}}
    return {
        "agent": _agent(state["agent"]),
        "learner": {**learner["networks"], "_extra_state": learner["updates"]},
        "optimiser": learner["adam"],
        "experience": experience,
        "replay": experience.get("replay"),
        "calibration": {"violations": experience["violations"]},
        "steering": steering,
        "metrics": {"rows": state["rows"]},
    }


def _agent(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 ignored a reading by giving it weights of zero, so it has none to blank."""
    return {**state, "inputs._extra_state": state["weight"].new_zeros(0).long()}
