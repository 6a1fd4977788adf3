"""Part 4: where the paper's operator contracts, and how it converges."""

import math
from pathlib import Path

import torch
from bellman import Operator, distance, distributional, iterate, random_cases, risk_sensitive, stretch
from page import COLOURS, panels, save, table

GAMMA, BETA, LIPSCHITZ = 0.99, 0.95, 0.9
CASES, ITERATED_CASES = 1000, 100
SETTLED, STEPS = 1e-6, 200  # (γL)^200 is 1e-10
DIMINISHING_STEPS, K = 1000, (0.5, 2)

OPERATORS = {
    (f"The paper's, mean, L = {LIPSCHITZ}", "fixed"): risk_sensitive(0, LIPSCHITZ),
    (f"The paper's, CVaR, L = {1 - BETA:.2f}", "fixed"): risk_sensitive(BETA, 1 - BETA),
    (f"The paper's, CVaR, L = {LIPSCHITZ}", "fixed"): risk_sensitive(BETA, LIPSCHITZ),
    (f"The paper's, CVaR, L = {LIPSCHITZ}", "greedy"): risk_sensitive(BETA, LIPSCHITZ, greedy=True),
    ("Distributional", "fixed"): distributional(),
    ("Distributional", "greedy"): distributional(greedy=True),
}


def run(out: Path, figures: Path) -> str:
    _plot(figures / "bellman.png")
    return f"{_contraction()}\n\n{_fixed_points()}"


def _contraction() -> str:
    cases, rows = list(random_cases(CASES, GAMMA)), []
    for labels, operator in OPERATORS.items():
        w1, w_inf = ([stretch(operator, *case, order) for case in cases] for order in (1, math.inf))
        above = sum(factor > GAMMA + 1e-9 for factor in w1)
        rows.append([*labels, f"{max(w1):.3g}", f"{above} of {CASES:,}", f"{max(w_inf):.3g}"])
    return table(["Operator", "Policy", "Largest factor in W₁", "Cases above γ", "Largest factor in W∞"], rows)


def _fixed_points() -> str:
    endings, rows = ["One fixed point", "Two fixed points", "Does not settle"], []
    for policy in ("fixed", "greedy"):
        seen = _endings(risk_sensitive(BETA, LIPSCHITZ, greedy=policy == "greedy"))
        rows.append([policy, *(seen.count(ending) for ending in range(len(endings)))])
    return table(["Policy", *endings], rows)


def _endings(operator: Operator) -> list[int]:
    """For each MDP, from two starts: 0 if they meet, 1 if they settle apart, 2 if either keeps moving."""
    endings = []
    for mdp, start, _ in random_cases(ITERATED_CASES, GAMMA):
        ends = [list(iterate(operator, mdp, each, STEPS))[-1] for each in (start, 5 - start)]
        moving = any(distance(end, operator(mdp, end)) > SETTLED for end in ends)
        endings.append(2 if moving else int(distance(ends[0], ends[1]) > SETTLED))
    return endings


def _plot(path: Path) -> None:
    operator = risk_sensitive(BETA, LIPSCHITZ)
    ((mdp, noise, _),) = random_cases(1, GAMMA)
    *_, fixed_point = iterate(operator, mdp, noise, 2 * STEPS)
    starts = [noise, *(torch.full_like(noise, level) for level in (0.2, 1.2, 3.2, 4.2))]
    figure, (values, full, diminishing) = panels(1, 3, 10, 3.1)
    for start, colour in zip(starts, COLOURS, strict=True):
        tables = [start, *iterate(operator, mdp, start, 100)]
        values.plot([float(each[0, 0].mean()) for each in tables[:31]], color=colour, linewidth=1.2)
        full.semilogy([distance(each, fixed_point) for each in tables], color=colour, linewidth=1.2)
        for k, style in zip(K, ("-", "--"), strict=True):
            errors = [distance(each, fixed_point) for each in iterate(operator, mdp, start, DIMINISHING_STEPS, k)]
            label = f"k = {k}" if start is starts[0] else None
            diminishing.loglog(range(1, len(errors) + 1), errors, style, color=colour, linewidth=1.2, label=label)
    values.set(title="Five starts", xlabel="step", ylabel="mean of Z at one state and action")
    full.set(title="Full steps", xlabel="step", ylabel="W₁ to the fixed point")
    diminishing.set(title="Steps of k/(t+1)", xlabel="step", ylabel="W₁ to the fixed point")
    diminishing.legend(frameon=False)
    save(figure, path)
