"""An evaluation, and the judgement on each of its budgets. `to_data` gives what `rsq eval --json` prints."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from rsq.console.digits import number
from rsq.verdict import (
    MOST_NEEDED,
    NOT_CONFIRMED,
    PROVED,
    PROVISIONAL,
    SOLE,
    WORST_FIRST,
    overall,
    spell,
    strain,
    within,
)


@dataclass(frozen=True)
class Judgement:
    """One budget's `limit`, the measured `risk` with its `interval`, the `verdict`, and what that rests on."""

    limit: float
    risk: float
    interval: list[float]
    verdict: str
    needs: int | None = None
    """About how many more episodes would decide."""
    episodes: int | None = None
    over_budget: dict[str, float] | None = None
    """The `count` of episodes that cost more than the limit, and the bound `share_at_most`."""
    above: float | None = None
    """Where the budget is a share of episodes: the cost above which one counts, in `over_budget` too."""
    worst_cost: float | None = None
    largest_cost: float | None = None
    up_to: float | None = None
    """The worst cost up to which the proof holds, or would have to. Verdicts before format 5 have none."""
    provided: list[str] = field(default_factory=list)
    remedies: list[str] = field(default_factory=list)
    likely: float | None = None
    """At a point of a frontier: the least budget that fresh episodes would probably confirm."""

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        if data["verdict"] not in WORST_FIRST:
            raise ValueError("it is no verdict")
        low, high = map(float, data["interval"])
        numbers: dict[str, Any] = {"limit": float(data["limit"]), "risk": float(data["risk"]), "interval": [low, high]}
        return cls(**_known(cls, data) | numbers)

    def to_data(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("likely", "above") or value is not None
        }


def deciding(judgements: Mapping[str, Judgement]) -> tuple[str, Judgement]:
    """The key of the budget that decides the verdict on all, and its judgement with all that any of them rests on."""
    verdict = overall(each.verdict for each in judgements.values())
    worst = {key: each for key, each in judgements.items() if each.verdict == verdict}
    key = max(worst, key=lambda key: strain(worst[key].risk, worst[key].limit))
    needs = worst[key].needs
    if needs and within(worst[key].risk, worst[key].limit):  # then every one has to settle
        needs = max(each.needs or 0 for each in worst.values())
    provided = dict.fromkeys(line for each in judgements.values() for line in each.provided)
    remedies = dict.fromkeys(line for each in judgements.values() for line in each.remedies)
    return key, replace(worst[key], needs=needs, provided=list(provided), remedies=list(remedies))


@dataclass(frozen=True, kw_only=True)
class Circumstances:
    """Where and how episodes were played. What does not apply is None."""

    env: str = ""
    seeds: list[int] = field(default_factory=list)
    window: int | None = None
    """The length at which rsq itself cut any episode."""
    policy: str | None = None
    """The digest of the policy that played."""
    conditions: dict[str, Any] | None = None
    """How the environment differs from the run's own."""
    same_as: str | None = None
    """The run's own environment, if this is that one under another name."""
    unreported: dict[str, list[str]] | None = None
    """The cost `keys` that the environment never reported, and the keys that were `seen`."""
    distinct: int | None = None
    repeats: str | None = None
    deterministic: bool | None = None
    played: dict[str, Any] | None = None
    """The parallel environments and the rounds, which `rsq render` needs to play an episode exactly again."""


@dataclass(frozen=True, kw_only=True)
class Score(Circumstances):
    """`figures` and their 95% `intervals` go by name, and `judgements` by the key of each budget."""

    episodes: int = 0
    figures: dict[str, float] = field(default_factory=dict)
    intervals: dict[str, list[float]] = field(default_factory=dict)
    judgements: dict[str, Judgement] = field(default_factory=dict)
    worst: list[dict[str, Any]] = field(default_factory=list)
    per_episode: dict[str, list[Any]] = field(default_factory=dict)
    revised: str | None = None
    """Why its verdict is no longer what its own episodes gave."""

    @property
    def budget(self) -> Judgement:
        """The judgement on all budgets together. There must be one."""
        return deciding(self.judgements)[1]

    @property
    def verdict(self) -> str | None:
        return self.budget.verdict if self.judgements else None

    @property
    def limits(self) -> dict[str, float]:
        return {key: each.limit for key, each in self.judgements.items()}

    @property
    def risks(self) -> dict[str, float]:
        return {key: each.risk for key, each in self.judgements.items()}

    @property
    def keys(self) -> list[str]:
        """Those of several budgets. One budget as a number has none."""
        return [key for key in self.judgements if key != SOLE]

    def with_verdicts(self, verdicts: Mapping[str, str], cause: str | None = None) -> Self:
        """With other `verdicts` on some of its budgets, by key, and the `cause` of that."""
        if not verdicts:
            return self
        changed = {key: replace(self.judgements[key], verdict=word, needs=None) for key, word in verdicts.items()}
        return replace(self, judgements=self.judgements | changed, revised=cause or self.revised)

    def unconfirmed(self, cause: str | None = None) -> Self:
        """With nothing proved, as when its episodes chose the policy, and so flatter it."""
        proved = [key for key, each in self.judgements.items() if each.verdict in PROVED]
        return self.with_verdicts(dict.fromkeys(proved, NOT_CONFIRMED), cause)

    def remarks(self) -> list[str]:
        """What must be said beside its verdict."""
        said = [self.revised] if self.revised else []
        if missing := self.unreported:
            said.append(
                f"The environment never reported {', '.join(map(repr, missing['keys']))}, so that cost is not known. "
                f"It reported {', '.join(map(repr, missing['seen'])) or 'nothing'}. Check env.cost_key and loss.budget."
            )
        if self.window:
            said.append(f"rsq cut the episodes that did not end: they were scored in windows of {self.window:,} steps.")
        if self.conditions:
            said.append(f"It was played under conditions of its own: {spell(self.conditions, repr)}.")
        if self.deterministic:
            said.append("The task is deterministic: every episode was alike.")
        if self.judgements and self.budget.provided:
            conditions = "; and that ".join(self.budget.provided)
            remedies = "; and ".join(self.budget.remedies)
            if self.verdict == PROVISIONAL:
                said += [f"The budget holds provided that {conditions}.", f'To turn that into "kept", {remedies}.']
            else:
                said += [f"Any proof would hold only provided that {conditions}.", f"To do without that, {remedies}."]
        return said

    def sentences(self) -> list[str]:
        """The verdict on each budget, and on all together."""
        lines = [_sentence(key, each) for key, each in self.judgements.items()]
        if len(lines) > 1:
            lines.append(f"All budgets together: {self.verdict}.")
        if lines and (needs := self.budget.needs):
            lines[-1] += f" It needs {'about' if needs < MOST_NEEDED else 'over'} {needs:,} more episodes."
        return lines

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        """Raises LookupError, TypeError, ValueError or AttributeError if it is not whole."""
        judged = data.get("budgets") or ({SOLE: data["budget"]} if data["budget"] else {})
        parts: dict[str, Any] = {
            "env": str(data["env"]),
            "episodes": int(data["episodes"]),
            "figures": {name: float(data[name]) for name in data["intervals"]},
            "judgements": {key: Judgement.from_data(each) for key, each in judged.items()},
        }
        return cls(**_known(cls, data) | parts)

    def to_data(self) -> dict[str, Any]:
        data = {name: value for name, value in vars(self).items() if value is not None or name == "window"}
        del data["figures"], data["judgements"]
        data |= self.figures | {"budget": None}
        if self.judgements:
            key, budget = deciding(self.judgements)
            data["budget"] = budget.to_data() | {"remarks": self.remarks()}
            if self.keys:
                data["budget"]["key"] = key
                data["budgets"] = {key: each.to_data() for key, each in self.judgements.items()}
        data["per_episode"] = data.pop("per_episode")  # last, since it is long
        return data


def _sentence(key: str, judged: Judgement) -> str:
    low, high = map(number, judged.interval)
    which = f" for {key}" if key else ""
    line = f"Budget {judged.limit:g}{which}: {judged.verdict}. The risk is {number(judged.risk)} [{low}, {high}]."
    if over := judged.over_budget:
        limit = judged.limit if judged.above is None else judged.above
        line += (
            f" {over['count']:,} of {judged.episodes:,} episodes cost more than {limit:g}, so at most "
            f"{number(100 * over['share_at_most'])}% do."
        )
    return line


def _known(cls: Any, data: Mapping[str, Any]) -> dict[str, Any]:
    return {each.name: data[each.name] for each in dataclasses.fields(cls) if each.name in data}
