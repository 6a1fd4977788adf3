"""What the learner learns, on problems solved by hand, and what decides it."""

from pathlib import Path

import gymnasium as gym
import pytest
import torch
from gymnasium import spaces
from lightning import Callback
from tensordict import TensorDict
from toys import QUICK, scores_of

import rsq
from rsq.losses.risk_weight import level_of, weight_at
from rsq.policy import load_agent
from rsq.policy.agent import Signals
from rsq.recipe.model import Train
from rsq.runs.folder import Run
from rsq.training.calibration import cost_units
from rsq.training.points import Points
from rsq.training.replay import ANY_WEIGHT, transitions
from rsq.training.schedule import Schedule

SMALL = [*QUICK, "eval.episodes=0", "train.gamma=0.5", "network.hidden=16", "network.quantiles=4"]
EVERY_FRAME = [*SMALL, "train.frames=600", "train.frames_per_update=1"]
ARENA = ["eval.episodes=0", "wandb.mode=disabled", "train.frames=30000", "train.frames_per_update=600"]
ARENA += ["train.batch=64", "env.steps=100", "train.validation=0.05"]


class Coins(gym.Env):
    """Two tosses. The first pays 0 or 1 and the second 0 or 4, and a payment is also a violation of twice its size.

    An action shows only in the last observation.
    """

    observation_space, action_space = spaces.Discrete(4), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.tosses = 0
        return 0, {}

    def step(self, action):
        paid = (1, 4)[self.tosses] * int(self.np_random.integers(2))
        self.tosses += 1
        return self.tosses + action * (self.tosses == 2), paid, self.tosses == 2, False, {"cost": 2 * paid}


class OneStep(Coins):
    """Pays 1, and then ends or runs out of time."""

    def __init__(self, terminates):
        self.terminates = terminates

    def step(self, action):
        return 0, 1 - 1e-9 * action, self.terminates, not self.terminates, {}


def quantiles(run):
    """[heads, quantiles] in the environment's units, for the greedy action in state 0."""
    agent = load_agent(Run.open(run))
    with torch.no_grad():
        outputs = agent.network(agent.encode({"observation": torch.zeros(1, 1)}, agent.weight[None]))
        (chosen,) = outputs.of(agent.choose(outputs, agent.weight[None])[0])
    values = chosen * agent.units[: len(chosen), None]
    values[0] += agent.centre
    return values.tolist()


def weights(run):
    return torch.cat([each.detach().flatten() for each in load_agent(Run.open(run)).network.parameters()])


@pytest.mark.parametrize("multistep", [1, 3])
@pytest.mark.learning
def test_the_quantiles_of_a_known_return_distribution(tmp_path, multistep):
    """At γ = ½ the return is 0, 1, 2 or 3 with equal chance."""
    options = ["train.frames=6000", "loss.kappa=0.01", "loss.budget=null", f"train.multistep={multistep}"]
    stage, violation = quantiles(rsq.fit("rho095", [*SMALL, *options, "loss.penalty=0"], tmp_path, Coins))
    assert stage == pytest.approx([-3, -2, -1, 0], abs=0.15)
    assert violation == pytest.approx([0, 2, 4, 6], abs=0.3)


@pytest.mark.parametrize("recipe", ["avi", "qr"])
@pytest.mark.parametrize(("terminates", "value"), [(True, -1), (False, -1 / (1 - 0.5))])
def test_a_time_limit_bootstraps_and_a_termination_does_not(tmp_path, recipe, terminates, value):
    run = rsq.fit(recipe, [*EVERY_FRAME, "train.target_every=8"], tmp_path, OneStep(terminates))
    (stage,) = quantiles(run)
    assert sum(stage) / len(stage) == pytest.approx(value, abs=0.1)


@pytest.mark.learning
def test_a_soft_target_reaches_the_same_value(tmp_path):
    soft = [*EVERY_FRAME, "train.target_every=1", "train.target_mix=0.1"]
    assert quantiles(rsq.fit("avi", soft, tmp_path, OneStep(False))) == [pytest.approx([-2], abs=0.1)]


def test_values_stay_within_what_the_costs_allow(tmp_path):
    """A target network that gives a thousand times its due is cut back to the sum of a reward of 1 for ever."""

    class Inflate(Callback):
        def on_train_batch_start(self, trainer, module, *_):
            module.target.bias.fill_(-1000)

    run = rsq.fit("avi", EVERY_FRAME, tmp_path, OneStep(False), callbacks=[Inflate()])
    assert load_agent(Run.open(run)).bounds.tolist() == [[-2, 0], [0, 0]]
    assert quantiles(run) == [pytest.approx([-2], abs=0.1)]


@pytest.mark.parametrize(("value", "cause"), [(1e4, "far beyond what the costs allow"), (torch.nan, "not finite")])
def test_divergence_stops_the_run_and_leaves_a_whole_checkpoint(tmp_path, value, cause):
    class Upset(Callback):
        def on_train_batch_start(self, trainer, module, *_):
            if module.updates == 20:
                module.online.bias.data.fill_(value)

    options = [*SMALL, "train.frames=60", "train.checkpoint_seconds=0"]
    with pytest.raises(rsq.RsqError, match=f"diverged after 21 updates: .*{cause}.*checkpoint is intact"):
        rsq.fit("qr", options, tmp_path, OneStep(False), callbacks=[Upset()])
    assert weights(tmp_path).abs().max() < 10
    assert Run(rsq.fit("qr", options, tmp_path, OneStep(False), resume=True)).finished()


@pytest.mark.parametrize(
    ("costly", "share", "unit"),
    [(slice(50, None), 0, 50), (slice(50, None), 0.1, 10), (slice(None), 0.1, 100), (slice(5), 0.1, 50)],
)
def test_an_actors_unit_of_violation_follows_its_earliest_transitions_alone(costly, share, unit):
    violations = torch.zeros(100, 1)
    violations[costly] = 1
    columns = {"stage_cost": torch.ones(100), "violation_cost": violations, "discount": torch.full([100], 0.99)}
    sample = TensorDict(columns | {"terminated": torch.zeros(100, dtype=torch.bool)}, [100])
    assert cost_units(sample, share).tolist() == pytest.approx([100, unit], rel=1e-4)


def test_multistep_sums_stop_at_an_episodes_end_and_before_exploration():
    steps = torch.arange(6.0)[None, :, None]
    ends = torch.tensor([0, 1, 0, 0, 0, 0]).bool()[None, :, None]
    after = {"observation": steps + 0.5, "reward": -(10**steps), "cost": torch.ones(1, 6, 1), "done": ends}
    actions = {"action": torch.tensor([[0, 0, 0, 0, 1, 0]]), "greedy": torch.zeros(1, 6).long()}
    actions["weight"] = torch.full((1, 6, 1), 0.5)
    rollout = TensorDict({"observation": steps, **actions, "next": {**after, "terminated": ends}}, [1, 6])
    found = transitions(rollout, discount=0.5, multistep=3)
    assert found["stage_cost"].tolist() == [6, 10, 600, 1000, 60_000, 100_000]
    assert found["next_observation"].flatten().tolist() == [1.5, 1.5, 3.5, 3.5, 5.5, 5.5]
    assert found["discount"].tolist() == [0.25, 0.5] * 3
    assert found["terminated"].tolist() == [True] * 2 + [False] * 4
    assert found["weight"][:, 0].tolist() == [0.5, ANY_WEIGHT] * 3
    cut = transitions(rollout, 0.5, 3, one_step=torch.arange(6)[None] == 2)
    assert cut["stage_cost"].tolist() == [6, 10, 100, 1000, 60_000, 100_000]
    assert [cut[name][2].item() for name in ("weight", "discount", "next_observation")] == [ANY_WEIGHT, 0.5, 2.5]
    myopic = transitions(rollout, discount=0, multistep=3)
    assert myopic["stage_cost"].tolist() == [10**step for step in range(6)] and not myopic["discount"].any()


@pytest.fixture(scope="module")
def arena_run(tmp_path_factory):
    return rsq.fit("rho095", ARENA, tmp_path_factory.mktemp("arena"))


def test_a_seed_repeats_exactly_on_any_number_of_cores(tmp_path):
    options = [*ARENA, "train.frames_per_update=100"]  # three updates in a round
    one, two = (rsq.fit("rho095", [*options, f"train.threads={count}"], tmp_path / str(count)) for count in (1, 2))
    assert torch.equal(weights(one), weights(two))
    assert Run(one).metrics() == Run(two).metrics()


@pytest.mark.parametrize("change", ["seed=1", "loss.beta=0.9", "estimator.name=empirical", "estimator.name=gaussian"])
@pytest.mark.learning
def test_the_seed_beta_and_the_estimator_each_change_the_policy(arena_run, tmp_path, change):
    batch = rsq.envs.environments.make("arena").make(500)
    batch.reset(range(500), range(500))
    runs = arena_run, rsq.fit("rho095", [*ARENA, change], tmp_path)
    first, second = (load_agent(Run.open(run))(Signals(torch.from_numpy(batch.observations)))[0] for run in runs)
    assert (first != second).float().mean() > 0.02


def test_beta_does_not_change_the_published_form(tmp_path):
    short = [*QUICK, "eval.episodes=0", "env.id=arena", "train.frames=300"]
    first, second = (weights(rsq.fit(f"paper/{name}", short, tmp_path / name)) for name in ("rho090", "rho095"))
    assert torch.equal(first, second) and first.any()


@pytest.mark.parametrize(("features", "tuned"), [("raw", False), ("normalised", False), ("raw", True)])
def test_a_policy_from_the_arena_ignores_the_sensors_that_it_lacks(tmp_path, features, tuned):
    short = [*QUICK, "eval.episodes=0", "train.frames=2000", f"env.features={features}"]
    run = rsq.fit("paper/qr", [*short, "env.id=arena"], tmp_path / "arena")
    if tuned:  # on the simulator, where they are not zero
        run = rsq.fit("paper/qr", [*short, "train.frames=40", f"train.start_from={run}"], tmp_path / "tuned")
    agent = load_agent(Run.open(run))
    batch = rsq.envs.environments.make("arena").make(50)
    batch.reset(range(50), range(50))
    readings = torch.from_numpy(batch.observations)
    lacking = (readings == 0).all(0)
    assert lacking.sum() == 21
    with torch.no_grad():
        own, real, moved = (
            agent.network(agent.inputs(agent.inputs.perceive(readings + added))).every()
            for added in (0, 9.8 * lacking, ~lacking)
        )
    assert torch.equal(own, real) and not torch.equal(own, moved)


@pytest.mark.parametrize("task", ["SafetyCarGoal2-v0", "SafetyPointGoal1-v0"])
@pytest.mark.learning
def test_it_trains_and_scores_on_the_real_simulator(arena_run, tmp_path, task):
    short = [
        *QUICK,
        "train.frames=2000",
        "train.validation=0.01",
        "eval.seeds=[0]",
        "eval.episodes=1",
        "loss.budget=null",
    ]
    run = rsq.fit("simulator/finetune", [*short, f"train.start_from={arena_run}", f"env.id={task}"], tmp_path)
    (score,) = scores_of(Run(run))
    assert (score["env"], score["per_episode"]["frames"]) == (task, [1000])
    assert not torch.equal(weights(run), weights(arena_run))


def test_small_batches_get_longer_rounds_of_as_many_environments_but_not_with_an_actor():
    def rounds(batch, has_actor):
        schedule = Schedule(Train(frames=10**6, frames_per_update=10, batch=batch), 8, 1, 0, has_actor)
        return schedule.num_envs, schedule.steps, schedule.updates

    assert rounds(1024, False) == rounds(128, True) == (8, 40, 32)
    assert rounds(128, False) == (8, 120, 96)


@pytest.mark.parametrize(("name", "lowest"), [("4-box", 0.3), ("4", 0)])
def test_a_focus_keeps_near_the_agents_weight_and_opens_lower_ones_to_an_actor_as_training_closes(name, lowest):
    agent = load_agent(Run.open(Path(__file__).parent / "data" / f"run-format-{name}"))
    train = Train(frames=1000, frames_per_update=10, focus=0.8)
    agent.weight.copy_(weight_at(torch.tensor([0.4])))
    schedule = Schedule(train, 8, 1, 0, True)
    weights, draws = Points(agent, schedule, train), torch.linspace(0, 1, 1000)[:, None]
    schedule.frames = 500
    levels = level_of(weights(draws))
    assert levels.min() == pytest.approx(lowest) and levels.max() > 0.99 and (levels < 0.501).float().mean() > 0.8
    schedule.frames = 1000
    assert weights(draws).min() == 0
