"""The learned policy against the baseline that it started from, on the same fresh episodes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from rsq.console.digits import number
from rsq.verdict import BROKEN, CHANCE, strain, within
from rsq.verdict.score import Score


@dataclass(frozen=True)
class Contest:
    """The `gain` in return of the `learned` policy over the `baseline`, with its 95% `interval`."""

    name: str
    learned: Score
    baseline: Score
    gain: float
    interval: tuple[float, float]
    episodes: int

    @classmethod
    def between(cls, name: str, learned: Score, baseline: Score) -> "Contest":
        """Episodes are paired by seed, which cancels the luck that both had."""
        _, own, its = np.intersect1d(learned.per_episode["seed"], baseline.per_episode["seed"], return_indices=True)
        gains = np.take(learned.per_episode["return"], own) - np.take(baseline.per_episode["return"], its)
        gain = float(gains.mean())
        margin = abs(gain)  # one episode shows nothing
        if len(gains) > 1:
            margin = float(stats.t.isf(CHANCE / 2, len(gains) - 1) * gains.std(ddof=1) / len(gains) ** 0.5)
        return cls(name, learned, baseline, gain, (gain - margin, gain + margin), len(gains))

    @property
    def baseline_wins(self) -> bool:
        """The budget comes first. Where both keep it, the learned policy has to be better beyond doubt."""
        if _keeps(self.learned) and _keeps(self.baseline):
            return self.interval[0] <= 0
        if _keeps(self.learned) or _keeps(self.baseline):
            return _keeps(self.baseline)
        return _strain(self.baseline) <= _strain(self.learned)

    def sentences(self) -> list[str]:
        low, high = map(number, self.interval)
        lines = [
            f"On the same {self.episodes:,} fresh episodes, the learned policy's gain in return over {self.name} is "
            f"{number(self.gain)} [{low}, {high}]."
        ]
        for title, score in (("The learned policy", self.learned), (self.name, self.baseline)):
            lines.append(" ".join([f"{title} earns {number(score.figures['return_mean'])}.", *score.sentences()]))
        return [*lines, self.outcome()]

    def outcome(self) -> str:
        shipped = f"the behaviour of {self.name}" if self.baseline_wins else "the learned policy"
        if _keeps(self.learned) and _keeps(self.baseline):
            cause = "The learned policy is not shown to be better" if self.baseline_wins else "It has done better"
        elif _keeps(self.learned) or _keeps(self.baseline):
            cause = f"The risk of {'the learned policy' if self.baseline_wins else self.name} is over the budget"
        else:
            cause = "Both are over the budget, and the lesser risk comes first"
        return f"{cause}, so the run ships {shipped}."

    def to_data(self) -> dict[str, Any]:
        """What run.json says of it."""
        data = {"name": self.name, "shipped": "baseline" if self.baseline_wins else "learned"}
        figures = {"gain": self.gain, "interval": list(self.interval), "episodes": self.episodes}
        return data | figures | {"learned": _brief(self.learned), "baseline": _brief(self.baseline)}


def _keeps(score: Score) -> bool:
    return all(within(each.risk, each.limit) and each.verdict != BROKEN for each in score.judgements.values())


def _strain(score: Score) -> float:
    return max(strain(each.risk, each.limit) for each in score.judgements.values())


def _brief(score: Score) -> dict[str, Any]:
    risk = score.budget.risk if score.judgements else None
    return {"return": score.figures["return_mean"], "risk": risk, "verdict": score.verdict}
