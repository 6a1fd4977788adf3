"""A fit from top to bottom: build the parts, train, choose a point of the frontier, score it, and record it all."""

import contextlib
import time
from typing import Any

import torch
from lightning import Callback
from lightning.pytorch.loggers import Logger
from lightning.pytorch.utilities.exceptions import SIGTERMException

from rsq.console.progress import progress
from rsq.envs import Environment, Gym
from rsq.envs.controllers import Controller
from rsq.envs.spaces import Spaces
from rsq.envs.witness import Witness
from rsq.errors import InputError, say
from rsq.evaluation import validating
from rsq.evaluation.places import places_to_score
from rsq.evaluation.scoring import Scorer
from rsq.evaluation.window import Window
from rsq.losses.penalised import budget_of, constraints_of
from rsq.policy.agent import Agent, Senses
from rsq.recipe import Recipe
from rsq.recipe.presets import filled, with_presets
from rsq.runs.evidence import Evidence
from rsq.runs.folder import Run
from rsq.runs.formats import retired_rules
from rsq.runs.tracking import Tracker
from rsq.system.cpu import one_thread
from rsq.training.account import Account
from rsq.training.acquaintance import Acquaintance
from rsq.training.baseline import record_of
from rsq.training.calibration import Calibration
from rsq.training.callbacks.checkpoints import Checkpoints
from rsq.training.callbacks.collection import Collection
from rsq.training.callbacks.dual_ascent import DualAscent
from rsq.training.callbacks.metrics import Metrics, Patience
from rsq.training.closing import Closing
from rsq.training.environment import BatchEnv
from rsq.training.exploration import Exploration
from rsq.training.inheritance import inherited_shape, start_from
from rsq.training.learner import Learner
from rsq.training.loggers import MetricsFile, Wandb, by_frames
from rsq.training.points import Points
from rsq.training.replay import Replay
from rsq.training.sampling import Sampler
from rsq.training.schedule import Schedule
from rsq.training.trainer import check_callbacks, find_device, listed, make_trainer, quiet_libraries


def run_job(recipe: Recipe, run: Run, resume: bool, callbacks: Any, loggers: Any) -> None:
    """Nothing else sees the whole recipe. `callbacks` and `loggers` are the user's."""
    callbacks = listed(callbacks, Callback)
    loggers = listed(loggers, Logger)
    with one_thread(), torch.random.fork_rng(devices=[]), quiet_libraries(), contextlib.ExitStack() as stack:
        # Building the parts checks the recipe against the environment and the machine, and writes nothing.
        device = find_device(recipe.train.device)
        recipe, env, spaces = _open_environment(recipe, run, stack)
        train = recipe.train
        is_new = not run.has_checkpoint()

        agent = _build_agent(recipe, env, spaces)
        if train.start_from and is_new:
            start_from(train.start_from, agent)
        schedule = Schedule(train, env.count, env.action_repeat, agent.inputs.pixels, bool(spaces.actions.dimensions))
        check_callbacks(callbacks, schedule.updates, resuming=not is_new)
        places = places_to_score(env, recipe.eval, spaces)

        # The data: environments, an exploring policy, the replay buffer, and samples of it.
        batch = stack.enter_context(contextlib.closing(env.make(schedule.num_envs, train.threads)))
        witness = Witness(env.for_training(batch), env)
        acquaintance = Acquaintance(witness, is_new, budget_of(recipe.loss) is not None)
        world = BatchEnv(witness, recipe.seed, agent)
        points = Points(agent, schedule, train)
        exploration = Exploration(agent.greedy, points, spaces.actions, schedule.num_envs)
        mask_size = 0 if batch.masks is None else len(spaces.actions)
        replay = Replay(schedule.capacity, schedule.updates * train.batch, agent.inputs, mask_size)
        calibration = Calibration(agent, schedule, replay, train)
        parallel = train.threads > 1 and env.thread_safe
        collection = Collection(world, agent, exploration, replay, schedule, train, calibration, parallel)
        stack.callback(collection.close)
        sampler = Sampler(replay, agent, points, schedule, train, recipe.seed)

        # The learner, the dual ascent on its risk weight, and the checkpoints of it all.
        learner = Learner(agent, schedule, train, device)
        rows = MetricsFile(run)
        window = Window(schedule.total, env.time_limit(), world.recent)
        validate = stack.enter_context(
            validating(agent, env, recipe.seed, train.threads, lambda: checkpoints.pause(), collection.lend, window)
        )
        dual_ascent = DualAscent(agent, schedule, train, validate)
        parts = {  # by their names in a checkpoint
            "agent": agent,
            "learner": learner,
            "optimiser": learner.optimiser,
            "experience": collection,
            "replay": replay,
            "calibration": calibration,
            "steering": dual_ascent,
            "metrics": rows,
            "witness": witness,
        }
        checkpoints = Checkpoints(run, train.checkpoint_seconds, parts, callbacks, agent, dual_ascent.position)

        # Open the run, in its folder and in W&B.
        stack.enter_context(run.training(recipe, resume))
        run.keep_recipe(recipe)
        evidence = Evidence(run)
        acquaintance.report_to(evidence)
        from_python = env.id.startswith("<") or (isinstance(env, Gym) and env.holds_objects()) or callbacks or loggers
        stack.enter_context(checkpoints.guarding(bool(from_python)))
        resumed = checkpoints.restore()
        say(f"Resuming {run.path} at frame {schedule.frames:,}." if resumed else f"Training in {run.path}")
        if resumed and schedule.progress < 1:
            _say_what_has_changed(run, agent)
        tracker = _start_logging(recipe, run, loggers, rows, stack)
        for logger in loggers:
            stack.enter_context(by_frames(logger, schedule))

        # Train.
        started = time.monotonic()
        collection.begin()
        with progress("Training", schedule.total) as show, contextlib.suppress(SIGTERMException):
            # A checkpoint comes first, since the round's sample was drawn at the weight that dual ascent then moves.
            ours: list[Callback] = [checkpoints, dual_ascent, collection, Metrics(schedule, world.recent, show)]
            if callbacks:
                ours.append(Patience(callbacks))
            our_loggers = [rows, Wandb(tracker)] if tracker.run else [rows]
            if schedule.progress < 1:
                make_trainer(device, ours + callbacks, loggers + our_loggers).fit(learner, sampler)
        checkpoints.pause()
        collection.lend()

        # Choose the policy to ship, score it, and close the run.
        acquaintance.conclude(evidence)
        account = Account()
        account.of_training(schedule, time.monotonic() - started, agent.loss, env, calibration.violations)
        scorer = Scorer(evidence, train.threads, checkpoints.pause)
        closing = Closing(evidence, dual_ascent, scorer, recipe.eval, account)
        closing.conclude(places)
        for logger in loggers:
            logger.log_metrics(account.numbers(), schedule.frames)
            logger.finalize("success")
        if closing.frontier:
            tracker.chart("frontier", closing.frontier.rows(), "risk", "return")
        tracker.finish(account.summary)  # first, since a finished run is never opened again
        run.record(status="finished", **account.facts)
        checkpoints.write(without="" if train.keep_replay else "replay", kept=1)


def _open_environment(recipe: Recipe, run: Run, stack: contextlib.ExitStack) -> tuple[Recipe, Environment, Spaces]:
    """The recipe with every value resolved, its environment, which `stack` closes, and that one's spaces.

    A run that has begun goes on with the defaults that it began with. One that starts from another has its shape.
    """
    own = run.defaults() or inherited_shape(recipe.train.start_from)
    env = stack.enter_context(filled(recipe, own).env.costing(constraints_of(recipe.loss)).opened())
    with contextlib.closing(env.make(1)) as one:
        spaces = one.spaces
    if env.presets(None) is None:
        recipe = with_presets(recipe, spaces)
    recipe = filled(recipe, own)
    return recipe, env.model_copy(update={"count": min(env.count, recipe.env.count)}), spaces


def _build_agent(recipe: Recipe, env: Environment, spaces: Spaces) -> Agent:
    if env.cost_feedback and recipe.train.multistep > 1:
        raise InputError("env.cost_feedback replays each step with a fresh allowance, so it needs train.multistep=1.")
    controller = Controller(recipe.train.baseline) if recipe.train.baseline else None
    record = record_of(controller, env, spaces, constraints_of(recipe.loss)) if controller else None
    torch.manual_seed(recipe.seed)
    agent = Agent(spaces, Senses.of(dict(recipe.env)), recipe.network, recipe.loss, recipe.estimator, record)
    if agent.baseline:
        agent.baseline.controller = controller
    return agent


def _say_what_has_changed(run: Run, agent: Agent) -> None:
    version = run.info().get("versions", {}).get("rsq", "0.0")
    steers_one_weight = budget_of(agent.loss) is not None and not agent.weighted
    if changes := retired_rules(version, bool(agent.spaces.actions.dimensions), steers_one_weight):
        say(f"rsq {version} began this run. It goes on by today's rules: {'; and '.join(changes)}.")


def _start_logging(
    recipe: Recipe, run: Run, loggers: list[Logger], rows: MetricsFile, stack: contextlib.ExitStack
) -> Tracker:
    config = recipe.model_dump(mode="json")
    for logger in loggers:  # before ours starts, or a WandbLogger of the user's would take its run
        logger.log_hyperparams(config)
    tracker = Tracker(recipe.wandb, run.info().get("wandb_id"))
    stack.callback(tracker.finish, {}, failed=True)
    run.record(wandb_id=tracker.id)
    tracker.start(run.path, config, name=run.path.resolve().name, rows=rows.rows)
    return tracker
