"""A fit from top to bottom: build the parts, train, choose a point of the frontier, score it, and record it all."""

import contextlib
import time
from typing import Any

import torch
from lightning import Callback
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from rsq.cpu import one_thread
from rsq.envs.torchrl import BatchEnv
from rsq.errors import say
from rsq.evaluation import places_to_score, validating
from rsq.evaluation.survey import survey
from rsq.losses.penalised import budget_of
from rsq.policy import start_from
from rsq.policy.agent import Agent, Senses
from rsq.progress import progress
from rsq.recipe import Recipe
from rsq.run import Run
from rsq.storage import save_tensors
from rsq.tracking import Tracker
from rsq.training import closing
from rsq.training.calibration import Calibration
from rsq.training.callbacks.checkpoints import Checkpoints
from rsq.training.callbacks.metrics import Metrics, Patience
from rsq.training.callbacks.steering import Steering
from rsq.training.experience import Experience
from rsq.training.learner import Learner
from rsq.training.loggers import MetricsFile, Wandb
from rsq.training.replay import Replay
from rsq.training.schedule import Schedule
from rsq.training.trainer import find_device, listed, make_trainer, quiet_libraries
from rsq.training.weights import Weights


def run_job(recipe: Recipe, run: Run, resume: bool, callbacks: Any, loggers: Any) -> None:
    """Nothing else sees the whole recipe. `callbacks` and `loggers` are the user's."""
    callbacks, loggers = listed(callbacks, Callback), listed(loggers, Logger)
    env, train, config = recipe.env, recipe.train, recipe.model_dump(mode="json")
    with one_thread(), torch.random.fork_rng(devices=[]), quiet_libraries(), contextlib.ExitStack() as stack:
        # Building the parts checks the recipe against the environment and the machine, and writes nothing.
        device, schedule = find_device(train.device), Schedule(train, env.count, env.action_repeat)
        torch.manual_seed(recipe.seed)
        batch = stack.enter_context(contextlib.closing(env.make(schedule.copies, train.threads)))
        agent = Agent(batch.spaces, Senses.of(dict(env)), recipe.network, recipe.loss, recipe.estimator)
        if train.start_from and not run.has_checkpoint():
            start_from(train.start_from, agent)
        places = places_to_score(env, recipe.eval, agent.spaces)

        world = BatchEnv(env.for_training(batch), recipe.seed, agent.inputs)
        replay = Replay(schedule.capacity, schedule.updates * train.batch, agent.inputs)
        scales = (None, None) if train.start_from else (agent.inputs, agent.units if train.scale_costs else None)
        calibration = Calibration(schedule, replay, agent.bounds, *scales)
        budget, parallel = budget_of(agent.loss), env.thread_safe and train.threads > 1
        weights = Weights(agent.weight, schedule, whole=agent.weighted and budget is not None)
        experience = Experience(world, agent, replay, schedule, train, calibration, weights, parallel)
        stack.callback(experience.close)

        learner, rows = Learner(agent, schedule, train, device, hooked=bool(callbacks)), MetricsFile(run)
        validate = stack.enter_context(validating(agent, env, recipe.seed, train.threads, lambda: checkpoints.pause()))
        steering = Steering(agent, schedule, train, validate, world.recent)
        parts = {"agent": agent, "learner": learner, "optimiser": learner.adam, "experience": experience}
        parts |= {"replay": replay, "calibration": calibration, "steering": steering, "metrics": rows}
        checkpoints = Checkpoints(run, train.checkpoint_seconds, parts, callbacks, agent, steering.position)

        # Open the run, in its folder and in W&B.
        stack.enter_context(run.training(recipe, resume))
        stack.enter_context(checkpoints.guarding(from_python=bool(env.id.startswith("<") or callbacks or loggers)))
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

        # Choose the policy to ship, score it, and close the run.
        facts = closing.facts(schedule, agent.loss, env, calibration.violations)
        summary: dict[str, Any] = {}
        if budget is not None:
            frontier = survey(validate, steering.allowance(schedule.frames))
            run.keep_frontier(frontier)
            summary |= closing.ship(frontier, agent, facts)
            tracker.chart("frontier", frontier.rows(), "risk", "return")
        save_tensors(run.policy_file, agent.to_data())
        facts["seconds"] = round(time.monotonic() - started, 1)
        summary |= closing.score(agent, places, recipe.eval, train.threads, checkpoints.pause, run)
        for logger in loggers:
            logger.log_metrics(summary, schedule.frames)
            logger.finalize("success")
        tracker.finish(summary)  # first, since a finished run is never opened again
        run.record(status="finished", **facts)
        checkpoints.write(without="" if train.keep_replay else "replay", kept=1)
