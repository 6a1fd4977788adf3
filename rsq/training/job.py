"""A fit from start to end: check, train, choose the policy, score it, and record it all in the run folder."""

import contextlib
import secrets
import time
from typing import Any

import torch

from rsq.cpu import one_thread
from rsq.envs import Environment, Gym
from rsq.envs.safety.simulator import SimulatorMissing
from rsq.errors import EnvironmentFailed, Interrupted, WriteFailed, say
from rsq.evaluation import places_to_score, score_on
from rsq.evaluation.report import number
from rsq.evaluation.scores import FIGURES
from rsq.losses import Penalised
from rsq.policy.agent import Agent
from rsq.recipe import Recipe
from rsq.run import Run
from rsq.signals import on_stop_signal
from rsq.storage import save_tensors
from rsq.training.checkpoints import Stopped
from rsq.training.loop import Training


def run_job(recipe: Recipe, run: Run, resume: bool) -> None:
    with contextlib.ExitStack() as stack:
        stack.enter_context(one_thread())
        stack.enter_context(torch.random.fork_rng(devices=[]))
        training = Training(recipe, run, stack)
        places = places_to_score(recipe, training.agent.spaces)
        stack.enter_context(run.training(recipe, resume))
        stack.enter_context(on_stop_signal(training.checkpoints.note_signal))
        stack.push(lambda failure, *_: training.tracker.finish(failed=failure is not None))
        try:
            _open(training)
            started = time.monotonic()
            training.run_rounds()
            agent, facts = _conclude(training)
            facts["seconds"] = round(time.monotonic() - started, 1)
            _score(training, agent, places)
            _close(training, facts)
        except Stopped:
            stopped = f"Stopped. The first {training.checkpoints.written[0]:,} frames are in a checkpoint."
            raise Interrupted(f"{stopped} {_how_to_resume(training)}", training.checkpoints.signal_number) from None
        except (EnvironmentFailed, WriteFailed) as error:
            if run.has_checkpoint():
                error.args = (f"{error} The last checkpoint is intact. {_how_to_resume(training)}",)
            raise


def _open(training: Training) -> None:
    """Take up the latest checkpoint, if there is one, in the folder and in W&B."""
    run, recipe = training.run, training.recipe
    if state := training.checkpoints.latest():
        training.restore(state)
        training.checkpoints.written = training.checkpoints.position()
        run.write_metrics(training.metrics.rows)
        say(f"Resuming {run.path} at frame {training.experience.env.frames:,}.")
    else:
        say(f"Training in {run.path}")
    if "wandb_id" not in run.info():
        run.record(wandb_id=secrets.token_hex(6))
    training.tracker.start(recipe.wandb, run.path, recipe.model_dump(mode="json"), run.info()["wandb_id"])
    for row in training.metrics.rows:
        training.tracker.log(row)


def _conclude(training: Training) -> tuple[Agent, dict[str, Any]]:
    """Save the policy to ship, and give the facts about it that run.json keeps."""
    recipe, steering, agent = training.recipe, training.steering, training.agent
    facts: dict[str, Any] = {"frames": training.experience.env.frames, "notes": []}
    if isinstance(recipe.loss, Penalised) and not training.experience.violations:
        where = f" Check env.cost_key, now {recipe.env.cost_key!r}." if isinstance(recipe.env, Gym) else ""
        facts["notes"].append(f"The loss penalises risk, but training never saw a cost, so it had no effect.{where}")
    if steering:
        best = steering.conclude()
        agent, met = steering.agent_of(best), best["risk"] <= steering.budget
        facts["validation"] = {"met": met, **{name: best[name] for name in ("risk", "episodes", "frames")}}
        measured = f"a risk of {number(best['risk'])} on {best['episodes']:,} validation episodes"
        if met:
            say(f"The policy from frame {best['frames']:,} meets the budget of {steering.budget:g}, with {measured}.")
        else:
            facts["notes"].append(
                f"The budget of {steering.budget:g} was not met. This is the safest policy found, with {measured}. "
                "Raise loss.budget or train.frames."
            )
    for note in facts["notes"]:
        say(f"Warning: {note}")
    training.checkpoints.policy = agent.to_data
    save_tensors(training.run.policy_file, agent.to_data())
    return agent, facts


def _score(training: Training, agent: Agent, places: list[Environment]) -> None:
    for env in places:
        try:
            score = score_on(
                agent, env, training.recipe.eval, training.recipe.train.threads, training.checkpoints.pause
            )
        except SimulatorMissing as error:
            say(f"Not scored: {error}")
            continue
        training.run.keep_score(score)
        # The short names are those of the last environment, which is the real one.
        prefixes = ("eval", f"eval/{env.id}")
        training.tracker.summarise({f"{prefix}/{name}": score[name] for prefix in prefixes for name in FIGURES})


def _close(training: Training, facts: dict[str, Any]) -> None:
    training.tracker.finish()  # first, since a finished run is never opened again
    training.run.record(status="finished", **facts)
    state = training.save()
    if not training.recipe.train.keep_replay:
        del state["experience"]["replay"]
    training.checkpoints.keep_only(state)


def _how_to_resume(training: Training) -> str:
    if training.recipe.env.id.startswith("<"):
        return f"Resume by calling rsq.fit as before, with out={str(training.run.path)!r} and resume=True."
    return f"Resume with: {training.run.resume_command()}"
