"""Recipes as people write, save, extend and override them."""

import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from rsq.errors import InputError
from rsq.recipe import Recipe, dump_recipe, flatten, load_recipe, read_yaml, recipe_schema, shipped_recipes
from rsq.recipe.files import SHIPPED

CLEAN = """\
# Café – 5 €
seed: 3
loss:
  name: cvar
  beta: 0.95
  budget: 0.001
estimator:
  name: kde
  bandwidth: silverman
train:
  frames: 500000
wandb:
  name: café
"""
GYM = {"env": {"id": "CartPole-v1", "kwargs": {"maxSteps": 5, "map": {"a": 1}}}}


@pytest.fixture(autouse=True)
def working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(content, name="mine.yaml"):
    path = Path(name)
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(each)
            for each in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        *(
            CLEAN.replace(clean, typed)
            for clean, typed in [
                ("\n", "\r\n"),
                ("\n", "\r"),
                ("\n", " \t\n\t\n"),
                ("seed: 3", "---\nSEED: 03\t# why not"),
                ("0.001", "1e-3"),
                ("0.95", ".95"),
                ("500000", "0.5e6"),
                ("500000", "500_000"),
                ("500000", "'5E5'"),
                ("name: cvar", "Name: CVaR"),
                ("silverman", "Silverman"),
                ("train:\n  frames", "train.frames"),
            ]
        ),
    ],
    ids=range(19),
)
def test_saved_any_way(content):
    recipe = load_recipe(save(content))
    assert (recipe.seed, recipe.train.frames, recipe.wandb.name) == (3, 500_000, "café")
    assert (recipe.loss.name, recipe.loss.beta, recipe.loss.budget) == ("cvar", 0.95, 0.001)
    assert recipe.estimator.bandwidth == "silverman"


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ("  beta", "\tbeta", "line 5: is not valid YAML: .*no tabs"),
        ("budget: 0.001", "beta: 0.9", "line 6: beta: is repeated from mine.yaml, line 5"),
        ("budget: 0.001", "BETA: 0.9", "line 6: loss.beta: is repeated from mine.yaml, line 5"),
        ("0.95", "95", r"line 5: loss.beta: should be less than 1 .* Did you mean 0.95\?"),
        ("0.95", "95%", r"line 5: loss.beta: .* Did you mean 0.95\?"),
        ("0.95", "0,95", r"line 5: loss.beta: 0,95 has a comma.* Did you mean 0.95\?"),
        ("0.95", ".nan", "line 5: loss.beta: should be a finite number"),
        ("0.95", "", "line 5: loss.beta: should be a valid number"),
        ("500000", "500,000", "line 11: train.frames: .* Did you mean 500_000"),
        ("500000", "500.000", "line 11: train.frames: .* Did you mean 500_000"),
        ("500000", "0.5", "line 11: train.frames: should be a valid integer"),
        ("seed: 3", "seed: true", "line 2: seed: should be a number"),
        ("seed: 3", "beta: 0.9", "line 2: beta: unknown key. Did you mean 'loss.beta'"),
        ("seed: 3", "extend: qr", "line 2: extend: unknown key. Did you mean 'extends'"),
        ("seed: 3", "extends: rho95", "line 2: extends: .* Did you mean 'rho095'"),
        ("seed: 3", "extends: [qr, avi]", "line 2: extends: should be one path"),
        ("seed: 3", "env: arena", "line 2: env: is a section.*env.id="),
        ("beta", "betta", "line 5: loss.betta: unknown key for the loss 'cvar'. Did you mean 'beta'"),
        ("cvar", "cvra", "line 4: loss.name: Unknown loss 'cvra'. Did you mean 'cvar'"),
        ("kde", "gaussian", "line 9: estimator.bandwidth: unknown key for the estimator 'gaussian'"),
        ("silverman", "-1", "line 9: estimator.bandwidth: should be 'scott' or 'silverman', or .* greater than 0"),
        ("seed: 3", "seed:\xa03", "line 3: .*no-break spaces"),
        ("seed: 3", "env:\n  id:\xa0arena", "env: is a section.*plain spaces"),
        ("  beta", "   beta", "line 5: is not valid YAML"),
        ("name: café", "name: 'café", "starts on line 13"),
        ("seed: 3", "seed: 3\x01", "line 2: .*control character"),
        ("seed: 3", "seed: !!python/name:os.getcwd ''", "line 2: the tag .* is not allowed"),
        ("seed: 3", "seed: &loop [*loop]", "line 2: is nested deeper"),
        ("train:", "---\ntrain:", "line 11: starts a second document"),
        (CLEAN, "# nothing\n", "is empty"),
        (CLEAN, "seed = 3", "line 1: expected `key: value`"),
    ],
)
def test_mistakes_name_the_file_line_and_cause(clean, typed, message):
    with pytest.raises(InputError, match=rf"^mine\.yaml.*{message}"):
        load_recipe(save(CLEAN.replace(clean, typed)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("#" * 300_000, "256 KiB"),
        ("a: " + "[" * 50 + "]" * 50, "20 levels"),
        ("a0: &a0 1\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(30)), "20 levels"),
        ("a0: &a0 1\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(9)), "10,000"),
        (b"seed: 1\n# \x81\x8d\n", "is not UTF-8"),
        ("a: " + "[" * 5000, "20 levels"),
    ],
    ids=["size", "depth", "depth by aliases", "aliases", "undefined bytes", "brackets without end"],
)
def test_files_that_are_not_read(content, message):
    for read in (load_recipe, read_yaml):
        with pytest.raises(InputError, match=message):
            read(save(content))


def test_read_yaml_is_plain_data():
    path = save("extends: absent\nLoss: {name: 'absent:x', a: &a [1e-3, off, '7'], b: *a}")
    items = [0.001, "off", "7"]
    assert flatten(read_yaml(path)) == {"extends": "absent", "Loss.name": "absent:x", "Loss.a": items, "Loss.b": items}


def test_extends_is_relative_to_the_extending_file():
    save(CLEAN, "base/clean.yaml")
    recipe = load_recipe(save("extends: ../base/clean\nloss: {beta: 0.5}", "study/mine.yaml"))
    assert (recipe.seed, recipe.loss.beta, recipe.loss.budget) == (3, 0.5, 0.001)


def test_a_file_may_extend_the_shipped_recipe_of_its_own_name():
    expected = load_recipe("rho095", ["seed=77"])
    assert load_recipe(save("extends: rho095\nseed: 77", "rho095.yaml")) == expected


def test_an_extends_cycle():
    save("extends: b.yaml", "a.yaml")
    save("seed: 1\nextends: a", "b.yaml")
    with pytest.raises(InputError, match=r"b\.yaml, line 2: extends: makes a cycle: a\.yaml -> b\.yaml -> a\.yaml"):
        load_recipe("a.yaml")


def test_sources_that_are_no_recipe():
    Path("run").mkdir()
    for source, message in [("run", "is a folder"), ("rho95.yaml", "Did you mean 'rho095'"), ("x" * 5000, "no file")]:
        with pytest.raises(InputError, match=message):
            load_recipe(source)


def test_a_new_name_drops_only_inherited_options_that_it_lacks():
    clean = save(CLEAN, "clean.yaml")
    changed = load_recipe(clean, ["estimator.name=gaussian", "loss.name=expectation"])
    assert (changed.estimator.model_dump(), changed.loss.budget) == ({"name": "gaussian"}, 0.001)
    assert load_recipe(save("extends: clean\nestimator: {name: gaussian}")).estimator == changed.estimator
    assert load_recipe(load_recipe(clean), {"estimator.name": "gaussian"}).estimator == changed.estimator
    both = ["estimator.bandwidth=1", "estimator.name=gaussian"]
    for overrides in (both, both[::-1]):
        with pytest.raises(InputError, match=r"override 'estimator\.bandwidth=1'"):
            load_recipe(clean, overrides)
    with pytest.raises(InputError, match="betta"):
        load_recipe(save(CLEAN.replace("beta", "betta")), ["loss.name=CVaR"])


@pytest.mark.parametrize(
    ("override", "value"),
    [
        ("eval.seeds=0,5,10", [0, 5, 10]),
        ("eval.seeds=3", [3]),
        ("eval.seeds=[0,5]", [0, 5]),
        ("train.frames=0.5e6", 500_000),
        ("loss.budget=null", None),
        ("Loss.Beta=.9", 0.9),
        ("estimator.bandwidth=1e-1", 0.1),
        ("wandb.name=007", "007"),
        ("wandb.name=a: b #1=2", "a: b #1=2"),
        ("wandb.name=[draft]", "[draft]"),
        ("wandb.name='null'", "null"),
        ("env.id=my_module:MyEnv-v0", "my_module:MyEnv-v0"),
    ],
)
def test_overrides(override, value):
    recipe = load_recipe(save(CLEAN), [override])
    assert flatten(recipe.model_dump(mode="json"))[override.partition("=")[0].lower()] == value


def test_overrides_as_a_mapping_and_the_last_one_wins():
    expected = load_recipe("rho095", ["seed=1", "seed=2", "loss.beta=0.5", "eval.seeds=0,1"])
    assert expected.seed == 2
    assert load_recipe("rho095", {"seed": 2, "loss.beta": 0.5, "eval": {"seeds": range(2)}}) == expected


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("seed", "key=value"),
        ("seed.x=1", "seed: "),
        ("eval.seeds=0,x", "eval.seeds: should be a valid integer"),
        ("env.features=bogus", "env.features: Unknown features 'bogus'.*Choices: goal, normalised, raw"),
        ("env.costs=bogus", "env.costs: cannot be 'bogus'.*Choices"),
        ("loss={beta: 0,95}", "decimal comma"),
    ],
)
def test_bad_overrides(override, message):
    with pytest.raises(InputError, match=f"^override .*{message}"):
        load_recipe({}, [override])


def test_free_mappings_keep_their_case_and_merge():
    merged = load_recipe(GYM, ["ENV.Kwargs.map.B=[1e-3, x]"])
    assert merged.env.kwargs == {"maxSteps": 5, "map": {"a": 1, "B": [0.001, "x"]}}
    assert load_recipe(GYM, ["env.kwargs={}"]).env.kwargs == {}


scalars = (
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text(max_size=8)
)
values = scalars | st.lists(scalars, max_size=3) | st.dictionaries(st.text(max_size=4), scalars)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.dictionaries(st.text(max_size=4), values, max_size=4))
@example({"": None, "A¿": None})
@example({"a.b": [".5e3", "1_0", "Null", "a:", "a:b", "a: b", "a\t#b", '"\\', "\x85", 1e-5, 1e22, {"x": []}]})
def test_any_plain_data_survives_a_dump(kwargs):
    recipe = load_recipe({"env": {"id": "CartPole-v1", "kwargs": kwargs}})
    assert load_recipe(save(dump_recipe(recipe))).env.kwargs == kwargs


@pytest.fixture(scope="module")
def validator():
    schema = recipe_schema()
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


@pytest.mark.parametrize("name", shipped_recipes())
def test_shipped_recipes_round_trip_and_fit_the_schema(name, validator):
    recipe = load_recipe(name)
    assert load_recipe(f"{name.upper()}.yaml") == load_recipe(save(dump_recipe(recipe))) == recipe
    validator.validate(read_yaml(SHIPPED / f"{name}.yaml"))
    validator.validate(read_yaml("mine.yaml"))


def test_an_empty_mapping_is_the_default_recipe():
    assert load_recipe({}) == load_recipe(Recipe())


def test_the_schema_tells_good_from_bad(validator):
    for good in (GYM, {"extends": "qr", "loss": {"beta": 0.9}}, {"loss": {"name": "mine:loss", "anything": 1}}):
        validator.validate(good)
    wrong_part = {"estimator": {"name": "gaussian", "bandwidth": 1}}
    for bad in ({"sed": 1}, {"loss": {"betta": 0.9}}, {"loss": {"beta": 95}}, wrong_part):
        assert not validator.is_valid(bad)


def test_loading_is_light():
    heavy = "{'torch', 'numpy', 'scipy', 'numba', 'gymnasium'} & set(sys.modules)"
    script = f"import sys; from rsq.recipe import *; [*map(load_recipe, shipped_recipes())]; assert not {heavy}"
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[1])
