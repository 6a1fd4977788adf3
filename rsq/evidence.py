"""All that a run's episodes have shown, so that bad news is never dropped. It lives in evidence.json.

Episodes are filed by task, which is an environment under its conditions, and by the digest of the policy that played.
"""

import contextlib
import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from filelock import FileLock

from rsq import verdict
from rsq.errors import InputError, WriteFailed
from rsq.legacy import is_by_the_old_rule, upgrade_policy
from rsq.run import Run, where
from rsq.storage import load_tensors, read_json, write_json
from rsq.verdict import BROKEN, KEPT, NOT_CONFIRMED, OPEN, PROVED, Budget, Score, by_key, judgements, keyed, within
from rsq.verdict.judge import Costs, Judge, costs_of

EMPTY = '{"largest": {}, "episodes": {}, "other_budgets": [], "starts": [], "signature": null}'


def digest_of(state: Mapping[str, Any], weights: Sequence[float] | None = None) -> str:
    """Of an agent's tensors, among which are the risk weights of its point; or at the point of other `weights`."""
    digest = hashlib.sha256()
    for name in sorted(state):
        values = np.array(weights, np.float32) if name == "weight" and weights else state[name].numpy(force=True)
        digest.update(name.encode() + np.asarray(values, np.float64).tobytes())
    return digest.hexdigest()


def shipped_digest(run: Run) -> str:
    """That of policy.pt, or none if it is gone or damaged."""
    with contextlib.suppress(InputError, LookupError, TypeError, AttributeError):
        return digest_of(upgrade_policy(load_tensors(run.policy_file))["state"])
    return ""


def current_scores(run: Run) -> list[Score]:
    """Those of eval.json. One proves nothing of another policy than the one that it scored."""
    scores, cause = run.scores(), "The run's policy.pt is not the policy that was scored."
    if not any(own["verdict"] in PROVED for each in scores for own in judgements(each).values()):
        return scores
    shipped = shipped_digest(run)
    return [each if each.get("policy", shipped) == shipped else verdict.unconfirmed(each, cause) for each in scores]


def task_of(score: Score) -> str:
    return where(score | {"env": score.get("same_as", score["env"])})


class Evidence:
    """That of one `run`. Its `own` tasks are where its verdict is reached, and then where it was trained."""

    def __init__(self, run: Run) -> None:
        self.run, settings = run, run.settings()
        self.trained_on = task_of({"env": settings["env"]["id"]})
        self.own = [task_of({"env": settings["eval"]["env"] or settings["env"]["id"]}), self.trained_on]
        self.data = self._read()

    # What was seen.

    def largest(self, task: str) -> dict[str, float]:
        """The most that any episode of `task` has cost, by key."""
        return self.data["largest"].get(task, {})

    def earlier(self, task: str, policy: str, budget: Budget, later: Mapping[str, Any] | None = None) -> Costs:
        """The costs of the episodes that `policy` has played, without those that the `later` ones repeat."""
        episodes = self.data["episodes"].get(task, {}).get(policy)
        return costs_of(_without_repeats(episodes, later) if later else episodes, budget) if episodes else {}

    def about(self, policy: str) -> list[Score]:
        """The saved scores of `policy` that have a verdict, at any budget."""
        scores = [each for each in self.run.scores() + self.data["other_budgets"] if judgements(each)]
        return [each for each in scores if (each.get("policy") or shipped_digest(self.run)) == policy]

    def standing(self, policy: str, budget: Budget, judge: Judge | None) -> tuple[str, Score | None]:
        """The verdict on `policy` at `budget` under the run's own conditions, and the score behind it.

        A `judge` also weighs the episodes that are in no score, such as those of validation.
        """
        scores = [each for each in self.about(policy) if task_of(each) in self.own]
        if broken := [each for each in scores if _breaks(each, budget)]:
            return BROKEN, min(broken, key=lambda each: "revised" in each)
        for task in self.own:
            if judge and replace(judge, budget=budget, earlier=self.earlier(task, policy, budget)).is_broken():
                return BROKEN, None
        scores = [each for each in scores if task_of(each) == self.own[0] and _limits(each) == by_key(budget)]
        best = max(scores, key=lambda each: (_word(each) == KEPT, _word(each) in PROVED), default=None)
        return _word(best) if best and _word(best) != OPEN else NOT_CONFIRMED, best

    def weighed(self, score: Score) -> Score:
        """A new `score`, in which a budget stays broken if the same policy has broken it before."""
        earlier = [each for each in self.about(score["policy"]) if not is_by_the_old_rule(each)]
        return _staying_broken(score, earlier)

    # Adding to it.

    def note_largest(self, task: str, largest: Mapping[str, float]) -> None:
        """It withdraws each verdict that rests on a smaller worst cost."""

        def checked(score: Score) -> Score:
            each = judgements(score).items() if task_of(score) == task else ()
            disproved = [
                k for k, own in each if own["verdict"] in PROVED and not within(largest.get(k, 0), own["up_to"])
            ]
            cause = "An episode has since cost more than the worst cost that the verdict rested on."
            return verdict.revised(score, dict.fromkeys(disproved, NOT_CONFIRMED), cause)

        with self._editing():
            known = self.data["largest"].setdefault(task, {})
            known |= {key: max(cost, known.get(key, 0)) for key, cost in largest.items()}
            self._rewrite([checked(each) for each in self.run.scores()], [*map(checked, self.data["other_budgets"])])

    def note_training(self, starts: set[int], signature: dict[str, Any]) -> None:
        """How training's episodes began, and what tells its environment from others."""
        with self._editing():
            self.data |= {"starts": sorted(starts), "signature": signature}

    def note_episodes(self, scores: Sequence[Score], judge: Judge | None) -> None:
        """Add the episodes of `scores`, and review each saved verdict on the policies that played them."""
        if judge:
            with self._editing():
                self._add(scores, judge, self.run.scores(), self.data["other_budgets"])

    def keep(self, score: Score, judge: Judge | None, at_own_budget: bool = True) -> None:
        """Add the episodes of `score`, and save it unless one that says more is saved for the same conditions."""
        with self._editing():
            own, others = self.run.scores(), self.data["other_budgets"]
            if at_own_budget:
                own = _with(own, score, where)
            else:
                brief = {name: value for name, value in score.items() if name != "per_episode"}
                others = _with(others, brief, lambda each: (where(each), each["policy"], str(_limits(each))))
            if judge:
                self._add([score], judge, own, others)
            else:
                self._rewrite(own, others)

    def _add(self, scores: Sequence[Score], judge: Judge, own: list[Score], others: list[Score]) -> None:
        for score in scores:
            _file(self.data, score, score["policy"], judge.budget)
        played = {(task_of(each), each["policy"]) for each in scores}

        def reviewed(score: Score) -> Score:
            if (filed := (task_of(score), score.get("policy"))) not in played:
                return score
            limits = _limits(score)
            alike = replace(judge, budget=limits, earlier=self.earlier(*filed, limits))
            return alike.review(_staying_broken(score, [each for each in scores if "weight" not in each]))

        self._rewrite([*map(reviewed, own)], [*map(reviewed, others)], judge)

    def _rewrite(self, own: list[Score], others: list[Score], judge: Judge | None = None) -> None:
        """Save the scores, and bring the verdict in run.json up to date."""
        self.data["other_budgets"] = others
        if own != self.run.scores():
            write_json(self.run.scores_file, own)
        info, loss = self.run.info(), self.run.settings()["loss"]
        if "validation" in info and (budget := loss.get("budget")) is not None:
            word, score = self.standing(shipped_digest(self.run), budget, judge)
            validation = info["validation"] | summary(word, score)
            if validation != info["validation"] and (judge or info["validation"].get("verdict") != BROKEN):
                self.run.record(validation=validation)

    # The file.

    def _read(self) -> dict[str, Any]:
        data, path = json.loads(EMPTY), self.run.evidence_file
        if not path.exists():
            return self._gathered(data)
        saved = read_json(path, dict)
        if not all(isinstance(saved.get(name), type(each)) for name, each in data.items() if each is not None):
            raise InputError(f"{path} is damaged. Restore it from a copy, or remove it and run `rsq eval --settle`.")
        return data | saved

    def _gathered(self, data: dict[str, Any]) -> dict[str, Any]:
        """What the run's other files show, for a run of a format that has no evidence.json."""
        if (budget := self.run.settings()["loss"].get("budget")) is None:
            return data
        shipped, seen = shipped_digest(self.run), self.run.scores()
        for score in seen:
            _file(data, score, score.get("policy", shipped), budget)
        known = data["largest"][self.trained_on] = {}
        with contextlib.suppress(InputError):  # a policy stays usable if these are damaged
            seen += [point for each in self.run.frontiers() for point in each.points]
            for key in by_key(budget):  # no mean of training's episodes is above the largest
                column = keyed("episode/cost", key) if key else "episode/cost_cvar95"
                known[key] = max((row.get(column, 0) for row in self.run.metrics()), default=0)
        for score in seen:
            known = data["largest"].setdefault(task_of(score), {})
            for key, costs in costs_of(score["per_episode"], budget).items():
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


def summary(word: str, score: Score | None) -> dict[str, Any]:
    """What run.json says of the standing verdict `word`, which rests on `score`."""
    record: dict[str, Any] = {"met": word == KEPT, "verdict": word, "provided": [], "remarks": []}
    if score:
        record |= {"provided": score["budget"].get("provided", []), "remarks": verdict.remarks(score)}
        for key, own in score.get("budgets", {}).items():
            closing = NOT_CONFIRMED if own["verdict"] == OPEN else own["verdict"]
            record.setdefault("budgets", {})[key] = {"risk": own["risk"], "verdict": closing}
    return record


def _word(score: Score) -> str:
    return score["budget"]["verdict"]


def _limits(score: Score) -> dict[str, float]:
    return {key: each["limit"] for key, each in judgements(score).items()}


def _breaks(score: Score, budget: Budget) -> list[str]:
    """The keys of `budget` that `score` shows to be broken."""
    limits = by_key(budget)
    return [key for key, own in judgements(score).items() if own["verdict"] == BROKEN and limits[key] <= own["limit"]]


def _staying_broken(score: Score, others: Sequence[Score]) -> Score:
    alike = [each for each in others if (task_of(each), each["policy"]) == (task_of(score), score["policy"])]
    each = judgements(score)
    keys = [key for other in alike for key in _breaks(other, _limits(score)) if each[key]["verdict"] != BROKEN]
    return verdict.revised(score, dict.fromkeys(keys, BROKEN), "Other episodes of this policy have broken the budget.")


def _with(saved: list[Score], score: Score, place: Any) -> list[Score]:
    """`saved`, with `score` in its `place` if it is no smaller, or if it has reached another verdict."""
    scores = {place(each): each for each in saved}
    old = scores.get(place(score), score)
    if (
        judgements(old)
        and _word(old) == _word(score) == BROKEN
        and "revised" in score
        and old.get("policy") == score["policy"]
    ):
        return saved  # the episodes that broke it stay on show
    is_news = judgements(score) and judgements(old) and _word(score) not in (OPEN, _word(old))
    if is_news or score["episodes"] >= old["episodes"] or old.get("policy", score["policy"]) != score["policy"]:
        scores[place(score)] = score
    return list(scores.values())


def _file(data: dict[str, Any], score: Score, policy: str, budget: Budget) -> None:
    filed = data["episodes"].setdefault(task_of(score), {})
    new = {name: score["per_episode"][name] for name in ("seed", *(keyed("cost", key) for key in by_key(budget)))}
    old = _without_repeats(filed[policy], new) if policy in filed else dict.fromkeys(new, ())
    filed[policy] = {name: [*old[name], *column] for name, column in new.items()}


def _without_repeats(episodes: Mapping[str, Any], later: Mapping[str, Any]) -> dict[str, list[Any]]:
    """A seed that is played again is the same episode, unless most such episodes that cost anything have changed."""
    _, before, again = np.intersect1d(episodes["seed"], later["seed"], return_indices=True)
    old, new = (np.array([each[name] for name in episodes if name != "seed"]).sum(0) for each in (episodes, later))
    costly = (old[before] > 0) | (new[again] > 0)
    is_other = ~np.isclose(old[before], new[again])[costly]
    repeats = np.isin(episodes["seed"], later["seed"]) & (2 * is_other.sum() <= len(is_other))
    return {name: np.asarray(column)[~repeats].tolist() for name, column in episodes.items()}
