"""A copy of an environment object as it is now."""

import copy
import sys
import weakref
from types import BuiltinMethodType, FunctionType
from typing import Any

import numpy as np
from gymnasium import Space
from gymnasium.utils import EzPickle

from rsq.envs.gym.reach import layers, reachable


class Uncopyable(Exception):
    """The message is a clause about the environment."""


def copy_of(env: Any) -> Any:
    """It copies attributes, whereas `deepcopy` builds MuJoCo and Box2D tasks anew, and so loses every change."""
    own = [each for each in reachable(env) if each.own]
    bare = {
        id(each): each for each in (*layers(env), *(each.thing for each in own if isinstance(each.thing, EzPickle)))
    }
    if closers := [each for each in bare.values() if hasattr(type(each), "__del__")]:
        raise Uncopyable(f"it cannot be copied ({type(closers[0]).__name__}.__del__ could close what they share)")
    try:
        twins: dict[int, Any] = {id(module): module for module in list(sys.modules.values())}
        twins |= {key: object.__new__(type(each)) for key, each in bare.items()}
        for key, each in bare.items():
            state = copy.deepcopy(object.__getstate__(each), twins)
            attributes, slots = state if isinstance(state, tuple) else (state, {})
            vars(twins[key]).update(attributes or {})
            for name, value in slots.items():
                setattr(twins[key], name, value)
    except Exception as error:
        raise Uncopyable(f"it cannot be copied ({error})") from error
    if stale := next((each.path for each in own if _stays_with_the_original(each.thing, twins)), None):
        raise Uncopyable(f"it cannot be copied ({stale} would lose its link to the rest)")
    for kind in dict.fromkeys(map(type, bare.values())):
        if any(id(each.thing) in bare for each in reachable(kind, other_envs=True)):
            raise Uncopyable(f"it cannot be copied (the code of {kind.__name__} refers to the original)")
    return twins[id(env)]


def _stays_with_the_original(thing: Any, twins: dict[int, Any]) -> bool:
    """A function goes on reading what it has captured, and the copy of a view is no view."""
    if isinstance(thing, np.ndarray):
        base = thing.base
        while isinstance(base, np.ndarray) and id(base) not in twins:
            base = base.base
        return thing.flags.writeable and not isinstance(base, bytes | None)
    if isinstance(thing, FunctionType | BuiltinMethodType | weakref.ref):
        captured = (each.thing for each in reachable(thing, other_envs=True))
        return any(id(each) in twins and not isinstance(each, Space) for each in captured)
    return False
