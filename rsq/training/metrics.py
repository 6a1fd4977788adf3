"""The rows of metrics.csv, which also go to W&B and to the progress bar."""

from typing import Any

import numpy as np
from lightning import Callback, LightningModule, Trainer

from rsq.evaluation.report import number
from rsq.evaluation.scores import cvar95
from rsq.progress import Progress
from rsq.run import Run
from rsq.tracking import Tracker
from rsq.training.learner import Learner
from rsq.training.steering import Steering

ROWS = 100
SHOWN = {"episode/return": "return", "episode/goals": "goals", "episode/cost": "cost", "weight": "weight"}


class Metrics(Callback):
    """Writes a row for each hundredth of the frames. Rows hold no clock time, so that a seed repeats them exactly."""

    def __init__(self, run: Run, learner: Learner, steering: Steering | None, tracker: Tracker) -> None:
        self.run, self.learner, self.steering, self.tracker = run, learner, steering, tracker
        self.rows: list[dict[str, float]] = []
        self.progress = Progress("Training", learner.schedule.frames)

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, outputs: Any, *_: Any) -> None:
        frames, total = self.learner.experience.env.frames, self.learner.schedule.frames
        if not self.rows or frames * ROWS // total > self.rows[-1]["frames"] * ROWS // total:
            row = {"frames": frames, "updates": self.learner.updates, **outputs, **self._measured()}
            self.rows.append(row)
            self.run.write_metrics(self.rows)
            self.tracker.log(row)
        last = self.rows[-1]
        self.progress.show(
            frames, "  ".join(f"{label} {number(last[key])}" for key, label in SHOWN.items() if key in last)
        )

    def _measured(self) -> dict[str, float]:
        experience = self.learner.experience
        row = {"weight": float(experience.agent.weight)}
        if experience.env.recent:
            reward, cost, goals, frames = np.array(experience.env.recent).T.copy()
            means = {"return": reward.mean(), "goals": goals.mean(), "cost": cost.mean(), "frames": frames.mean()}
            row |= {f"episode/{name}": float(mean) for name, mean in {**means, "cost_cvar95": cvar95(cost)}.items()}
        if self.steering and self.steering.candidates:
            latest = self.steering.candidates[-1]
            if latest["frames"] >= self.rows[-1]["frames"]:
                measured = {"return": latest["reward"], "goals": latest["goals"], "risk": latest["risk"]}
                row |= {f"validation/{name}": value for name, value in measured.items()}
        return row
