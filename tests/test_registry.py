"""Parts by name: built in, from a module in the working folder, and from an installed package."""

import sys

import pytest
import torch

from rsq import risk
from rsq.errors import InputError
from rsq.recipe import dump_recipe, load_recipe, recipe_schema
from rsq.registry import Options, Registry, import_user_module

WORST_CASE = '''
from rsq import risk

{decorator}
class Worst(risk.Estimator):
    margin: float = 0.0
    """Added to the worst sample."""

    def cvar(self, samples, beta):
        return samples.amax(-1) + self.margin
'''


class Shape(Options):
    name: str = ""


class Square(Shape):
    side: float = 1.0
    marks: tuple[int, ...] = ()
    filled: bool = False


@pytest.fixture
def shapes():
    registry = Registry("shape", Shape)
    registry.register("Square")(Square)
    return registry


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working folder whose modules and estimators are forgotten afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [each for each in sys.path if each])
    monkeypatch.setattr(risk.estimators, "_parts", dict(risk.estimators._parts))
    yield tmp_path
    for path in tmp_path.rglob("my_*.py"):
        sys.modules.pop(path.stem, None)


def install(folder, target, source):
    site = folder / "site"
    (info := site / "my_plugin-1.0.dist-info").mkdir(parents=True)
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: my-plugin\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(f"[rsq.estimators]\nworst = {target}\n")
    (site / "my_plugin.py").write_text(source)
    sys.path.append(str(site))


def test_a_part_carries_its_name_and_round_trips(shapes):
    square = shapes.make("SQUARE", side=2, filled=True)
    assert square == Square(name="Square", side=2.0, filled=True)
    assert shapes.make(square.name, **square.model_dump()) == square
    with pytest.raises(ValueError, match="frozen"):
        square.side = 3


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("sqare", {}, "Unknown shape 'sqare'. Did you mean 'Square'"),
        ("square", {"sied": 1}, "sied: unknown option. Did you mean 'side'"),
        ("square", {"side": True}, "side: should be a number"),
        ("square", {"marks": [1, False]}, "marks: should be a number"),
        ("square", {"side": float("nan")}, "side: should be a finite number"),
    ],
)
def test_bad_names_and_options(shapes, name, options, message):
    with pytest.raises(InputError, match=message):
        shapes.make(name, **options)


def test_bad_registrations(shapes):
    with pytest.raises(InputError, match=r"belongs to \S*Square"):
        shapes.register("square")(Shape)
    with pytest.raises(InputError, match="must be a subclass"):
        shapes.register("circle")(Options)
    with pytest.raises(InputError, match=r"@register\("):
        shapes.register(Square)
    assert shapes.items() == [("Square", Square)]


def test_a_fallback_gets_other_names_untouched():
    asked = []
    registry = Registry("shape", Shape, fallback=lambda name: asked.append(name) or Shape)
    registry.register("square")(Square)
    names = [registry.make(name).name for name in ("Square", "Blob-v0", "absent:Square")]
    assert names == ["square", "Blob-v0", "absent:Square"]
    assert asked == names[1:]


def test_a_part_from_the_working_folder(folder):
    (folder / "my_risk.py").write_text(WORST_CASE.format(decorator='@risk.register("worst")'))
    assert "my_risk" not in sys.modules
    recipe = load_recipe({}, ["estimator.margin=1", "estimator.name=my_risk:Worst"])
    assert recipe.estimator.cvar_of_atoms(torch.tensor([1.0, 4.0]), 0.9) == 5
    assert "name: my_risk:worst\n" in dump_recipe(recipe)
    assert "Added to the worst sample." in str(recipe_schema())
    with pytest.raises(InputError, match=r"estimator\.margin: should be a valid number"):
        load_recipe(recipe, ["estimator.margin=wide"])


@pytest.mark.parametrize(("target", "decorator"), [("my_plugin:Worst", ""), ("my_plugin", '@risk.register("worst")')])
def test_a_part_from_an_entry_point(folder, target, decorator):
    install(folder, target, WORST_CASE.format(decorator=decorator))
    assert "worst" in risk.estimators.names()
    assert "my_plugin" not in sys.modules
    assert risk.make("WORST", margin=2).cvar(torch.tensor([1.0, 4.0]), 0.9) == 6
    assert dict(risk.estimators.items())["worst"].__module__ == "my_plugin"


def test_a_broken_entry_point_spares_the_other_parts(folder):
    install(folder, "my_plugin:Worst", "1 / 0")
    assert risk.make("kde").name == "kde"
    with pytest.raises(InputError, match=r"my_plugin:Worst.*ZeroDivisionError"):
        risk.make("worst")


@pytest.mark.parametrize(
    ("name", "source", "message"),
    [
        ("my_absent", None, "No module 'my_absent' in"),
        ("my_file.py", None, "not a module name"),
        ("my_needy", "import not_installed_here", "Importing 'my_needy' failed.*not_installed_here"),
        ("my_typo", "def (", "SyntaxError.*line 1"),
        ("json", "", "hidden by another module"),
    ],
)
def test_a_module_that_cannot_be_imported(folder, name, source, message):
    if source is not None:
        (folder / f"{name}.py").write_text(source)
    with pytest.raises(InputError, match=message):
        import_user_module(name)
