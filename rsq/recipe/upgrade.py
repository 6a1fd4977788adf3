"""The recipe.yaml of a run that an earlier release wrote, in today's keys."""

from typing import Any

from rsq.envs import environments

# The values of later options at which a fit is what it was.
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
BEFORE_FORMAT_5: dict[str, dict[str, Any]] = {
    "env": {"independent": False, "cost_feedback": False},
    "train": {"centre": False, "baseline": None, "cloning": 0.0},
}


def upgrade_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """A run's recipe.yaml. One that is not whole is left for its reader to refuse."""
    if all(isinstance(settings.get(name), dict) for name in ("loss", *BEFORE_FORMAT_3)):
        if "double" not in settings["train"]:
            settings |= {name: values | settings[name] for name, values in BEFORE_FORMAT_3.items()}
            settings["loss"] = upgrade_loss(settings["loss"])
        for name, values in BEFORE_FORMAT_4.items():
            settings[name] = values | settings[name]
        for name, values in BEFORE_FORMAT_5.items():
            settings[name] = values | settings[name]
        settings["train"] = WITHIN_FORMAT_4 | settings["train"]
        if {"hidden", "layer_norm"} <= settings["network"].keys():  # so it derives from the bundled one
            settings["network"] = {"activation": "relu"} | settings["network"]
        if {"blend", "temperature"} <= settings["loss"].keys():
            settings["loss"] = {"positive": False} | settings["loss"]
        if settings["loss"].get("name") == "cvar":
            settings["loss"] = {"excess": "critic"} | settings["loss"]
        options = environments.resolve(str(settings["env"].get("id")))[1].model_fields
        if "signed" in options:
            settings["env"] = {"signed": False, "ordered": False, "reset_options": {}} | settings["env"]
        if (shaping := settings["train"].pop("shaping", None)) is not None and "shaping" in options:
            settings["env"]["shaping"] = shaping
    return settings


def upgrade_loss(options: dict[str, Any]) -> dict[str, Any]:
    """A part of the user's own is not imported, so its other options show what it derives from."""
    quantile = "kappa" in options
    penalised = {"kappa", "budget", "temperature"} <= options.keys()
    return ({"anchor": 0.0} if quantile else {}) | ({"blend": 1.0} if penalised else {}) | options
