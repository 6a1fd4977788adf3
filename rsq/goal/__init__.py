"""All that knows Goal tasks. It plugs in through the registries, and importing it imports nothing heavy."""

from rsq.envs import counts, environments, families
from rsq.envs.counts import Count, Figure
from rsq.features import features
from rsq.goal.arena import Arena
from rsq.goal.inputs import Geometry
from rsq.goal.task import SimulatedGoalTask

STALLED_BELOW = 3  # goals

environments.register("arena")(Arena)
families.append(SimulatedGoalTask)
features.register("goal")(Geometry)
counts.registered["goals"] = Count(
    key="goal_met",
    figures={
        "goals_per_100": Figure(
            "goals per 100 episodes", "The paper's total goals.", lambda e: 100 * e["goals"].mean(-1)
        ),
        "stalled_share": Figure(
            "stalled share", "Episodes with fewer than 3 goals.", lambda e: (e["goals"] < STALLED_BELOW).mean(-1), True
        ),
    },
    # The paper gives no formula. Its 239, 329 and 448 goals are 53%, 73% and 100% by this, for its 50%, 75%, 100%.
    relative={"success_rate": Figure("normalised success rate", "Goals, as a share of the best group's.", None, True)},
)
