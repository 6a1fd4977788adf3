"""The compiled gradient step against autograd and torch's Adam, and the second core against the first alone."""

import copy

import pytest
import torch
from lightning import Callback
from test_runs import assert_same
from toys import QUICK, TINY

import rsq
from rsq.losses.pinball import plain_quantile_huber
from rsq.networks.mlp import Mlp
from rsq.policy.network import QuantileNetwork
from rsq.run import Run
from rsq.storage import load_tensors
from rsq.training import learner
from rsq.training.compiled import Compiled, only_regresses
from rsq.training.torso import CompiledTorso

ACTOR = [
    *QUICK,
    "env.id=Pendulum-v1",
    "loss.budget=20",
    "env.max_steps=100",
    "train.frames=800",
    "train.frames_per_update=4",
]
ACTOR += ["network.hidden=[16]", "train.batch=16", "network.critics=2", "loss.budget=null", "eval.episodes=0"]


@pytest.mark.parametrize(
    ("hidden", "normed", "dueling", "shape", "loss"),
    [
        ([13, 9], True, True, (2, 5, 7), {"name": "cvar", "penalty": 0, "anchor": 0.3}),
        ([17], False, True, (3, 40, 2), {"name": "quantile", "kappa": 0.01}),
        ([8, 33, 5], True, False, (2, 1, 8), {"name": "quantile"}),
        ([12, 10], False, False, (1, 9, 32), {"name": "cvar", "form": "batch", "kappa": 1}),
    ],
)
def test_it_takes_the_steps_of_autograd_and_adam(hidden, normed, dueling, shape, loss):
    torch.manual_seed(0)
    build, loss = Mlp(hidden=hidden, layer_norm=normed).build, rsq.losses.make(loss["name"], **loss)
    network = QuantileNetwork(build, 6, shape, dueling)
    for each in network.parameters():
        each.data += 0.3 * torch.randn_like(each)
    twin, share = copy.deepcopy(network), 0.75 if getattr(loss, "form", "") == "batch" else 1
    adam, twins_adam = (torch.optim.Adam(each.parameters(), 0.01, eps=1e-4) for each in (network, twin))
    batches = torch.randn(6, 21, 6), torch.randint(shape[1], (6, 21)), torch.randn(6, 21, shape[0], shape[2])

    def plain(index):
        inputs, actions, targets = (each[index] for each in batches)
        twins_adam.zero_grad()
        value = plain_quantile_huber(twin(inputs).every()[range(21), :, actions], targets, loss.kappa, loss.anchor)
        (share * value).backward()
        twins_adam.step()
        return value.item()

    compiled = Compiled(network, loss, adam)
    assert compiled.backward([each[0] for each in batches], 0.25) == pytest.approx(plain(0), rel=1e-5)
    torch.testing.assert_close(*([each.grad for each in one.parameters()] for one in (network, twin)))
    compiled.step()
    adam.load_state_dict(copy.deepcopy(adam.state_dict()))  # as when a run resumes
    losses = Compiled(network, loss, adam).learn([each[1:] for each in batches], 0.25)
    assert losses == pytest.approx([plain(index) for index in range(1, 6)], rel=1e-4)
    torch.testing.assert_close(network.state_dict(), twin.state_dict(), rtol=1e-4, atol=1e-5)
    torch.testing.assert_close(adam.state_dict()["state"], twins_adam.state_dict()["state"], rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("normed", [True, False])
@pytest.mark.parametrize("learns", [True, False])
@pytest.mark.parametrize("rows", [1, 300])
def test_the_compiled_torso_gives_the_values_and_slopes_of_the_plain_one(normed, learns, rows):
    torch.manual_seed(0)
    plain = Mlp(hidden=[13, 9], layer_norm=normed).build(6).requires_grad_(learns)
    for each in plain.parameters():
        each.data += 0.3 * torch.randn_like(each)
    compiled, inputs, pulls = CompiledTorso(plain), torch.randn(6, rows).T.requires_grad_(), torch.randn(rows, 9)
    assert compiled.state_dict().keys() == plain.state_dict().keys()
    with torch.no_grad():
        torch.testing.assert_close(compiled(inputs), plain(inputs))
    wanted = [inputs, *plain.parameters()] if learns else [inputs]
    slopes = (torch.autograd.grad(each(inputs), wanted, pulls) for each in (compiled, plain))
    torch.testing.assert_close(*slopes, rtol=1e-4, atol=1e-4)


def test_a_loss_with_another_gradient_is_left_to_autograd():
    class Doubled(rsq.losses.Quantile):
        def terms(self, prediction, estimator):
            return {"total": 2 * super().terms(prediction, estimator)["total"]}

    losses = Doubled(), rsq.losses.make("cvar", penalty=0.1), rsq.losses.make("squared_td")
    assert not any(map(only_regresses, losses)) and only_regresses(rsq.losses.make("expectation", penalty=0))


@pytest.mark.parametrize("optimiser", ["adam", "soap"])
def test_an_actor_learns_the_same_on_two_cores_with_hooks_and_by_autograd(tmp_path, monkeypatch, optimiser):
    def fit(name, *overrides, **options):
        overrides += f"train.optimiser={optimiser}", "train.weight_decay=0.5"
        run = Run(rsq.fit("rho095", [*ACTOR, *overrides], tmp_path / name, **options))
        return run.metrics(), load_tensors(run.policy_file)

    rows, policy = fit("two", "train.threads=2")
    for other_rows, other in (fit("one", "train.threads=1"), fit("hooked", callbacks=[Callback()])):
        assert other_rows == rows
        assert_same(other, policy)
    monkeypatch.setattr(learner, "is_compiled", lambda *_: False)
    plain_rows, _ = fit("plain")
    assert plain_rows[:10] == [pytest.approx(row, rel=1e-2, abs=1e-5) for row in rows[:10]]


def test_the_published_form_logs_its_whole_loss(tmp_path):
    rows = Run(rsq.fit("paper/rho095", [*TINY, "env.id=toys:Noise-v0"], tmp_path)).metrics()
    assert all(row["loss/risk"] == pytest.approx((2 - 0.1) ** 2) for row in rows)
    assert [2 * row["loss/total"] - row["loss/risk"] for row in rows] == pytest.approx(
        [row["loss/quantile"] for row in rows], rel=1e-4
    )
