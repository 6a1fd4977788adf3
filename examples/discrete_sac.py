"""TorchRL's discrete SAC, kept within a budget by rsq's penalty and controller. Run it from this folder."""

import gymnasium as gym
import torch
from tensordict import TensorDict
from tensordict.nn import TensorDictModule
from torch.distributions import Categorical
from torchrl.data import LazyTensorStorage, ReplayBuffer
from torchrl.modules import MLP, ProbabilisticActor
from torchrl.objectives import DiscreteSACLoss, SoftUpdate

import rsq
from rsq.losses import BudgetController, risk_penalty
from rsq.losses.pinball import quantile_huber

ACTIONS, QUANTILES, GAMMA, BETA = 5, 16, 0.5, 0.95


def play(env, policy, episodes):
    """Transitions [episodes, steps]."""
    steps = []
    for _ in range(episodes):
        (seen, _), done = env.reset(), False
        while not done:
            action = policy(torch.from_numpy(seen))
            after, reward, terminated, truncated, info = env.step(int(action))
            done = terminated or truncated
            outcome = {"observation": after, "reward": [float(reward)], "done": [done], "terminated": [terminated]}
            steps.append({"observation": seen, "action": action, "cost": float(info["cost"]), "next": outcome})
            seen = after
    return torch.stack([TensorDict(step) for step in steps]).view(episodes, -1)


def train(budget, rounds=20, seed=0):
    """The greedy policy with the best return among those that kept the budget, or None."""
    torch.manual_seed(seed)
    env = gym.make("shop:Shop-v0")
    env.reset(seed=seed)
    logits, values, costs = (MLP(1, size, num_cells=[32, 32]) for size in (ACTIONS, ACTIONS, (ACTIONS, QUANTILES)))
    actor = ProbabilisticActor(
        TensorDictModule(logits, "observation", "logits"), "logits", distribution_class=Categorical
    )
    critic = TensorDictModule(values, "observation", "action_value")
    sac = DiscreteSACLoss(
        actor, critic, action_space="categorical", num_actions=ACTIONS, alpha_init=0.1, fixed_alpha=True
    )
    sac.make_value_estimator(gamma=GAMMA)
    targets, adam = SoftUpdate(sac, tau=0.05), torch.optim.Adam([*sac.parameters(), *costs.parameters()], 5e-3)
    replay = ReplayBuffer(storage=LazyTensorStorage(10_000), batch_size=256)
    replay.extend(play(env, lambda _: torch.randint(ACTIONS, ()), 100).view(-1))
    estimator, controller, kept = rsq.risk.make("kde"), BudgetController(budget), []

    for _ in range(rounds):
        for _ in range(40):
            batch = replay.sample()
            after, rows = batch["next"], torch.arange(len(batch))
            # A second critic learns the quantiles of the violation cost-to-go.
            quantiles = costs(batch["observation"])
            later = costs(after["observation"])[rows, logits(after["observation"]).argmax(-1)]
            target = batch["cost"][:, None] + GAMMA * ~after["terminated"] * later
            regression = quantile_huber(quantiles[rows, batch["action"], None], target[:, None], kappa=0.1)
            # The penalty moves the actor away from the actions whose CVaR is high.
            risks = estimator.cvar_of_atoms(quantiles, BETA)
            penalty = risk_penalty(logits(batch["observation"]).softmax(-1), risks, limit=0.0)
            losses = sac(batch)
            adam.zero_grad()
            (losses["loss_actor"] + losses["loss_qvalue"] + regression + controller.weight * penalty).backward()
            adam.step()
            targets.step()
        # The controller sets the penalty's weight from the greedy policy's episodes.
        orders = logits(torch.arange(9.0)[:, None]).argmax(-1)  # for each level of stock
        episodes = play(env, lambda seen, orders=orders: orders[int(seen)], 20)
        risk = float(estimator.cvar(episodes["cost"].sum(-1), BETA))
        controller.update(risk)
        replay.extend(episodes.view(-1))
        if risk <= budget:
            kept.append((float(episodes["next", "reward"].sum()), orders.tolist()))
    return max(kept)[1] if kept else None


if __name__ == "__main__":
    torch.set_num_threads(1)  # networks this small only lose by more
    print("Orders, by stock:", train(budget=6))
