"""The end of a fit: choose the policy to ship, and confirm it on fresh episodes."""

import functools
import math
import time
from dataclasses import dataclass, replace

import numpy as np

from rsq.envs import Environment
from rsq.envs.safety.installation import SimulatorMissing
from rsq.errors import say
from rsq.evaluation.candidate import Candidate
from rsq.evaluation.places import Place
from rsq.evaluation.scoring import Scorer
from rsq.evaluation.survey import survey
from rsq.losses import Cvar
from rsq.policy.release import judge_of
from rsq.recipe.protocol import Eval
from rsq.runs.evidence import Evidence
from rsq.runs.evidence.digest import digest_of
from rsq.runs.frontier import Frontier, Point, is_within
from rsq.runs.storage import save_tensors
from rsq.training.account import Account
from rsq.training.callbacks.dual_ascent import DualAscent
from rsq.training.contest import Contest
from rsq.verdict import BROKEN, CHANCE, OPEN, PROVED, SOLE, by_key
from rsq.verdict.judge import Judge, costs_of
from rsq.verdict.measures import interval_of_seen
from rsq.verdict.score import Score

SECOND_CHANCE = 0.1 * CHANCE  # for a policy that takes the place of one that failed. The first gets the rest
BASELINE_CHANCE = 0.3 * CHANCE  # likewise for a baseline, which may be shipped too
PAIRED_EPISODES = 2000  # at most, for the gain over a baseline


@dataclass(eq=False)
class Closing:
    """Writes the policy, its frontier and its scores to the run of the `evidence`, and tells the `account`."""

    evidence: Evidence
    dual_ascent: DualAscent
    scorer: Scorer
    protocol: Eval
    account: Account
    frontier: Frontier | None = None
    """Of a fit with a budget, once it is measured."""

    def __post_init__(self) -> None:
        self.run = self.evidence.run
        self.agent = self.dual_ascent.agent
        self.player = self.dual_ascent.play
        self.judge = judge_of(self.agent.loss)
        self.validation_frames = self.dual_ascent.played()

    def conclude(self, places: list[Environment]) -> None:
        """The fit's verdict is that of the first of the `places`."""
        self.run.scores_file.unlink(missing_ok=True)  # `rsq eval` may have scored the policy of an earlier checkpoint
        if self.judge:
            self._survey(self.judge)
        self._ship()
        window = self.player.window
        if window.steps and self.protocol.is_usual() and not self.agent.baseline:
            self.account.warn(
                f"Nothing is scored, since episodes outlast this fit, at up to {window.limit:,} steps. Use `rsq eval`."
            )
            places = []
        fresh = self._confirm(places[0]) if places else None
        if fresh and self.agent.baseline:
            fresh = self._contest(fresh, places[0])
        self._report(fresh)
        for env in places[1:]:
            self._score_elsewhere(env)

    def _survey(self, judge: Judge) -> None:
        facts = self.account.facts
        started = time.monotonic()
        frames_before = self.player.frames
        self.dual_ascent.set_weights()  # a checkpoint from the scoring holds those that were shipped
        self.frontier = survey(self.player, functools.partial(self.dual_ascent.allowance, facts["frames"]))
        self.validation_frames += self.player.frames - frames_before
        facts["seconds"] = round(facts["seconds"] + time.monotonic() - started, 1)
        if steps := self.player.window.steps:
            self.account.warn(f"The frontier is of the first {steps:,} steps of each episode, scaled up to the whole.")
        self.evidence.note_episodes([] if steps else self.frontier.points, judge)  # a scaled sum proves nothing

    def _ship(self) -> None:
        if frontier := self.frontier:
            point = frontier.choose(frontier.budget)
            self.agent.move_to(point.settings)
            self.run.keep_frontier(frontier)
            say(frontier.price(point))
        save_tensors(self.run.policy_file, self.agent.to_data())

    def _confirm(self, env: Environment) -> Score | None:
        """Score the policy on fresh episodes. If those speak against it, a safer point takes its place."""
        seconds = self.protocol.patience()
        chance = CHANCE - BASELINE_CHANCE if self.agent.baseline else CHANCE
        fresh = self._score(env, self.protocol, seconds, chance - SECOND_CHANCE if seconds else chance)
        frontier = self.frontier
        if not (frontier and self.judge and fresh and seconds):
            return fresh
        if not (safer := _second_choice(frontier, fresh, self.judge)):
            return fresh
        say(f"{' '.join(fresh.sentences())} Trying {safer.place}, on other episodes.")
        frontier.shipped = safer.weight
        frontier.shipped_threshold = safer.threshold
        self._ship()
        return self._score(env, self.protocol.on_other_seeds(), seconds, SECOND_CHANCE)

    def _contest(self, learned: Score, env: Environment) -> Score:
        """Play the baseline on the episodes that the `learned` policy played. Ships the winner, and gives its score."""
        baseline = self.agent.baseline
        assert baseline
        episodes = math.ceil(min(learned.episodes, PAIRED_EPISODES) / len(learned.seeds))
        same = Eval(seeds=learned.seeds, episodes=episodes)
        baseline.defers = True
        its = self.scorer(Candidate.of(self.agent), Place(env), same, self.protocol.patience() / 2, BASELINE_CHANCE)
        contest = Contest.between(baseline.name, learned, its)
        baseline.defers = contest.baseline_wins
        self.account.of_contest(contest)
        if self.frontier:
            self.frontier.baseline = {contest.name: replace(its, per_episode={})}
            self.run.keep_frontier(self.frontier)
        if not contest.baseline_wins:
            return learned
        save_tensors(self.run.policy_file, self.agent.to_data())
        self.evidence.keep(its, self.judge)
        return its

    def _report(self, fresh: Score | None) -> None:
        frontier, judge = self.frontier, self.judge
        if played := fresh or (frontier and frontier.choose(frontier.budget)):
            self.account.of_lengths(played, self.player.env.extremes.longest, self.agent.action_repeat)
        if frontier and judge:
            word, _ = self.evidence.standing(digest_of(self.agent.state_dict()), judge.budget, judge)
            self.account.of_verdict(frontier, word, fresh, self.validation_frames)
            if isinstance(self.agent.loss, Cvar):
                self.account.of_feedback(frontier)
        if fresh:
            self.account.of_score(fresh)

    def _score_elsewhere(self, env: Environment) -> None:
        if not (score := self._score(env, self.protocol)):
            return
        self.account.of_score(score)
        if self.judge and score.verdict == BROKEN:
            self.account.warn(f"On {score.env}, the budget is broken. Measure it there with `rsq frontier` and --env.")

    def _score(self, env: Environment, protocol: Eval, seconds: float = 0, chance: float = CHANCE) -> Score | None:
        try:
            score = self.scorer(Candidate.of(self.agent), Place(env), protocol, seconds, chance)
        except SimulatorMissing as error:
            say(f"Not scored: {error}")
            return None
        self.evidence.keep(score, self.judge)
        return score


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
