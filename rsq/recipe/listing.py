"""Everything that a recipe can name, as text."""

import inspect
import json
from collections.abc import Iterator

from rsq.envs import Environment, families
from rsq.features import features
from rsq.recipe.files import shipped_recipes
from rsq.recipe.model import PARTS, Recipe
from rsq.recipe.presets import preset_names, read_preset
from rsq.registry import Options


def listing() -> str:
    lines = ["recipes", *(f"  {name}" for name in shipped_recipes())]
    lines += ["", "presets"]
    for name in preset_names():
        lines.append(f"  {name}: {' '.join(f'{key}={json.dumps(value)}' for key, value in read_preset(name).items())}")
    for section, registry in PARTS.items():
        lines += ["", f"{section}.{registry.key}"]
        named = [(f"{name}: ", cls) for name, cls in registry.items()]
        for label, cls in [*named, *(("", each) for each in reversed(families) if section == "env")]:
            lines += [f"  {label}{_summary(cls)}", *(f"    {line}" for line in _options(cls, registry.key))]
            if issubclass(cls, Environment):
                lines.append(f"    By default, train.frames={cls.default_frames}")
    lines += ["", "env.features", *(f"  {name}: {_summary(cls)}" for name, cls in features.items())]
    for section, field in Recipe.model_fields.items():
        if section not in PARTS and isinstance(field.default, Options):
            cls = type(field.default)
            lines += ["", f"{section}: {_summary(cls)}", *(f"    {line}" for line in _options(cls))]
    return "\n".join(lines) + "\n"


def _summary(cls: type) -> str:
    return inspect.cleandoc(cls.__doc__ or "").partition("\n")[0]


def _options(cls: type[Options], key: str = "") -> Iterator[str]:
    for name, field in cls.model_fields.items():
        if name != key:
            default = json.dumps(field.get_default(call_default_factory=True, validated_data={}), default=str)
            yield f"{name + '=' + ('?' if field.is_required() else default):28} {field.description or ''}".rstrip()
