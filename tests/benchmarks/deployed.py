"""What follows training: a call of a loaded policy, and scoring."""

import functools
import tempfile
import time

import numpy as np
import plants

import rsq

CALLS, EPISODES = 3000, 100
FOLDER = tempfile.TemporaryDirectory()


@functools.cache
def trained(name):
    options = ["loss.budget=20", "train.frames=600", "train.validation=0.1", "eval.episodes=0", "wandb.mode=disabled"]
    return rsq.fit("rho095", [f"env.id=plants:{name}", *options], f"{FOLDER.name}/{name}")


def microseconds(function, calls):
    start = time.perf_counter()
    for _ in range(calls):
        function()
    return (time.perf_counter() - start) / calls * 1e6


def _calls(name, algorithm):
    env, policy = getattr(plants, name)(), rsq.load_policy(trained(name), unsafe=True)
    model = algorithm("MlpPolicy", env, buffer_size=1, policy_kwargs={"net_arch": [128, 128]}, device="cpu")
    observation, _ = env.reset(seed=0)
    theirs = microseconds(lambda: model.predict(observation, deterministic=True), CALLS)
    return microseconds(lambda: policy(observation), CALLS), theirs


def call_listed(repeat):
    """Microseconds for a call of a loaded `rho095` with five actions, against `predict` of Stable-Baselines3's DQN"""
    from stable_baselines3 import DQN

    return _calls("Battery", DQN)


def call_actor(repeat):
    """The same with an actor, against that of its TD3"""
    from stable_baselines3 import TD3

    return _calls("Reactor", TD3)


def scoring(repeat):
    """Microseconds that scoring adds to a step of the battery, against the step itself"""
    run, env = trained("Battery"), plants.Battery()

    def episode():
        env.reset(seed=repeat)
        for action in np.arange(env.length) % 5:
            env.step(int(action))

    bare = microseconds(episode, EPISODES) / env.length
    whole = microseconds(lambda: rsq.evaluate(run, episodes=EPISODES), 1) / (5 * EPISODES * env.length)
    return whole - bare, bare
