"""All that a run's episodes have shown, so that bad news is never dropped. It lives in evidence.json.

Episodes are filed by task, which is an environment under its conditions, and by the digest of the policy that played.
"""

import contextlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from filelock import FileLock

from rsq.errors import InputError, WriteFailed
from rsq.runs.evidence.digest import shipped_digest
from rsq.runs.evidence.episodes import file_episodes, without_repeats
from rsq.runs.evidence.scores import broken_by, staying_broken, summary, task_of, where, with_score
from rsq.runs.folder import Run
from rsq.runs.formats import is_by_the_old_rule, read_score
from rsq.runs.frontier import Point
from rsq.runs.storage import read_json, write_json
from rsq.verdict import BROKEN, KEPT, NOT_CONFIRMED, OPEN, PROVED, Budget, by_key, keyed, within
from rsq.verdict.judge import Costs, Judge, costs_of
from rsq.verdict.score import Circumstances, Score

EMPTY = '{"largest": {}, "episodes": {}, "other_budgets": [], "starts": [], "signature": null}'


class Evidence:
    """That of one `run`. Its `own` tasks are where its verdict is reached, and then where it was trained."""

    def __init__(self, run: Run) -> None:
        self.run, settings = run, run.settings()
        self.budget: Budget | None = settings["loss"].get("budget")
        self.trained_on = task_of(Circumstances(env=settings["env"]["id"]))
        self.own = [task_of(Circumstances(env=settings["eval"]["env"] or settings["env"]["id"])), self.trained_on]
        self.data = self._read()

    # What was seen.

    def largest(self, task: str) -> dict[str, float]:
        """The most that any episode of `task` has cost, by key."""
        return self.data["largest"].get(task, {})

    def earlier(self, task: str, policy: str | None, budget: Budget, later: Mapping[str, Any] | None = None) -> Costs:
        """The costs of the episodes that `policy` has played, without those that the `later` ones repeat."""
        episodes = self.data["episodes"].get(task, {}).get(policy)
        return costs_of(without_repeats(episodes, later) if later else episodes, budget) if episodes else {}

    def about(self, policy: str | None) -> list[Score]:
        """The saved scores of `policy` that have a verdict, at any budget."""
        scores = [each for each in self.run.scores() + self._at_other_budgets() if each.judgements]
        return [each for each in scores if (each.policy or shipped_digest(self.run)) == policy]

    def standing(self, policy: str, budget: Budget, judge: Judge | None) -> tuple[str, Score | None]:
        """The verdict on `policy` at `budget` under the run's own conditions, and the score behind it.

        A `judge` also weighs the episodes that are in no score, such as those of validation.
        """
        scores = [each for each in self.about(policy) if task_of(each) in self.own]
        if broken := [each for each in scores if broken_by(each, budget)]:
            return BROKEN, min(broken, key=lambda each: bool(each.revised))
        for task in self.own:
            if judge and replace(judge, budget=budget, earlier=self.earlier(task, policy, budget)).is_broken():
                return BROKEN, None
        scores = [each for each in scores if task_of(each) == self.own[0] and each.limits == by_key(budget)]
        best = max(scores, key=lambda each: (each.verdict == KEPT, each.verdict in PROVED), default=None)
        return best.budget.verdict if best and best.verdict != OPEN else NOT_CONFIRMED, best

    def weighed(self, score: Score) -> Score:
        """A new `score`, in which a budget stays broken if the same policy has broken it before."""
        earlier = [each for each in self.about(score.policy) if not is_by_the_old_rule(each)]
        return staying_broken(score, earlier)

    # Adding to it.

    def note_largest(self, task: str, largest: Mapping[str, float]) -> None:
        """It withdraws each verdict that rests on a smaller worst cost."""

        def checked(score: Score) -> Score:
            proved = {key: own for key, own in score.judgements.items() if own.verdict in PROVED and own.above is None}
            disproved = [key for key, own in proved.items() if not within(largest.get(key, 0), own.up_to or 0)]
            cause = "An episode has since cost more than the worst cost that the verdict rested on."
            return (
                score.with_verdicts(dict.fromkeys(disproved, NOT_CONFIRMED), cause) if task_of(score) == task else score
            )

        with self._editing():
            known = self.data["largest"].setdefault(task, {})
            known |= {key: max(cost, known.get(key, 0)) for key, cost in largest.items()}
            self._rewrite([*map(checked, self.run.scores())], [*map(checked, self._at_other_budgets())])

    def note_training(self, starts: set[int], signature: dict[str, Any]) -> None:
        """How training's episodes began, and what tells its environment from others."""
        with self._editing():
            self.data |= {"starts": sorted(starts), "signature": signature}

    def note_episodes(self, scores: Sequence[Score], judge: Judge | None) -> None:
        """Add the episodes of `scores`, and review each saved verdict on the policies that played them."""
        if judge:
            with self._editing():
                self._add(scores, judge, self.run.scores(), self._at_other_budgets())

    def keep(self, score: Score, judge: Judge | None, at_own_budget: bool = True) -> None:
        """Add the episodes of `score`, and save it unless one that says more is saved for the same conditions."""
        with self._editing():
            own = self.run.scores()
            others = self._at_other_budgets()
            if at_own_budget:
                own = with_score(own, score, where)
            else:
                brief = replace(score, per_episode={})
                others = with_score(others, brief, lambda each: (where(each), each.policy, str(each.limits)))
            if judge:
                self._add([score], judge, own, others)
            else:
                self._rewrite(own, others)

    def _add(self, scores: Sequence[Score], judge: Judge, own: list[Score], others: list[Score]) -> None:
        for score in scores:
            file_episodes(self.data["episodes"], score, str(score.policy), judge.budget)
        played = {(task_of(each), each.policy) for each in scores}

        def reviewed(score: Score) -> Score:
            if (filed := (task_of(score), score.policy)) not in played:
                return score
            limits = score.limits
            alike = replace(judge, budget=limits, earlier=self.earlier(*filed, limits))
            return alike.review(staying_broken(score, [each for each in scores if not isinstance(each, Point)]))

        self._rewrite([*map(reviewed, own)], [*map(reviewed, others)], judge)

    def _rewrite(self, own: list[Score], others: list[Score], judge: Judge | None = None) -> None:
        """Save the scores, and bring the verdict in run.json up to date."""
        self.data["other_budgets"] = [each.to_data() for each in others]
        if own != self.run.scores():
            write_json(self.run.scores_file, [each.to_data() for each in own])
        info = self.run.info()
        if "validation" in info and self.budget is not None:
            word, score = self.standing(shipped_digest(self.run), self.budget, judge)
            validation = info["validation"] | summary(word, score)
            if validation != info["validation"] and (judge or info["validation"].get("verdict") != BROKEN):
                self.run.record(validation=validation)

    # The file.

    def _at_other_budgets(self) -> list[Score]:
        return [read_score(Score, each) for each in self.data["other_budgets"]]

    def _read(self) -> dict[str, Any]:
        data = json.loads(EMPTY)
        path = self.run.evidence_file
        if not path.exists():
            return self._gathered(data)
        saved = read_json(path, dict)
        if not all(isinstance(saved.get(name), type(each)) for name, each in data.items() if each is not None):
            raise InputError(f"{path} is damaged. Restore it from a copy, or remove it and run `rsq eval --settle`.")
        return data | saved

    def _gathered(self, data: dict[str, Any]) -> dict[str, Any]:
        """What the run's other files show, for a run of a format that has no evidence.json."""
        if (budget := self.budget) is None:
            return data
        shipped = shipped_digest(self.run)
        seen = self.run.scores()
        for score in seen:
            file_episodes(data["episodes"], score, score.policy or shipped, budget)
        known = data["largest"][self.trained_on] = {}
        with contextlib.suppress(InputError):  # a policy stays usable if these are damaged
            seen += [point for each in self.run.frontiers() for point in each.points]
            for key in by_key(budget):  # no mean of training's episodes is above the largest
                column = keyed("episode/cost", key) if key else "episode/cost_cvar95"
                known[key] = max((row.get(column, 0) for row in self.run.metrics()), default=0)
        for score in seen:
            known = data["largest"].setdefault(task_of(score), {})
            for key, costs in costs_of(score.per_episode, budget).items():
                known[key] = max(float(costs.max()), known.get(key, 0))
        return data

    @contextlib.contextmanager
    def _editing(self) -> Iterator[None]:
        """One process at a time, on what the others have written."""
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(FileLock(self.run.path / ".evidence.lock"))
            except OSError as error:
                raise WriteFailed(self.run.evidence_file, error) from None
            self.data = self._read()
            try:
                yield
            finally:
                write_json(self.run.evidence_file, self.data, indent=None)
