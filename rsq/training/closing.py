"""The end of a fit: choose the policy to ship, confirm it on fresh episodes, and say and keep what was found."""

import functools
import itertools
import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rsq.console.digits import number
from rsq.envs import Environment, Gym
from rsq.envs.safety.installation import SimulatorMissing
from rsq.errors import say
from rsq.evaluation.candidate import Candidate
from rsq.evaluation.places import Place
from rsq.evaluation.scoring import Scorer
from rsq.evaluation.survey import survey
from rsq.losses import Cvar, Loss, Penalised
from rsq.policy.agent import Agent
from rsq.policy.release import judge_of
from rsq.recipe.protocol import Eval
from rsq.runs.evidence.digest import digest_of
from rsq.runs.evidence.scores import summary as recorded
from rsq.runs.folder import Run
from rsq.runs.frontier import Frontier, Point, is_within
from rsq.runs.storage import save_tensors
from rsq.runs.tracking import Tracker
from rsq.training.callbacks.dual_ascent import DualAscent
from rsq.training.contest import Contest
from rsq.training.schedule import Schedule
from rsq.verdict import BROKEN, CHANCE, KEPT, NOT_CONFIRMED, OPEN, PROVED, SOLE, by_key, keyed, spell
from rsq.verdict.judge import Judge, costs_of
from rsq.verdict.measures import interval_of_seen
from rsq.verdict.score import Judgement, Score

SECOND_CHANCE = 0.1 * CHANCE  # for a policy that takes the place of one that failed. The first gets the rest
BASELINE_CHANCE = 0.3 * CHANCE  # likewise for a baseline, which may be shipped too
PAIRED_EPISODES = 2000  # at most, for the gain over a baseline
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


def facts(schedule: Schedule, loss: Loss, env: Environment, violations: int) -> dict[str, Any]:
    found: dict[str, Any] = {"frames": schedule.frames, "notes": []}
    if schedule.progress < 1:
        found["stopped_early"] = True
        _warn(found, f"A callback stopped training after {schedule.frames:,} of {schedule.total:,} frames.")
    if isinstance(loss, Penalised) and not violations:
        where = f" Check env.cost_key, now {env.cost_key!r}." if isinstance(env, Gym) else ""
        _warn(found, f"The loss penalises risk, but training never saw a cost, so it had no effect.{where}")
    return found


def conclude(
    run: Run,
    found: dict[str, Any],
    dual_ascent: DualAscent,
    places: list[Environment],
    protocol: Eval,
    scorer: Scorer,
    tracker: Tracker,
) -> dict[str, float]:
    """Choose the policy to ship, write it and score it. Add to the facts `found`, and return the loggers' summary.

    The fit's verdict is that of the first of the `places`. W&B is also told the verdicts in words.
    """
    agent = dual_ascent.agent
    evidence = scorer.evidence
    assert evidence
    judge = judge_of(dual_ascent.agent.loss)
    started = time.monotonic()
    before = dual_ascent.play.frames
    window = dual_ascent.play.window

    def play(env: Environment, protocol: Eval, seconds: float = 0, chance: float = CHANCE) -> Score | None:
        try:
            score = scorer(Candidate.of(agent), Place(env), protocol, seconds, chance)
        except SimulatorMissing as error:
            say(f"Not scored: {error}")
            return None
        evidence.keep(score, judge)
        return score

    run.scores_file.unlink(missing_ok=True)  # `rsq eval` may have scored the policy of an earlier checkpoint
    if judge:
        dual_ascent.set_weights()  # a checkpoint from the scoring holds those that were shipped
        frontier = survey(dual_ascent.play, functools.partial(dual_ascent.allowance, found["frames"]))
        ship(agent, frontier, run)
        evidence.note_episodes([] if window.steps else frontier.points, judge)  # a sum that is scaled up proves nothing
    else:
        save_tensors(run.policy_file, agent.to_data())
    if window.steps and judge:
        _warn(found, f"The frontier is of the first {window.steps:,} steps of each episode, scaled up to the whole.")
    if window.steps and protocol.is_usual() and not agent.baseline:
        _warn(
            found,
            f"Nothing is scored, since episodes outlast this fit, at up to {window.limit:,} steps. Use `rsq eval`.",
        )
        places = []
    found["seconds"] = round(found["seconds"] + time.monotonic() - started, 1)
    seconds = protocol.patience()
    chance = CHANCE - BASELINE_CHANCE if agent.baseline else CHANCE
    fresh = play(places[0], protocol, seconds, chance - SECOND_CHANCE if seconds else chance) if places else None
    if judge and fresh and seconds and (safer := _second_choice(frontier, fresh, judge)):
        say(f"{' '.join(fresh.sentences())} Trying {safer.place}, on other episodes.")
        frontier.shipped = safer.weight
        frontier.shipped_threshold = safer.threshold
        ship(agent, frontier, run)
        fresh = play(places[0], protocol.on_other_seeds(), seconds, SECOND_CHANCE)
    summary: dict[str, Any] = {}
    if agent.baseline and fresh:
        contest = _contest(agent, fresh, scorer, places[0], seconds)
        found["baseline"] = contest.to_data()
        summary |= {"baseline/gain": contest.gain, "baseline/shipped": found["baseline"]["shipped"]}
        if judge:
            frontier.baseline = {contest.name: replace(contest.baseline, per_episode={})}
            run.keep_frontier(frontier)
        if contest.baseline_wins:
            found["notes"].append(contest.outcome())
            save_tensors(run.policy_file, agent.to_data())
            evidence.keep(fresh := contest.baseline, judge)
    if played := fresh or (judge and frontier.choose(frontier.budget)):
        _warn_if_it_quits(found, played, dual_ascent.play.env.extremes.longest, agent.action_repeat)
    if judge:
        word, _ = evidence.standing(digest_of(agent.state_dict()), judge.budget, judge)
        summary |= _account(frontier, word, fresh, found, dual_ascent.played() + dual_ascent.play.frames - before)
        if isinstance(agent.loss, Cvar) and (gain := frontier.feedback_gain(frontier.choose(judge.budget))):
            say(
                f"Most episodes leave part of the budget unspent. With env.cost_feedback=true the policy is told each "
                f"step's cost and can ration it, which may earn up to about {number(gain)} more."
            )
        tracker.chart("frontier", frontier.rows(), "risk", "return")
    for scored in filter(None, itertools.chain([fresh], (play(env, protocol) for env in places[1:]))):
        summary |= _summary(scored)
        if judge and scored is not fresh and scored.verdict == BROKEN:
            _warn(found, f"On {scored.env}, the budget is broken. Measure it there with `rsq frontier` and --env.")
    tracker.note({name: value for name, value in summary.items() if isinstance(value, str)})
    return {name: value for name, value in summary.items() if not isinstance(value, str)}


def ship(agent: Agent, frontier: Frontier, run: Run) -> None:
    point = frontier.choose(frontier.budget)
    agent.move_to(point.settings)
    run.keep_frontier(frontier)
    save_tensors(run.policy_file, agent.to_data())
    say(frontier.price(point))


def _contest(agent: Agent, learned: Score, scorer: Scorer, env: Environment, seconds: float) -> Contest:
    """Play the baseline on the episodes that the `learned` policy played. The agent defers to it if it wins."""
    assert agent.baseline
    episodes = math.ceil(min(learned.episodes, PAIRED_EPISODES) / len(learned.seeds))
    agent.baseline.defers = True
    score = scorer(
        Candidate.of(agent), Place(env), Eval(seeds=learned.seeds, episodes=episodes), seconds / 2, BASELINE_CHANCE
    )
    contest = Contest.between(agent.baseline.name, learned, score)
    agent.baseline.defers = contest.baseline_wins
    say("\n".join(contest.sentences()))
    return contest


def _second_choice(frontier: Frontier, fresh: Score, judge: Judge) -> Point | None:
    """A safer point, if the `fresh` episodes spoke against the first choice, and not if they were only too few."""
    own = fresh.budget
    if own.verdict == OPEN and is_within(fresh, judge.budget):
        if own.worst_cost is None and own.above is None and _is_within_what_was_seen(fresh, judge):
            return None
        flawless = Judge(own.limit, judge.measure, own.up_to or None, chance=SECOND_CHANCE)
        if not own.risk or flawless({SOLE: np.zeros(fresh.episodes)})[SOLE].verdict not in PROVED:
            return None
    return frontier.safer(frontier.choose(frontier.budget), fresh) if own.verdict in (BROKEN, OPEN) else None


def _is_within_what_was_seen(fresh: Score, judge: Judge) -> bool:
    """Whether the only doubt is a cost that is larger than any of this policy's own."""
    limits = by_key(judge.budget)
    costs = costs_of(fresh.per_episode, judge.budget)
    return all(interval_of_seen(judge.measure, own)[1] <= limits[key] for key, own in costs.items())


def _warn_if_it_quits(found: dict[str, Any], score: Score, longest: int, action_repeat: int) -> None:
    usual = int(np.median(score.per_episode["frames"]))
    if usual <= AT_ONCE * action_repeat and longest >= max(FAR_LONGER * usual, LEAST_LONG * action_repeat):
        _warn(
            found,
            f"The policy ends episodes after {usual} step{'s' if usual > 1 else ''}, where they could last "
            f"{longest:,}. Ending pays better than going on. Unless that is the task, reward each step or charge for "
            "ending early.",
        )


def _account(frontier: Frontier, word: str, fresh: Score | None, found: dict[str, Any], played: int) -> dict[str, Any]:
    """Say what was shipped and the verdict `word` on it, note that in `found`, and return its summary."""
    point = frontier.choose(frontier.budget)
    figures: dict[str, Any] = {"weight": point.weight, "risk": point.budget.risk, "return": point.mean_return}
    figures["return_ignoring_cost"] = frontier.points[0].mean_return
    record = found["validation"] = recorded(word, fresh or point) | figures
    record |= {"episodes": point.episodes, "frames": found["frames"], "frames_played": played}
    is_learned = not fresh or fresh.policy == point.policy
    if is_learned and (word not in PROVED or is_within(point, frontier.budget)):  # or fresh episodes disprove the doubt
        for doubt in frontier.doubts(point, frontier.budget):
            _warn(found, doubt)
    if fresh:
        evidence = f"on {fresh.episodes:,} {'' if fresh.repeats else 'fresh '}episodes of {fresh.env}"
    else:
        evidence = "on the episodes of validation" if word == BROKEN else "as nothing was scored"
    said = [f"The budget of {spell(frontier.budget, '{:g}'.format)} is {word}, {evidence}.", *record["remarks"]]
    if word == KEPT:
        say(" ".join(said))
    else:
        _warn(found, " ".join([*said, NEXT.get(word, "")]).strip())
    return {"verdict": word, "kept": float(word == KEPT), **_flat("frontier", figures)}


def _summary(scored: Score) -> dict[str, Any]:
    """A score's figures, under its environment's name and under none. So the last one's, the real one's, are short."""
    figures = dict[str, Any](scored.figures)
    if scored.judgements:
        judged = {SOLE: scored.budget, **scored.judgements}
        figures["remarks"] = " ".join(scored.remarks())
        for name, figure in JUDGED.items():
            figures[name] = {key: figure(each) for key, each in judged.items()}
    return _flat("eval", figures) | _flat(f"eval/{scored.env}", figures)


def _flat(prefix: str, figures: dict[str, Any]) -> dict[str, Any]:
    """A figure that goes by key becomes such as `prefix`/risk.heat."""
    return {
        f"{prefix}/{keyed(name, key)}": each for name, value in figures.items() for key, each in by_key(value).items()
    }


def _warn(found: dict[str, Any], note: str) -> None:
    found["notes"].append(note)
    say(f"Warning: {note}")
