"""Finding recipe files, and following `extends` from one to the next."""

import os
from pathlib import Path

from rsq.errors import InputError
from rsq.recipe.entry import Entry
from rsq.recipe.parse import read_entries
from rsq.recipe.upgrade import upgrade_settings
from rsq.registry import suggest

MAX_FILES = 20
PACKAGE = Path(__file__).parents[1]
SHIPPED = PACKAGE / "recipes" if (PACKAGE / "recipes").is_dir() else PACKAGE.parent / "recipes"  # wheel or checkout
PRESETS = SHIPPED / "presets"


def shipped_recipes() -> list[str]:
    """The names of the recipes that come with rsq, such as rho095 and paper/rho095."""
    paths = (path for path in SHIPPED.rglob("*.yaml") if path.parent != PRESETS)
    names = (path.relative_to(SHIPPED).with_suffix("").as_posix() for path in paths)
    return sorted(names, key=lambda name: ("/" in name, name))


def find(name: str, extending: Path | None = None) -> Path:
    """The file `name`, beside the file that is `extending` it or in the working folder; else the shipped one."""
    portable = name.replace("\\", "/")
    # os.path answers no where pathlib raises: for an unknown user, and a name too long or otherwise impossible.
    path = (extending.parent if extending else Path()) / os.path.expanduser(portable)  # noqa: PTH111
    candidates = [Path(f"{path}{suffix}") for suffix in ("", ".yaml", ".yml")]
    shipped = portable.lower().removesuffix(".yaml")
    candidates += [SHIPPED / f"{each}.yaml" for each in shipped_recipes() if each.lower() == shipped]
    found = [each for each in candidates if os.path.exists(each) and not each.is_dir()]  # noqa: PTH110
    if found:
        return next((each for each in found if not (extending and each.samefile(extending))), found[0])
    if os.path.isdir(path):  # noqa: PTH112
        raise InputError(f"{path} is a folder. Name a recipe file.")
    raise InputError(
        f"There is no file {path}, and no shipped recipe of that name. {suggest(shipped, shipped_recipes())}"
    )


def read_recipe(path: Path) -> Entry:
    """The file at `path`. If it is the recipe of a run, which an earlier release may have written, it is upgraded."""
    root = read_entries(path)
    if path.name == "recipe.yaml" and path.with_name("run.json").exists():
        upgraded = upgrade_settings(root.plain())
        return root if upgraded == root.plain() else Entry.of(upgraded, str(path))
    return root


def lineage(root: Entry, files: tuple[Path, ...] = ()) -> list[Entry]:
    """`root`, read from the last of `files`, after all that it extends, without their `extends` keys."""
    own = dict(root.value)
    links = [own.pop(key) for key in root.value if str(key).lower() == "extends"]
    if not links:
        return [root]
    link = links[-1]
    if len(links) > 1 or not link.text or link.value is None:
        raise link.error("extends", "should be one path or shipped name, such as rho095.")
    try:
        parent = find(link.text, files[-1] if files else None)
    except InputError as error:
        raise link.error("extends", str(error)) from None
    if any(parent.samefile(each) for each in files):
        raise link.error("extends", f"makes a cycle: {' -> '.join(map(str, (*files, parent)))}. Remove one link.")
    if len(files) >= MAX_FILES:
        raise link.error("extends", f"makes a chain longer than the limit of {MAX_FILES} files.")
    return [*lineage(read_recipe(parent), (*files, parent)), root._replace(value=own)]
