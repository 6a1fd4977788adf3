"""One gradient step, whatever the cores and callbacks, in which the user's own loss is the one that is trained."""

import pytest
from lightning import Callback
from test_runs import assert_same
from toys import QUICK, TINY, Bandit

import rsq
from rsq.policy import load_agent
from rsq.runs.folder import Run
from rsq.runs.storage import load_tensors

ACTOR = [*QUICK, "env.id=Pendulum-v1", "env.max_steps=100", "train.frames=400", "train.frames_per_update=4"]
ACTOR += ["network.hidden=[16]", "train.batch=16", "network.critics=2", "loss.budget=null", "eval.episodes=0"]
BANDIT = [*QUICK, "env.id=toys:Bandit-v0", "train.frames=600", "train.frames_per_update=1", "eval.episodes=0"]
BANDIT += ["network.hidden=16", "train.batch=64"]
pytestmark = pytest.mark.usefixtures("command", "fresh_parts")


@pytest.mark.parametrize("optimiser", ["adam", "soap"])
def test_neither_a_second_core_nor_an_idle_callback_changes_what_an_actor_learns(optimiser):
    def fit(name, *overrides, **options):
        overrides += f"train.optimiser={optimiser}", "train.weight_decay=0.5"
        run = Run(rsq.fit("rho095", [*ACTOR, *overrides], name, **options))
        return run.metrics(), load_tensors(run.policy_file)

    rows, policy = fit("one")
    other_rows, other = fit("two", "train.threads=2", "env.processes=2", callbacks=[Callback()])
    assert other_rows == rows
    assert_same(other, policy)


def test_the_actors_loss_moves_no_critic():
    """With no term of its own, a critic stays as it began: at zero."""

    @rsq.losses.register("idle")
    class Idle(rsq.losses.Loss):
        def terms(self, prediction, estimator):
            return {"total": 0 * prediction.taken.sum()}

    network = load_agent(Run(rsq.fit("qr", [*ACTOR[:-2], "loss.name=idle", "eval.episodes=0"], "run"))).network
    assert not any(critic.weight.any() or critic.bias.any() for critic in network.critics)


def test_a_regression_that_is_mixed_in_is_the_one_that_is_trained():
    class Contrary(rsq.losses.Quantile):
        def terms(self, prediction, estimator):
            return super().terms(prediction._replace(target=-prediction.target), estimator)

    @rsq.losses.register("contrary")
    class Mixed(rsq.losses.Cvar, Contrary):
        pass

    words = [*BANDIT, "env.kwargs.arms=[[1, 0, 0], [0, 0, 0]]", "loss.budget=null"]
    runs = [rsq.fit("rho095", [*words, f"loss.name={name}"], name) for name in ("cvar", "contrary")]
    assert [rsq.load_policy(each)(0) for each in runs] == [0, 1]


def test_a_loss_sets_its_own_target():
    @rsq.losses.register("halved")
    class Halved(rsq.losses.SquaredTd):
        def target(self, costs, discount, following):
            return super().target(costs, discount, following) / 2

    run = Run(rsq.fit("avi", [*BANDIT, "loss.name=halved"], "run"))
    assert run.metrics()[-1]["cost_to_go"] == pytest.approx(-0.5, abs=0.02)


class Wager(Bandit):
    """The first arm pays 0 or 3 at even odds, and the second a sure 1."""

    def step(self, action):
        return 0, 1.0 if action else 3.0 * self.np_random.integers(2), True, False, {}


def test_the_tutorials_entropic_score_prefers_a_sure_thing():
    words = [*BANDIT, "env.id=test_learner:Wager", "loss.kappa=0.01"]
    runs = (
        rsq.fit("qr", words, "mean"),
        rsq.fit("qr", [*words, "loss.name=my_parts:entropic", "loss.aversion=4"], "run"),
    )
    assert [rsq.load_policy(each)(0) for each in runs] == [0, 1]


def test_the_published_form_logs_its_whole_loss():
    rows = Run(rsq.fit("paper/rho095", [*TINY, "env.id=toys:Noise-v0"], "run")).metrics()
    assert all(row["loss/risk"] == pytest.approx((2 - 0.1) ** 2) for row in rows)
    assert [2 * row["loss/total"] - row["loss/risk"] for row in rows] == pytest.approx(
        [row["loss/quantile"] for row in rows], rel=1e-4
    )
