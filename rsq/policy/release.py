"""What is known of a policy as it leaves its run, and the refusal of one that is known to be unsafe."""

from typing import Any

from rsq.console.digits import number
from rsq.envs.secrecy import hidden_settings
from rsq.errors import InputError, say
from rsq.losses import Loss
from rsq.losses.measure import measure_of
from rsq.losses.penalised import budget_of
from rsq.policy.agent import Agent
from rsq.runs.evidence import Evidence
from rsq.runs.evidence.digest import digest_of, shipped_digest
from rsq.runs.evidence.scores import task_of
from rsq.runs.folder import Run
from rsq.verdict import BROKEN, NOT_CONFIRMED, PROVED, by_key, spell, within
from rsq.verdict.judge import Judge
from rsq.verdict.score import Score

UNSAFE = "To use it all the same, pass --unsafe (unsafe=True in Python)."
FIGURES = ("risk", "interval", "episodes", "over_budget", "worst_cost")


def judge_of(loss: Loss) -> Judge | None:
    return None if (budget := budget_of(loss)) is None else Judge(budget, measure_of(loss))


def released(run: Run, agent: Agent, unsafe: bool) -> dict[str, Any]:
    """The verdict that goes with `agent`, as plain data. Unless it may be `unsafe`, a broken budget is refused."""
    if not (unsafe or run.finished()):
        raise InputError(
            f"{run.path} is unfinished, so nothing has checked its policy. {UNSAFE} "
            f"To finish it: {run.resume_command()}"
        )
    evidence = Evidence(run)
    digest = digest_of(agent.state_dict())
    judge = judge_of(agent.loss)
    word, score = evidence.standing(digest, judge.budget, judge) if judge else (NOT_CONFIRMED, None)
    if judge and not unsafe:
        if word == BROKEN:
            raise InputError(f"{run.path} is broken: {_how(score, judge)}. {UNSAFE}")
        if word not in PROVED:
            _check_the_shipped_point(evidence, judge)
    for other in evidence.about(digest):
        if other.verdict == BROKEN and task_of(other) not in evidence.own:
            conditions = ", under other conditions" if other.conditions else ""
            say(f"Warning: on {other.env}{conditions}, this policy has broken a budget.")
    settings = hidden_settings(run.settings())
    judged = score.budget.to_data() if score else {}
    return {
        "verdict": word,
        "budget": judge.budget if judge else None,
        "loss": {key: value for key, value in settings["loss"].items() if key in ("name", "beta", "above")},
        **{name: judged.get(name) for name in FIGURES},
        "conditions": settings["env"] | {"id": score.env if score else settings["env"]["id"]},
        "provided": judged.get("provided", []),
        "remarks": [score.revised] if score and score.revised else [],
        "finished": run.finished(),
        "weight": agent.weight.tolist(),
        "digest": digest,
        "threshold": agent.feedback.threshold.tolist() if agent.feedback else None,
        "baseline": {"name": agent.baseline.name, "unchanged": agent.defers} if agent.baseline else None,
    }


def _check_the_shipped_point(evidence: Evidence, judge: Judge) -> None:
    """A run's frontier is not to be trusted at a budget that its own policy was found to break."""
    own = evidence.budget
    if own is None or own == judge.budget:
        return
    shipped = shipped_digest(evidence.run)
    word, score = evidence.standing(shipped, own, judge)
    risks = score.risks if score else {}
    for key, costs in evidence.earlier(evidence.own[0], shipped, own).items():
        risks[key] = max(risks.get(key, 0), judge.measure.of(costs))
    if word == BROKEN and not all(within(risk, by_key(judge.budget)[key]) for key, risk in risks.items()):
        raise InputError(
            f"{evidence.run.path} is broken at its own budget, with a risk of {spell(risks)}, and nothing has checked "
            f"this other point. Check it with `rsq eval --settle` and the same --budget. {UNSAFE}"
        )


def _how(score: Score | None, judge: Judge) -> str:
    budget = spell(judge.budget, "{:g}".format)
    if not score:
        return f"the episodes that its policy has played break the budget of {budget}"
    risk = number(score.budget.risk)
    return f"on {score.env}, episodes of its policy broke the budget of {budget}, with a risk of {risk}"
