"""Real-valued actions, several constraints, masks and images: each is learned, and all work together."""

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
import torch
from gymnasium import spaces
from test_lightning import Mine
from toys import QUICK

import rsq
from rsq.policy import load_agent
from rsq.runs.folder import Run
from rsq.runs.storage import load_tensors

SMALL = [*QUICK, "network.hidden=[32,32]", "train.batch=64", "eval.episodes=2", "train.validation=0.2"]
FEW_STEPS = [*QUICK, "train.frames=120", "train.batch=8", "network.hidden=8", "eval.episodes=1", "train.validation=0.1"]
pytestmark = pytest.mark.usefixtures("command", "fresh_parts")


class Task(gym.Env):
    """One step. A subclass draws what is `seen`, with an info, and gives an action's `outcome`."""

    length = 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.seen()

    def step(self, action):
        assert action in self.action_space
        self.steps += 1
        (reward, costs), (seen, info) = self.outcome(action), self.seen()
        return seen, float(reward), self.steps == self.length, False, info | costs


class Tap(Task):
    """The flow should match the demand, and what is over 12 litres spills."""

    observation_space, action_space = spaces.Box(0, 20, (1,)), spaces.Box(0, 20, (1,))

    def seen(self):
        self.demand = self.np_random.uniform(0, 20)
        return np.float32([self.demand]), {}

    def outcome(self, action):
        return -abs(action[0] - self.demand), {"cost": max(0.0, action[0] - 12)}


class Mill(Task):
    """The faster speeds earn more. One is loud and one is hot."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(4)

    def seen(self):
        return 0, {}

    def outcome(self, action):
        return action, {"noise": float(action == 2), "heat": 100.0 * (action == 3)}


class Berths(Task):
    """The highest berth pays most, and is always taken at the second step."""

    observation_space, action_space, length = spaces.Discrete(3), spaces.Discrete(3), 2

    def seen(self):
        self.free = np.int8([1, self.np_random.integers(2), self.steps == 0])
        return self.steps, {"action_mask": self.free.copy()}

    def outcome(self, action):
        assert self.free[action]
        return (1, 2, 10)[action], {"cost": 0.0}


class Lamp(Task):
    """Going earns 1, and costs 1 if the lamp, wherever it hangs, is red."""

    observation_space, action_space = spaces.Box(0, 255, (3, 12, 12), np.uint8), spaces.Discrete(2)

    def seen(self):
        self.picture = self.np_random.integers(0, 60, (3, 12, 12), dtype=np.uint8)
        self.red, (row, column) = bool(self.np_random.integers(2)), self.np_random.integers(10, size=2)
        self.picture[1 - self.red, row : row + 3, column : column + 3] = 255
        return self.picture, {}

    def outcome(self, action):
        return action, {"cost": float(action and self.red)}


class Rover(Task):
    """Every kind at once."""

    observation_space = spaces.Dict(
        camera=spaces.Box(0, 255, (9, 35, 3), np.uint8),
        depth=spaces.Box(0, 255, (8, 8), np.uint8),
        tilt=spaces.Box(0, 1),
    )
    action_space = spaces.Dict(gear=spaces.Discrete(3), wheels=spaces.Box(-2, 5, (2,)))
    length = 5

    def seen(self):
        self.observation_space.seed(int(self.np_random.integers(2**30)))
        self.free = np.roll([True, True, False], self.np_random.integers(3))
        return self.observation_space.sample(), {"action_mask": self.free.copy()}

    def outcome(self, action):
        assert self.free[action["gear"]]
        heat, wear = abs(float(action["wheels"][0])), float(action["gear"])
        return action["wheels"].sum(), {"heat": heat, "wear": wear, "cost": heat + wear}


def fit(env, *overrides, recipe="rho095", out="run", **options):
    return Run(rsq.fit(recipe, overrides, out, env, **options))


@pytest.mark.learning
def test_an_actor_gives_real_values_and_holds_back_for_a_budget():
    run = fit(Tap, *SMALL, "train.frames=8000", "train.frames_per_update=4", "loss.budget=1")
    demands = np.float32([[3], [7.5], [19]])
    flows = [[rsq.load_policy(run.path, budget=budget)(each)[0] for each in demands] for budget in (None, 100)]
    assert flows[0] == pytest.approx([3, 7.5, 12], abs=1.5) and flows[1] == pytest.approx([3, 7.5, 19], abs=1.5)


class Stopwatch(Task):
    observation_space, action_space, length = spaces.Box(0, 300, (1,)), spaces.Box(0, 1, (1,)), 300

    def seen(self):
        return np.float32([self.steps]), {}

    def outcome(self, action):
        return 1 + action[0], {}


def test_sums_of_several_steps_end_and_a_second_critic_gets_its_say_when_the_recipe_says():
    def trained(out, *overrides):
        options = ["train.frames=1280", "train.frames_per_update=64", "env.count=1", "train.keep_replay=true"]
        return fit(Stopwatch, *SMALL, *options, "eval.episodes=0", *overrides, recipe="qr", out=out)

    options = ["train.multistep=3", "train.multistep_until=0.5", "train.gamma=0.5", "network.critics=2"]
    late, never = (trained(str(share), *options, f"train.pessimism_from={share}") for share in (0.5, 1))
    discounts = load_tensors(max(late.checkpoints.glob("*.pt")))["replay"]["held"]["discount"]
    assert discounts[:640].median() == 0.125 and set(discounts[640:].tolist()) == {0.5}
    losses = [[row["loss/total"] for row in each.metrics()] for each in (late, never)]
    assert losses[0][:9] == losses[1][:9] and losses[0][-1] != losses[1][-1]


class Idle(Stopwatch):
    """An action shows only in the last observation, from which nothing is learned."""

    length = 20

    def step(self, action):
        seen, _, terminated, truncated, info = super().step(action)
        return seen + action * terminated, 0, terminated, truncated, info


@pytest.mark.parametrize("optimiser", ["adam", "soap"])
def test_without_a_gradient_weight_decay_shrinks_each_matrix_at_its_rate_and_nothing_else(optimiser):
    options = [*SMALL, "train.frames=64", "train.decay=0", "train.learning_rate=1e-2", f"train.optimiser={optimiser}"]
    plain, decayed = (
        fit(Idle, *options, "eval.episodes=0", f"train.weight_decay={rate}", recipe="qr", out=str(rate))
        for rate in (0, 3)
    )
    kept, before = np.exp(-3e-2 * decayed.metrics()[-1]["updates"]), load_agent(plain).network.state_dict()
    expected = {name: each * kept if each.ndim > 1 else each for name, each in before.items()}
    torch.testing.assert_close(load_agent(decayed).network.state_dict(), expected)
    assert kept < 0.7


@pytest.mark.learning
def test_each_constraint_has_its_own_risk_and_weight():
    run = fit(Mill, *SMALL, "train.frames=3000", "loss.budget={noise: 0.5, heat: 1000}", "train.frames_per_update=4")
    agent, policy = load_agent(run), rsq.load_policy(run.path)
    assert agent.constraints == ("heat", "noise") and policy(0) == 3
    assert policy.risk(0) == {"heat": pytest.approx(100, rel=0.2), "noise": pytest.approx(0, abs=0.2)}
    weights = torch.tensor([[0.0, 0], [3, 0], [3, 3]])
    assert agent.greedy({"observation": torch.zeros(3, 1)}, weights)[0].tolist() == [3, 2, 1]


def test_a_mask_holds_in_exploration_targets_and_the_policy():
    """The best first berth is worth 10 and then 1.5. If targets ignored the mask, they could reach 20."""
    run = fit(Berths, *SMALL, "train.frames=1500", "train.gamma=1", "train.multistep=1", recipe="avi")
    agent, policy = load_agent(run), rsq.load_policy(run.path)
    values = (
        -agent.network(agent.encode({"observation": torch.zeros(1, 1)}, agent.weight[None])).means(0) * agent.units[0]
    )
    assert (values[0] - agent.centre).tolist() == pytest.approx([2.5, 3.5, 11.5], abs=0.3)
    assert [policy(0, mask=mask) for mask in ([1, 1, 1], [1, 1, 0], [True, False, False])] == [2, 1, 0]
    with pytest.raises(rsq.InputError, match="allows nothing"):
        policy(0, mask=[0, 0, 0])


@pytest.mark.learning
def test_an_image_gets_the_conv_network_and_stays_uint8():
    run = fit(Lamp, *SMALL, "train.frames=1600", "loss.budget=0.5", "train.keep_replay=true")
    held = load_tensors(max(run.checkpoints.iterdir()))["replay"]["held"]
    assert run.settings()["network"]["name"] == "conv" and held["observation"].shape[1] == 0
    assert held["pixels"].dtype == held["next_pixels"].dtype == torch.uint8
    policy, env = rsq.load_policy(run.path), Lamp()
    assert all(policy(env.reset(seed=seed)[0]) != env.red for seed in range(40))


@pytest.mark.parametrize("recipe", ["avi", "qr", "expectation", "paper/rho095"])
def test_every_kind_trains_under_each_loss(recipe):
    budget = ["loss.budget=50"] * (recipe == "expectation")
    run = fit(Rover, *FEW_STEPS, *budget, "env.grid=null", "env.features=normalised", recipe=recipe)
    (seen, info), policy = Rover().reset(seed=0), rsq.load_policy(run.path)
    action = policy(seen, info["action_mask"])
    assert action in Rover.action_space and info["action_mask"][action["gear"]]
    assert (action["wheels"] != 1.5).all()  # where an actor starts


def test_every_kind_resumes_and_exports(command):
    words = [*FEW_STEPS, "loss.budget={heat: 9, wear: 9}", "env.history=1", "train.checkpoint_seconds=0"]
    with pytest.raises(AssertionError):
        fit(Rover, *words, callbacks=[Mine(fail_at=4)])
    assert fit(Rover, *words, resume=True).finished() and command("export", "run", "--out", "policy.onnx").code == 0
    model, policy, env = onnxruntime.InferenceSession("policy.onnx"), rsq.load_policy("run"), Rover()
    names = [each.name for each in model.get_outputs()]
    assert names == ["action.gear", "action.wheels", "risk.heat", "risk.wear", "next_history", "unfamiliar"]
    (seen, info), history = env.reset(seed=0), np.zeros((1, model.get_inputs()[-1].shape[1]), np.float32)
    for _ in range(env.length):
        inputs = {f"observation.{key}": array[None] for key, array in seen.items()}
        gear, wheels, *risks, history, _ = model.run(
            None, inputs | {"mask": info["action_mask"][None], "history": history}
        )
        action = policy(seen, mask=info["action_mask"])
        assert gear[0] == action["gear"] and wheels[0] == pytest.approx(action["wheels"], abs=1e-4)
        assert np.ravel(risks) == pytest.approx([*policy.risk(seen).values()], rel=1e-2, abs=1e-3)
        seen, *_, info = env.step(action)
    assert np.isnan(model.run(["risk.heat"], inputs | {"mask": np.zeros((1, 3), bool), "history": history})).all()


def test_a_loss_reads_every_action_of_a_grid():
    @rsq.losses.register("every")
    class Every(rsq.losses.Loss):
        def terms(self, prediction, estimator):
            return {"total": (prediction.quantiles - torch.tensor([[1.0], [1.0], [0.0]])).square().mean()}

    for resume in (False, True):
        run = fit(Tap, *FEW_STEPS, "loss.name=every", "env.grid=3", recipe="qr", resume=resume)
    assert run.settings()["env"]["grid"] == 3 and rsq.load_policy(run.path)([1.0]) == [20]
