"""Every command, key and Python name in the docs of a release keeps working. Add to these lists, and never remove."""

import functools
import importlib
import inspect
import shlex
import shutil
from pathlib import Path

import pytest
import torch

import rsq
from rsq.recipe import flatten, load_recipe, read_yaml

DATA = Path(__file__).parent / "data"
NAMES = {
    "rsq:fit": "recipe overrides out env resume",
    "rsq:evaluate": "run env seeds episodes trust budget",
    "rsq:load_policy": "run trust budget",
    "rsq:risk.make": "name options",
    "rsq:risk.register": "name",
    "rsq:risk.Estimator.var": "self samples beta",
    "rsq:risk.Estimator.cvar": "self samples beta",
    "rsq:risk.Estimator.mean": "self samples",
    "rsq:risk.Estimator.tail_probability": "self samples threshold",
    "rsq:risk.Estimator.cvar_of_atoms": "self atoms beta",
    "rsq:losses.register": "name",
    "rsq:losses.Loss.terms": "self prediction estimator",
    "rsq:losses.Loss.outputs": "self quantiles",
    "rsq:losses.Prediction": "quantiles taken target violation_cost weight",
    "rsq:losses.Penalised.risk": "self costs estimator",
    "rsq:losses.risk_penalty": "probabilities risks limit",
    "rsq:losses.BudgetController": "budget weight gain aim",
    "rsq:losses.BudgetController.update": "self risk",
    "rsq.losses.pinball:quantile_huber": "predicted target kappa",
    "rsq.recipe:load_recipe": "source overrides",
    "rsq.recipe:Recipe": "seed env loss estimator network train eval wandb",
    "rsq.envs.safety.simulator:make_simulator": "env_id fast",
    "rsq.envs.safety.simulator:Simulator.hold": "self action steps",
    "rsq.envs.safety.simulator:Simulator.scene": "self",
    "rsq.study.sweep:sweep": "recipes overrides out jobs ray",
    "rsq.study.compare:compare": "paths",
    "rsq.study.tables:records": "comparison",
    "rsq.study.figures:plots": "comparison",
}
RECIPES = [
    *(f"{folder}{name}" for folder in ("", "paper/") for name in ("rho095", "rho090", "expectation", "qr", "avi")),
    "simulator/scratch seed=1 env.id=SafetyPointGoal1-v0 train.frames=150000 env.fast=false",
    "simulator/finetune train.start_from=RUN train.learning_rate=2e-3 train.epsilon_start=1 train.ramp=0.3",
    "rho095 env.dynamics=kinematic env.obstacles=blocking env.costs=random env.lidar_noise=0.02 eval.env=arena",
    "rho095 loss.budget=null loss.weight=0.3 loss.form=batch loss.kappa=1 loss.penalty=0 estimator.name=empirical",
    "rho095 env.features=normalised env.shaping=0 train.multistep=1 train.scale_costs=false train.keep_replay=true",
    "rho095 network.dueling=false network.layer_norm=false network.hidden=[64,64] eval.seeds=0,5,10 wandb.tags=a,b",
    "rho095 env.id=shop:Shop-v0 env.grid=5 env.max_steps=20 env.kwargs.is_slippery=false env.cost_key=x",
    "rho095 loss.name=my_parts:worst_case loss.share=0.5 estimator.name=my_parts:padded estimator.margin=1",
    "rho095 env.history=2 env.ramps=false loss.blend=1 loss.anchor=0.3 network.weighted=false train.double=false",
    "rho095 env.id=Pendulum-v1 'loss.budget={heat: 1, wear: 5}' env.processes=2 env.worst_cost=9 eval.seconds=5",
    "rho095 env.id=Pendulum-v1 network.name=conv network.critics=1 train.noise=0.1 train.focus=0.5 train.lanes=4",
    "rho095 train.optimiser=soap train.bold_focus=false train.multistep_until=0.5 train.pessimism_from=0.5",
    "rho095 train.weight_decay=0.5",
]
COMMANDS = [
    "list",
    "list my_parts",
    "schema",
    "schema my_parts",
    "eval run --env arena --seeds 0,5 --episodes 1 --json --trust",
    "render run run --env arena --seed 3 --trust --out both.gif",
    "render run --worst --out worst.gif",
    "compare run --html report.html --csv table.csv --json",
    "frontier dialled --env arena --episodes 28 --json --plot frontier.png --trust",
    "eval dialled --budget 1000 --episodes 1",
    "render dialled --budget 1000 --out dialled.gif",
    "sweep run/recipe.yaml seed=0 --out . --jobs 2 --ray local",  # it has finished already
]
pytestmark = pytest.mark.usefixtures("command", "fresh_parts")


@pytest.mark.parametrize("name", NAMES)
def test_python_names_keep_their_arguments_in_order(name):
    module, path = name.split(":")
    found = functools.reduce(getattr, path.split("."), importlib.import_module(module))
    assert list(inspect.signature(found).parameters)[: len(NAMES[name].split())] == NAMES[name].split()


@pytest.mark.parametrize("words", [*COMMANDS, *(f"check {each}" for each in RECIPES)])
def test_commands(command, words):
    shutil.copytree(DATA / "run-format-1", "run")
    shutil.copytree(DATA / "run-format-3", "dialled")
    result = command(*shlex.split(words))
    assert result.code == 0 and result.out, result.err


@pytest.mark.parametrize(
    "path", ["run-format-1-unfinished/recipe.yaml", "run-format-1-box/recipe.yaml", "released-simulator.yaml"]
)
def test_every_key_of_a_resolved_recipe_keeps_its_value(path):
    given = flatten(read_yaml(DATA / path))
    shaping = given.pop("train.shaping")  # a run's recipe is upgraded, and any other needs the changelog's step
    found = flatten(
        load_recipe(DATA / path if "run" in path else given | {"env.shaping": shaping}).model_dump(mode="json")
    )
    assert {key: found[key] for key in given} == given and found.get("env.shaping", shaping) == shaping


def test_a_key_that_has_moved_names_its_new_place():
    with pytest.raises(rsq.InputError, match=r"train\.shaping: unknown key\. Did you mean 'env\.shaping'"):
        load_recipe("rho095", ["train.shaping=0"])


def test_a_loss_of_its_own_reads_every_actions_quantiles():
    @rsq.losses.register("every")
    class Every(rsq.losses.Loss):
        def terms(self, prediction, estimator):
            assert prediction.quantiles.shape == (8, 1, 2, 4) and isinstance(prediction, rsq.losses.Prediction)
            quantiles, *_ = prediction._replace(weight=1)
            return {"total": (quantiles - torch.tensor([[1.0], [0.0]])).square().mean()}

    short = ["env.id=toys:Bandit-v0", "train.frames=60", "train.batch=8", "network.quantiles=4", "eval.episodes=0"]
    assert rsq.load_policy(rsq.fit("qr", ["loss.name=every", *short, "wandb.mode=disabled"], "run"))(0) == 1
