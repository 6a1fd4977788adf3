"""Cost feedback: a policy that is told each step's cost rations its budget."""

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces
from scipy import integrate, stats
from toys import QUICK, TINY
from valves import Valve

import rsq
from rsq.policy import load_agent
from rsq.runs.folder import Run
from rsq.training.callbacks.dual_ascent import dual_ascent

pytestmark = pytest.mark.usefixtures("command")
SMALL = [*QUICK, "env.id=test_feedback:Sluice", "loss.budget=3.5", "network.hidden=[32,32]", "train.batch=64"]
SMALL += ["train.frames=4000", "train.frames_per_update=4", "train.validation=6", "eval.episodes=200"]


class Sluice(Valve):
    """Opening earns the pressure, and always costs 1."""

    length = 10

    def step(self, opened):
        earned = opened * self.pressure
        seen, _, over, _, _ = super().step(opened)
        return seen, earned, False, over, {"cost": float(opened)}


def optimum(openings):
    """By backward induction: open if the pressure is over what an opening is worth later."""
    values = np.zeros(openings + 1)
    for _ in range(Sluice.length):
        values[1:] += (1 - np.diff(values)) ** 2 / 2
    return values[-1]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return rsq.fit(
        "rho095", [*SMALL, "env.cost_feedback=true", "train.frames=14000"], tmp_path_factory.mktemp("feedback")
    )


def test_it_spends_its_whole_allowance_and_no_more(trained):
    (score,) = Run(trained).scores()
    assert score.budget.risk <= 3.5 and score.figures["cost_mean"] > 2.7
    assert score.figures["return_mean"] > 0.93 * optimum(3)


def test_one_fit_learns_other_budgets(trained):
    score = rsq.evaluate(trained, budget=8, episodes=100)
    assert score["cost_cvar95"] <= 8 and score["return_mean"] > optimum(4)


def test_without_feedback_a_fit_earns_less_and_says_why(capsys):
    (score,) = Run(rsq.fit("rho095", [*SMALL, "loss.budget=6.5", "train.validation=3"], "run")).scores()
    assert score.figures["return_mean"] < 0.8 * optimum(6)
    assert "env.cost_feedback=true" in capsys.readouterr().err


def test_the_loaded_policy_and_its_export_play_the_episodes_that_were_scored(trained, command):
    assert "Give the last step's cost as `cost`" in command("export", trained, "--out", "policy.onnx").err
    policy, model, env = rsq.load_policy(trained), onnxruntime.InferenceSession("policy.onnx"), Sluice()
    scored = Run(trained).scores()[0].per_episode
    for seed, expected in zip(scored["seed"][:20], scored["return"], strict=False):
        policy.reset()
        (observation, _), cost, earned = env.reset(seed=seed), 0.0, 0.0
        spent = elapsed = np.zeros((1, 1), np.float32)
        for _ in range(env.length):
            given = {"observation": observation[None], "cost": np.float32([cost]), "spent": spent, "elapsed": elapsed}
            action, risk, spent, elapsed = model.run(["action", "risk", "next_spent", "next_elapsed"], given)
            assert action[0] == policy(observation, cost=cost)
            assert risk[0] == pytest.approx(policy.risk(observation), abs=1e-4)
            observation, reward, *_, info = env.step(action[0])
            cost, earned = info["cost"], earned + reward
        assert earned == pytest.approx(expected)


@pytest.mark.parametrize(("cost", "message"), [(None, r"cost=c\)"), (-1, "not negative"), (np.nan, "finite")])
def test_the_policy_raises_without_a_cost(trained, cost, message):
    with pytest.raises(rsq.InputError, match=message):
        rsq.load_policy(trained)(np.float32([0.5]), cost=cost)


class Busy(Sluice):
    """Two costs, a mask, and an action that is partly real."""

    action_space = spaces.Tuple([spaces.Discrete(3), spaces.Box(0, 1, (1,))])

    def action_masks(self):
        return [True, True, self.pressure > 0.5]

    def step(self, action):
        assert self.action_masks()[action[0]]
        *outcome, _ = super().step(float(action[1][0]))
        return *outcome, {"heat": float(action[0]), "wear": float(action[1][0])}


@pytest.mark.parametrize("loss", ["loss.excess=estimator", "loss.name=chance"])
def test_it_works_with_several_budgets_masks_and_real_values(command, loss):
    words = [
        "env.id=test_feedback:Busy",
        "env.cost_feedback=true",
        "env.history=1",
        "loss.budget={heat: 0.5, wear: 0.9}",
    ]
    run = rsq.fit("rho095", [*TINY, *words, "train.validation=0.1", loss], "run")
    assert command("export", run, "--out", "policy.onnx", "--unsafe").code == 0
    policy, model = rsq.load_policy(run, unsafe=True), onnxruntime.InferenceSession("policy.onnx")
    memory = {each.name: np.zeros((1, each.shape[1]), np.float32) for each in model.get_inputs()[4:]}
    observation, mask = np.float32([0.3]), np.array([False, True, False])
    with pytest.raises(rsq.InputError, match="with the keys heat, wear"):
        policy(observation, mask=mask, cost=1.0)
    for step in range(3):
        given = {"observation": observation[None], "mask": mask[None], "cost.heat": [1], "cost.wear": [0.25]}
        discrete, real, *later = model.run(
            ["action.0", "action.1", *(f"next_{name}" for name in memory)], given | memory
        )
        memory = dict(zip(memory, later, strict=True))
        action = policy(observation, mask=mask, cost={"heat": 1, "wear": 0.25})
        assert action[0] == discrete[0] == 1 and action[1] == pytest.approx(real[0], abs=1e-5)
        assert memory["spent"].tolist() == [[step + 1, (step + 1) / 4]]


@pytest.mark.parametrize(
    ("change", "message"), [("loss.budget=null", "needs a loss.budget"), ("train.multistep=3", "=1")]
)
def test_feedback_that_cannot_work_is_refused(change, message):
    with pytest.raises(rsq.InputError, match=message):
        rsq.fit("rho095", [*SMALL, "env.cost_feedback=true", change], "run")


@pytest.mark.parametrize("excess", ["critic", "estimator"])
def test_the_charges_of_an_episode_sum_to_its_cost_beyond_the_threshold(excess):
    costs = torch.tensor(np.random.default_rng(0).exponential(size=(200, 10, 1)))
    allowances = (10 - (costs.cumsum(1) - costs)).relu()
    ends = (torch.arange(10) == 9)[:, None]
    beyond = costs.sum(1) - 10
    charged = rsq.losses.make("cvar", excess=excess).charge(costs, allowances, ends).sum(1)
    torch.testing.assert_close(charged, beyond.relu() if excess == "critic" else beyond)


def test_each_estimator_gives_its_own_expected_excess():
    atoms = np.random.default_rng(0).exponential(size=16) - 2
    densities = {"kde": stats.gaussian_kde(atoms), "gaussian": stats.norm(atoms.mean(), atoms.std(ddof=1))}
    expected = {
        name: integrate.quad(lambda x, own=own: x * own.pdf(x).item(), 0, 30)[0] for name, own in densities.items()
    }
    for name, value in (expected | {"empirical": atoms.clip(min=0).mean()}).items():
        assert float(rsq.risk.make(name).excess_of_atoms(torch.tensor(atoms))) == pytest.approx(value)


def test_the_weight_rises_past_30_while_the_risk_is_too_high():
    assert dual_ascent(0.3, [100] * 5, budget=1, step=0.06) > 300


class Orders(gym.Env):
    observation_space, action_space = spaces.Discrete(1), spaces.Box(0, 20, (1,), np.int64)

    def __init__(self, masked=False):
        self.info = {"action_mask": np.arange(21) < 5} if masked else {}

    def reset(self, *, seed=None, options=None):
        return 0, self.info

    def step(self, action):
        return 0, -abs(int(action[0]) - 13) / 10, True, False, self.info


@pytest.mark.parametrize(
    ("key", "best", "listed"), [("kwargs={}", 13, 1), ("kwargs.masked=true", 4, 21), ("ordered=false", 13, 21)]
)
def test_ordered_whole_numbers_get_an_actor_unless_they_are_masked(key, best, listed):
    words = [*QUICK, f"env.{key}", "train.frames=900", "network.hidden=16", "train.batch=64", "eval.episodes=0"]
    run = rsq.fit("avi", [*words, "train.learning_rate=0.01", "train.frames_per_update=3"], "run", env=Orders)
    assert rsq.load_policy(run)(0, mask=np.arange(21) < 5 if best == 4 else None) == [best]
    assert len(load_agent(Run(run)).spaces.actions) == listed


def test_a_critic_starts_as_an_optimist_where_every_step_costs_the_same():
    words = [*QUICK, "train.frames=400", "train.frames_per_update=40", "eval.episodes=0"]
    assert Run(rsq.fit("avi", words, "run", env="MountainCar-v0")).metrics()[0]["cost_to_go"] < 10  # and not 100


def test_centring_changes_no_value_even_where_episodes_end():
    def make():
        return gym.wrappers.TransformReward(Valve(), lambda reward: reward + 100)

    words = [*QUICK, "train.frames=1500", "network.hidden=16", "train.batch=64", "train.gamma=0.5", "eval.episodes=0"]
    run = Run(rsq.fit("avi", words, "run", env=make))
    assert run.metrics()[-1]["cost_to_go"] == pytest.approx(-101 / (1 - 0.5 * 0.8), rel=0.05)


class Season(Valve):
    """An order costs 1, and earns 2 a step later. Nothing shows the time."""

    def reset(self, *, seed=None, options=None):
        self.day, self.ordered = 0, 0
        return np.float32([0]), {}

    def step(self, order):
        reward, self.ordered = 2 * self.ordered - order, order
        self.day += 1
        return np.float32([order]), reward, self.day == 3, False, {"cost": 0.0}


def test_it_plans_for_the_end_of_a_task_that_terminates_after_a_fixed_time():
    words = ["env.cost_feedback=true", "loss.budget=1", "train.frames=600", "train.validation=0.2", "eval.episodes=1"]
    words += ["network.hidden=16", "train.batch=64", "train.learning_rate=0.01"]
    run = Run(rsq.fit("rho095", [*QUICK, *words], "run", env=Season))
    assert run.scores()[0].figures["return_mean"] == 2  # an order on the last day would leave 1
