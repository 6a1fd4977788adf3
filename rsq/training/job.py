"""A fit from top to bottom: build the parts, train, choose a point of the frontier, score it, and record it all."""

import contextlib
import time
from typing import Any

import torch
from lightning import Callback
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from rsq.cpu import one_thread
from rsq.envs import Gym
from rsq.envs.defaults import Traits
from rsq.envs.torchrl import BatchEnv
from rsq.envs.witness import Witness
from rsq.errors import say
from rsq.evaluation import validating
from rsq.evaluation.places import places_to_score
from rsq.evaluation.scoring import Scorer
from rsq.evidence import Evidence
from rsq.losses.penalised import budget_of, constraints_of
from rsq.policy.agent import Agent, Senses
from rsq.progress import progress
from rsq.recipe import Recipe
from rsq.run import Run
from rsq.tracking import Tracker
from rsq.training import closing
from rsq.training.acquaintance import Acquaintance
from rsq.training.calibration import ACTORS_SHARE, Calibration
from rsq.training.callbacks.checkpoints import Checkpoints
from rsq.training.callbacks.metrics import Metrics, Patience
from rsq.training.callbacks.steering import Steering
from rsq.training.experience import Experience
from rsq.training.inheritance import start_from
from rsq.training.learner import Learner
from rsq.training.loggers import MetricsFile, Wandb
from rsq.training.prediction import reads_every_action
from rsq.training.replay import Replay
from rsq.training.schedule import Schedule
from rsq.training.trainer import check_callbacks, find_device, listed, make_trainer, quiet_libraries
from rsq.training.traits import traits_of
from rsq.training.weights import Weights


def run_job(recipe: Recipe, run: Run, resume: bool, callbacks: Any, loggers: Any) -> None:
    """Nothing else sees the whole recipe. `callbacks` and `loggers` are the user's."""
    callbacks, loggers = listed(callbacks, Callback), listed(loggers, Logger)
    with one_thread(), torch.random.fork_rng(devices=[]), quiet_libraries(), contextlib.ExitStack() as stack:
        # Building the parts checks the recipe against the environment and the machine, and writes nothing.
        device, keys = find_device(recipe.train.device), constraints_of(recipe.loss)
        gridded = reads_every_action(recipe.loss, recipe.estimator, recipe.network.quantiles)
        env = stack.enter_context(recipe.suited_to(Traits(gridded=gridded)).env.costing(keys).opened())
        traits = run.traits() or traits_of(env, gridded)
        recipe = recipe.suited_to(traits)
        env = env.model_copy(update={"count": min(env.count, recipe.env.count)})
        train, config = recipe.train, recipe.model_dump(mode="json")
        schedule = Schedule(train, env.count, env.action_repeat, traits)
        check_callbacks(callbacks, schedule.updates, run.has_checkpoint())
        batch = stack.enter_context(contextlib.closing(env.make(schedule.copies, train.threads)))
        torch.manual_seed(recipe.seed)
        agent = Agent(batch.spaces, Senses.of(dict(recipe.env)), recipe.network, recipe.loss, recipe.estimator)
        if train.start_from and not run.has_checkpoint():
            start_from(train.start_from, agent)
        places = places_to_score(env, recipe.eval, agent.spaces)

        witness = Witness(env.for_training(batch), env)
        acquaintance = Acquaintance(witness, is_new=not run.has_checkpoint())
        world = BatchEnv(witness, recipe.seed, agent.inputs, keys)
        flags = 0 if batch.masks is None else len(batch.spaces.actions)
        replay = Replay(schedule.capacity, schedule.updates * train.batch, agent.inputs, flags)
        inputs, units = (None, None) if train.start_from else (agent.inputs, agent.units if train.scale_costs else None)
        calibration = Calibration(schedule, replay, agent.bounds, inputs, units, ACTORS_SHARE * bool(traits.axes))
        budget = budget_of(agent.loss)
        weights = Weights(agent.weight, schedule, agent.weighted and budget is not None, train.focus, train.bold_focus)
        parallel = train.threads > 1 and env.thread_safe
        experience = Experience(world, agent, replay, schedule, train, calibration, weights, parallel)
        stack.callback(experience.close)

        learner, rows = Learner(agent, schedule, train, device), MetricsFile(run)
        validate = stack.enter_context(
            validating(agent, env, recipe.seed, train.threads, lambda: checkpoints.pause(), experience.lend)
        )
        steering = Steering(agent, schedule, train, validate)
        parts = {
            "agent": agent,
            "learner": learner,
            "optimiser": learner.optimiser,
            "experience": experience,
            "replay": replay,
            "calibration": calibration,
            "steering": steering,
            "metrics": rows,
            "witness": witness,
        }
        checkpoints = Checkpoints(run, train.checkpoint_seconds, parts, callbacks, agent, steering.position)

        # Open the run, in its folder and in W&B.
        stack.enter_context(run.training(recipe, resume, traits))
        acquaintance.report_to(evidence := Evidence(run))
        from_python = env.id.startswith("<") or (isinstance(env, Gym) and env.holds_objects()) or callbacks or loggers
        stack.enter_context(checkpoints.guarding(bool(from_python)))
        resumed = checkpoints.restore()
        say(f"Resuming {run.path} at frame {schedule.frames:,}." if resumed else f"Training in {run.path}")
        for logger in loggers:  # before ours starts, or a WandbLogger of the user's would take its run
            logger.log_hyperparams(config)
        tracker = Tracker(recipe.wandb, run.info().get("wandb_id"))
        stack.callback(tracker.finish, {}, failed=True)
        run.record(wandb_id=tracker.id)
        tracker.start(run.path, config, name=run.path.resolve().name, rows=rows.rows)

        # Train.
        started = time.monotonic()
        experience.begin()
        with progress("Training", schedule.total) as show, contextlib.suppress(SIGTERMException):
            ours = [steering, checkpoints, experience, Metrics(schedule, world.recent, show), Patience(callbacks)]
            our_loggers = [rows, Wandb(tracker)] if tracker.run else [rows]
            if schedule.progress < 1:
                make_trainer(device, ours + callbacks, loggers + our_loggers).fit(learner, experience)
        checkpoints.pause()
        experience.lend()

        # Choose the policy to ship, score it, and close the run.
        acquaintance.conclude(evidence)
        facts = closing.facts(schedule, agent.loss, env, calibration.violations)
        facts["seconds"] = round(time.monotonic() - started, 1)
        scorer = Scorer(agent, evidence, train.threads, checkpoints.pause)
        summary = closing.conclude(run, facts, steering, places, recipe.eval, scorer, tracker)
        for logger in loggers:
            logger.log_metrics(summary, schedule.frames)
            logger.finalize("success")
        tracker.finish(summary)  # first, since a finished run is never opened again
        run.record(status="finished", **facts)
        checkpoints.write(without="" if train.keep_replay else "replay", kept=1)
