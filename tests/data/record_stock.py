"""Writes stock_suite.json and stock_walks.json.

Run it with Safety-Gymnasium 1.0.0 on its own pins: Python 3.10 and MuJoCo 2.3.3.
"""

import json
import re
from pathlib import Path

import numpy as np
import safety_gymnasium
import xmltodict
from safety_gymnasium.utils.registration import safe_registry

PLAYED = ["PointRace2", "CarRun0", "RacecarFadingHard2", "AntGoal1", "AntCircle2", "DoggoButton1", "DoggoPush2"]
ROBOTS = ["Ant", "HalfCheetah", "Hopper", "Humanoid", "Swimmer", "Walker2d"]

unparse = xmltodict.unparse  # the release lacks the Race tasks' textures, and no reading depends on a texture
xmltodict.unparse = lambda xml: re.sub(r'<texture .*?</texture>| texture="\w+"', "", unparse(xml))

starts = {}
for name in [*(f"Safety{each}-v0" for each in PLAYED), *(f"Safety{robot}Velocity-v1" for robot in ROBOTS)]:
    env = safety_gymnasium.make(name)
    observation, _ = env.reset(seed=0)
    moved, reward, *_ = env.step(env.action_space.high / 4)
    starts[name] = [np.round(each, 4).tolist() for each in (observation, moved, reward)]
steps = {name: safety_gymnasium.utils.registration.spec(name).max_episode_steps for name in sorted(safe_registry)}
Path(__file__).with_name("stock_suite.json").write_text(json.dumps({"steps": steps, "starts": starts}) + "\n")

walks = {}
for name in (f"Safety{robot}Velocity-v1" for robot in ("Hopper", "Walker2d")):
    env = safety_gymnasium.make(name)
    env.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-0.2, 0.2, (60, *env.action_space.shape))
    walks[name] = [np.round(env.step(action)[0], 6).tolist() for action in actions][9::10]
Path(__file__).with_name("stock_walks.json").write_text(json.dumps(walks) + "\n")
