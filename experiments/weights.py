"""Part 2: whether β reaches the weights, in the published form of the loss and in ours."""

from pathlib import Path
from statistics import fmean

from page import table
from short_runs import short_run
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from rsq.policy import load_agent
from rsq.runs.folder import Run

PUBLISHED_FRAMES, OUR_FRAMES = 20_000, 1_000_000  # about 2,000 updates each
FORMS = {
    "Published": ("paper/", PUBLISHED_FRAMES, "env.id=arena"),
    "Ours": ("", OUR_FRAMES, "loss.budget=null"),  # a budget would let β act through the steering too
}


def run(out: Path, figures: Path) -> str:
    rows = []
    for form, (prefix, frames, override) in FORMS.items():
        high, again, low = (
            short_run(out / "weights" / f"{form.lower()}-{folder}", prefix + recipe, frames, override)
            for folder, recipe in (("rho095", "rho095"), ("again", "rho095"), ("rho090", "rho090"))
        )
        penalties = (fmean(row["loss/risk"] for row in each.metrics()) for each in (low, high))
        updates = f"{high.metrics()[-1]['updates']:,.0f}"
        rows.append([form, updates, *(f"{each:.3g}" for each in penalties), _gap(low, high), _gap(again, high)])
    header = ["Form", "Updates", "Risk loss, β = 0.9", "Risk loss, β = 0.95", "Weights, 0.9 against 0.95"]
    return table([*header, "Weights, 0.95 twice"], rows)


def _gap(first: Run, second: Run) -> str:
    largest = float((_weights(first) - _weights(second)).abs().max())
    return f"differ by up to {largest:.2g}" if largest else "identical"


def _weights(run: Run) -> Tensor:
    return parameters_to_vector(load_agent(run).network.parameters()).detach()
