"""What an evaluation scores: a run's agent, or a user's controller."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

from rsq.envs.base import Batch
from rsq.envs.controllers import Controlled, Controller
from rsq.envs.spaces import Spaces
from rsq.evaluation.drivers import Driver, Greedy
from rsq.losses import Loss
from rsq.losses.penalised import constraints_of
from rsq.policy.agent import Agent
from rsq.policy.release import judge_of
from rsq.runs.evidence.digest import digest_of
from rsq.verdict.judge import Judge


class Candidate(NamedTuple):
    """`driver` makes what acts in a batch. `keys` are those of several costs, and `judge` holds it to any budget."""

    driver: Callable[[Batch], Driver]
    keys: tuple[str, ...]
    judge: Judge | None
    spaces: Spaces | None = None
    digest: str | None = None

    @classmethod
    def of(cls, agent: Agent) -> Self:
        """As it is deployed."""
        driver: Callable[[Batch], Driver] = functools.partial(Greedy, agent)
        if agent.baseline and agent.baseline.controller and agent.defers:
            driver = functools.partial(Controlled, agent.baseline.controller, agent.constraints)
        return cls(driver, agent.constraints, judge_of(agent.loss), agent.spaces, digest_of(agent.state_dict()))

    @classmethod
    def of_controller(cls, controller: Controller, loss: Loss) -> Self:
        keys = constraints_of(loss)
        return cls(functools.partial(Controlled, controller, keys), keys, judge_of(loss))
