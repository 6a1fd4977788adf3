"""A comparison as a W&B run of its own."""

import io
import os
import secrets
from pathlib import Path
from typing import Any

from PIL import Image

from rsq.errors import say
from rsq.recipe.model import Wandb
from rsq.registry import validate
from rsq.runs.tracking import Tracker
from rsq.study.compare import Comparison
from rsq.study.figures import plots
from rsq.study.groups import printable
from rsq.study.tables import flat_records


def publish(comparison: Comparison) -> None:
    """Log the table and the figures, to the project and group that the runs share. Files go in WANDB_DIR or here."""
    settings = [member.settings for group in comparison.groups for member in group.members]
    shared: dict[str, Any] = {}
    for key in ("project", "entity", "group"):
        first, *others = (each.get(f"wandb.{key}") for each in settings)
        if isinstance(first, str) and all(each == first for each in others):
            shared[key] = first
    if all(each.get("wandb.mode") == "offline" for each in settings):  # what was kept from the network stays so
        shared["mode"] = "offline"
    tracker = Tracker(validate(Wandb, shared), secrets.token_hex(6))
    if tracker.mode == "disabled":
        say("Nothing was logged to W&B, because it is disabled.")
        return

    import wandb

    table = flat_records(comparison)
    logged: dict[str, Any] = {"table": wandb.Table(list(table[0]), [list(cells.values()) for cells in table])}
    for name, plot in plots(comparison).items():
        logged[name] = wandb.Image(Image.open(io.BytesIO(plot.image("png"))), caption=f"{plot.title}. {plot.caption}")
    config = {"runs": [printable(run.path) for run in comparison.runs], "notes": comparison.notes}
    tracker.start(Path(os.environ.get("WANDB_DIR") or "."), config, name="compare", tags=["compare"])
    tracker.log(logged)
    tracker.finish({})
