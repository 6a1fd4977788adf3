"""What a fit says of itself at the end: in words, in run.json, and to the loggers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from rsq.console.digits import number
from rsq.envs import Environment, Gym
from rsq.errors import say
from rsq.losses import Loss, Penalised
from rsq.runs.evidence.scores import summary as recorded
from rsq.runs.frontier import Frontier, is_within
from rsq.training.contest import Contest
from rsq.training.schedule import Schedule
from rsq.verdict import BROKEN, KEPT, NOT_CONFIRMED, PROVED, SOLE, by_key, keyed, spell
from rsq.verdict.score import Judgement, Score

AT_ONCE, FAR_LONGER, LEAST_LONG = 5, 5, 10  # decisions; times as many; and decisions
NEXT = {
    NOT_CONFIRMED: "`rsq eval --settle` plays on until it is known.",
    BROKEN: "`rsq frontier` shows safer points, if any.",
}
JUDGED: dict[str, Callable[[Judgement], Any]] = {
    "risk": lambda judged: judged.risk,
    "risk_high": lambda judged: judged.interval[1],
    "verdict": lambda judged: judged.verdict,
    "kept": lambda judged: float(judged.verdict == KEPT),
}


class Account:
    """Gathers the `facts` for run.json, and the `summary` for the loggers. A warning is said, and kept as a note."""

    def __init__(self) -> None:
        self.facts: dict[str, Any] = {"notes": []}
        self.summary: dict[str, Any] = {}

    def warn(self, note: str) -> None:
        self.facts["notes"].append(note)
        say(f"Warning: {note}")

    def of_training(self, schedule: Schedule, seconds: float, loss: Loss, env: Environment, violations: int) -> None:
        self.facts |= {"frames": schedule.frames, "seconds": round(seconds, 1)}
        if schedule.progress < 1:
            self.facts["stopped_early"] = True
            self.warn(f"A callback stopped training after {schedule.frames:,} of {schedule.total:,} frames.")
        if isinstance(loss, Penalised) and not violations:
            where = f" Check env.cost_key, now {env.cost_key!r}." if isinstance(env, Gym) else ""
            self.warn(f"The loss penalises risk, but training never saw a cost, so it had no effect.{where}")

    def of_contest(self, contest: Contest) -> None:
        say("\n".join(contest.sentences()))
        self.facts["baseline"] = contest.to_data()
        self.summary |= {"baseline/gain": contest.gain, "baseline/shipped": self.facts["baseline"]["shipped"]}
        if contest.baseline_wins:
            self.facts["notes"].append(contest.outcome())

    def of_lengths(self, score: Score, longest: int, action_repeat: int) -> None:
        """Warn of a policy that quits."""
        usual = int(np.median(score.per_episode["frames"]))
        if usual <= AT_ONCE * action_repeat and longest >= max(FAR_LONGER * usual, LEAST_LONG * action_repeat):
            self.warn(
                f"The policy ends episodes after {usual} step{'s' if usual > 1 else ''}, where they could last "
                f"{longest:,}. Ending pays better than going on. Unless that is the task, reward each step or charge "
                "for ending early."
            )

    def of_verdict(self, frontier: Frontier, word: str, fresh: Score | None, played: int) -> None:
        """What was shipped, and the verdict `word` on it. Validation has `played` so many frames."""
        point = frontier.choose(frontier.budget)
        figures: dict[str, Any] = {"weight": point.weight, "risk": point.budget.risk, "return": point.mean_return}
        figures["return_ignoring_cost"] = frontier.points[0].mean_return
        record = self.facts["validation"] = recorded(word, fresh or point) | figures
        record |= {"episodes": point.episodes, "frames": self.facts["frames"], "frames_played": played}
        self.summary |= {"verdict": word, "kept": float(word == KEPT), **_flat("frontier", figures)}

        is_learned = not fresh or fresh.policy == point.policy
        is_doubt_disproved = word in PROVED and not is_within(point, frontier.budget)
        if is_learned and not is_doubt_disproved:
            for doubt in frontier.doubts(point, frontier.budget):
                self.warn(doubt)
        if fresh:
            evidence = f"on {fresh.episodes:,} {'' if fresh.repeats else 'fresh '}episodes of {fresh.env}"
        else:
            evidence = "on the episodes of validation" if word == BROKEN else "as nothing was scored"
        said = [f"The budget of {spell(frontier.budget, '{:g}'.format)} is {word}, {evidence}.", *record["remarks"]]
        if word == KEPT:
            say(" ".join(said))
        else:
            self.warn(" ".join([*said, NEXT.get(word, "")]).strip())

    def of_feedback(self, frontier: Frontier) -> None:
        if gain := frontier.feedback_gain(frontier.choose(frontier.budget)):
            say(
                "Most episodes leave part of the budget unspent. With env.cost_feedback=true the policy is told each "
                f"step's cost and can ration it, which may earn up to about {number(gain)} more."
            )

    def of_score(self, score: Score) -> None:
        """Its figures, under its environment's name and under none. So the last one's, the real one's, are short."""
        figures = dict[str, Any](score.figures)
        if score.judgements:
            judged = {SOLE: score.budget, **score.judgements}
            figures["remarks"] = " ".join(score.remarks())
            for name, figure in JUDGED.items():
                figures[name] = {key: figure(each) for key, each in judged.items()}
        self.summary |= _flat("eval", figures) | _flat(f"eval/{score.env}", figures)

    def numbers(self) -> dict[str, float]:
        """The part of the summary that any logger can take."""
        return {name: value for name, value in self.summary.items() if not isinstance(value, str)}


def _flat(prefix: str, figures: dict[str, Any]) -> dict[str, Any]:
    """A figure that goes by key becomes such as `prefix`/risk.heat."""
    return {
        f"{prefix}/{keyed(name, key)}": each for name, value in figures.items() for key, each in by_key(value).items()
    }
