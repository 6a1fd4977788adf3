"""The estimators against SciPy, closed forms and the axioms of risk; the fast paths against the plain ones."""

import json
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import onnxruntime
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from rsq import risk
from rsq.errors import InputError
from rsq.policy.tracing import to_onnx

NAMES = ["empirical", "gaussian", "kde"]
REFERENCE = json.loads((Path(__file__).parent / "data" / "risk_reference.json").read_text())
SKEWED = torch.tensor([0.0, 0.0, 0.0, 0.25, 0.5, 1.0, 1.0, 3.0], dtype=torch.float64)

quick = settings(max_examples=20, derandomize=True, deadline=None, database=None)
some_samples = st.lists(st.integers(-800, 800), min_size=1, max_size=12).map(lambda x: torch.tensor(x).double() / 8)
some_beta = st.floats(0.01, 0.99)


@pytest.fixture(params=NAMES, scope="module")
def estimator(request):
    return risk.make(request.param)


def awkward_atoms(count, rows=40):
    """Rows that are bell-shaped, skewed either way, tied, split in two, nearly constant, or have one outlier."""
    generator = torch.Generator().manual_seed(count)
    bell = torch.randn(rows, count, generator=generator)
    hit = torch.rand(rows, count, generator=generator) < torch.rand(rows, 1, generator=generator)
    outlier = 1e4 * torch.eye(count)[count // 2]
    shapes = [bell, bell.exp(), -bell.exp(), hit * 1.0, hit * bell.abs(), hit + bell / 10, 1 + bell / 1e3]
    return torch.cat([*shapes, bell + outlier, bell - outlier, bell * 1e30, bell * 1e-30])


@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["name"])
def test_matches_quadrature(estimator, case):
    samples = torch.tensor(case["samples"], dtype=torch.float64)
    for expected in case["expected"]:
        for measure, value in expected[estimator.name].items():
            assert getattr(estimator, measure)(samples, expected["beta"]).item() == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("bandwidth", ["scott", "silverman", 0.3])
@pytest.mark.parametrize("beta", [1e-9, 0.3, 0.95])
def test_kde_is_scipys(bandwidth, beta):
    kde = risk.make("kde", bandwidth=bandwidth)
    scipys = stats.gaussian_kde(SKEWED, bandwidth if isinstance(bandwidth, str) else bandwidth / SKEWED.std().item())
    assert scipys.integrate_box_1d(-np.inf, kde.var(SKEWED, beta).item()) == pytest.approx(beta, rel=1e-6)
    assert kde.tail_probability(SKEWED, 0.7).item() == pytest.approx(scipys.integrate_box_1d(0.7, np.inf))


def test_tail_probability_and_mean():
    assert risk.make("empirical").tail_probability(SKEWED, 1.0) == 1 / 8
    assert risk.make("empirical").tail_probability(SKEWED.expand(2, 8), torch.tensor([0, -1])).tolist() == [5 / 8, 1]
    expected = stats.norm(SKEWED.mean(), SKEWED.std()).sf(1.0)
    assert risk.make("gaussian").tail_probability(SKEWED, 1.0).item() == pytest.approx(expected)
    assert [risk.make(name).mean(SKEWED) for name in NAMES] == [5.75 / 8] * 3


def test_empirical_on_ties_and_at_exact_ranks():
    empirical = risk.make("empirical")
    mostly_zero = torch.tensor([0.0] * 99 + [10.0])
    assert empirical.var(mostly_zero, 0.95) == 0
    assert empirical.cvar(mostly_zero, 0.95) == pytest.approx(2)
    assert [empirical.var(torch.arange(1, 101), k / 100).item() for k in range(1, 100)] == list(range(1, 100))


@pytest.mark.parametrize("value", [0.0, 0.1, -7e-300, 1.7e308])
@pytest.mark.parametrize("count", [1, 7])
def test_constant_samples_give_the_constant(value, count):
    samples = torch.full([count], value, dtype=torch.float64)
    for each in [*map(risk.make, NAMES), risk.make("kde", bandwidth=0.5)]:
        assert each.var(samples, 0.9) == each.cvar(samples, 0.9) == each.mean(samples) == value
        assert each.tail_probability(samples, value) == 0
        assert each.tail_probability(samples, -1.0) == 1


def test_an_outlier_does_not_blur_a_fixed_kernel():
    samples = torch.tensor([0.0] * 9 + [1e30], dtype=torch.float64)
    assert risk.make("kde", bandwidth=0.1).var(samples, 0.8).item() == pytest.approx(0.1 * stats.norm.ppf(8 / 9))


@pytest.mark.parametrize(
    ("dtype", "scale"), [(torch.float32, 1e37), (torch.float32, 1e-36), (torch.float64, 1e307), (torch.float64, 1e-300)]
)
def test_extreme_scales(estimator, dtype, scale):
    for measure in (estimator.var, estimator.cvar):
        result = measure((SKEWED * scale).to(dtype), 0.9)
        assert result.item() / scale == pytest.approx(measure(SKEWED, 0.9).item(), rel=1e-6)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.int64, torch.uint8, torch.bool])
def test_dtypes(estimator, dtype):
    samples = (SKEWED * 80).to(dtype)
    result = estimator.cvar(samples, 0.9)
    assert result.dtype == (dtype if dtype.is_floating_point else torch.float32)
    assert result == estimator.cvar(samples.double(), 0.9).to(result.dtype)


def test_rows_are_independent(estimator):
    batch = awkward_atoms(8, rows=2).double().reshape(2, 11, 8)
    one_by_one = torch.stack([estimator.cvar(row, 0.9) for row in batch.flatten(0, 1)]).reshape(2, 11)
    torch.testing.assert_close(estimator.cvar(batch, 0.9), one_by_one, rtol=1e-12, atol=0)
    assert estimator.cvar(torch.empty(0, 8), 0.9).shape == estimator.cvar_of_atoms(torch.empty(0, 8), 0.9).shape == (0,)


def test_cvar_has_the_right_gradient(estimator):
    samples = torch.tensor([0.1, 0.5, -0.4, 2.0, 1.2], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: estimator.cvar(x, 0.7), samples)
    assert not estimator.cvar_of_atoms(samples.float(), 0.7).requires_grad


@pytest.mark.parametrize(
    ("samples", "beta", "message"),
    [
        (torch.tensor([0.0, torch.nan]), 0.9, r"NaN or infinity, first at index \[1\]"),
        (torch.tensor([torch.inf]), 0.9, "NaN or infinity"),
        (torch.empty(3, 0), 0.9, "no samples"),
        (torch.tensor(1.0), 0.9, "no samples"),
        (torch.tensor([1j]), 0.9, "real"),
        ([1.0, 2.0], 0.9, "must be a tensor"),
        *[(SKEWED, beta, "between 0 and 1") for beta in (0, 1, 95, float("nan"), "0.9")],
    ],
)
def test_bad_input(estimator, samples, beta, message):
    for measure in (estimator.var, estimator.cvar):
        with pytest.raises(InputError, match=message):
            measure(samples, beta=beta)


def test_bad_threshold_and_bandwidth(estimator):
    with pytest.raises(InputError, match="threshold is NaN"):
        estimator.tail_probability(SKEWED, float("nan"))
    for bandwidth in (0, True, "wide", float("inf")):
        with pytest.raises(InputError, match="bandwidth"):
            risk.make("kde", bandwidth=bandwidth)


@quick
@given(some_samples, some_beta, st.integers(-1000, 1000), st.floats(1e-3, 1e3))
def test_translation_and_scaling(estimator, samples, beta, shift, scale):
    for measure in (estimator.var, estimator.cvar):
        moved = measure((samples + shift) * scale, beta) / scale - shift
        assert moved.item() == pytest.approx(measure(samples, beta).item(), abs=1e-6)


@quick
@given(some_samples, some_beta, some_beta)
def test_order(estimator, samples, one, other):
    low, high = sorted([one, other])
    assert estimator.var(samples, low) <= estimator.var(samples, high) + 1e-9
    assert estimator.cvar(samples, low) <= estimator.cvar(samples, high) + 1e-9
    assert estimator.cvar(samples, low) + 1e-9 >= max(estimator.var(samples, low), estimator.mean(samples))


@pytest.mark.parametrize("count", [2, 8, 16, 32, 128])
@pytest.mark.parametrize("beta", [0.1, 0.75, 0.9, 0.95, 0.999])
def test_kernel_matches_plain(estimator, count, beta):
    atoms = awkward_atoms(count, rows=min(40, 640 // count))
    error = (estimator.cvar_of_atoms(atoms, beta) - estimator.cvar(atoms.double(), beta)).abs()
    rounding = atoms.abs().amax(-1) * 2**-23
    assert (error <= 1e-3 * (atoms.amax(-1) - atoms.amin(-1)) + rounding).all()


@pytest.mark.parametrize("bandwidth", ["silverman", 0.2])
def test_kernel_follows_the_bandwidth(bandwidth):
    kde, atoms = risk.make("kde", bandwidth=bandwidth), awkward_atoms(16)[:40]
    torch.testing.assert_close(kde.cvar_of_atoms(atoms, 0.9), kde.cvar(atoms, 0.9), rtol=0, atol=1e-3)


def test_kernel_on_slices_constants_and_nan(estimator):
    outputs = awkward_atoms(32)[:120].reshape(10, 12, 32)
    for atoms in (outputs[..., 16:], outputs[:, ::2, ::2], outputs[0, 0]):
        torch.testing.assert_close(
            estimator.cvar_of_atoms(atoms, 0.9), estimator.cvar(atoms, 0.9), rtol=1e-3, atol=1e-2
        )
    assert (estimator.cvar_of_atoms(torch.full([3, 16], 0.1), 0.9) == torch.tensor(0.1)).all()
    assert estimator.cvar_of_atoms(torch.zeros(16, 16).fill_diagonal_(torch.nan), 0.9).isnan().all()
    assert estimator.cvar_of_atoms(SKEWED, 0.9) == estimator.cvar(SKEWED, 0.9)


class Midrange(risk.Kde):
    def cvar(self, samples, beta):
        return beta * samples.amax(-1) + (1 - beta) * samples.amin(-1)


def test_an_override_is_checked_and_replaces_the_parents_kernel():
    assert Midrange().cvar_of_atoms(SKEWED.float(), 0.5) == 1.5
    assert Midrange().cvar(SKEWED.half(), 0.5).dtype == torch.float16
    with pytest.raises(InputError, match="between 0 and 1"):
        Midrange().cvar(SKEWED, 95)


@pytest.mark.filterwarnings("ignore")
def test_onnx_matches_the_kernels():
    class Risks(torch.nn.Module):
        def forward(self, arrays):
            estimators = *map(risk.make, NAMES), Midrange()
            return (torch.stack([each.cvar_of_atoms(arrays[0], 0.9) for each in estimators], -1),)

    atoms = torch.cat([awkward_atoms(16, rows=900), torch.ones(100, 16)]).reshape(-1, 10, 16)
    model = to_onnx(Risks(), {"atoms": atoms[:2]}, ["risks"], 13)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(model.SerializeToString(), options)
    exported = torch.from_numpy(session.run(None, {"atoms": atoms.numpy()})[0])
    assert ((exported - Risks()([atoms])[0]).abs() <= 4e-6 * atoms.abs().amax(-1, keepdim=True)).all()


def test_off_the_cpu_the_kde_takes_the_kernels_few_steps():
    kde, atoms = risk.make("kde"), awkward_atoms(16)
    with mock.patch("rsq.risk.kde._root", side_effect=AssertionError("it bisects")):
        assert kde.cvar_of_atoms(atoms.to("meta"), 0.95).shape == atoms.shape[:-1]
        with mock.patch("rsq.risk.atoms.is_compiled", return_value=False):
            in_torch = kde.cvar_of_atoms(atoms, 0.95)
    assert ((in_torch - kde.cvar_of_atoms(atoms, 0.95)).abs() <= 4e-6 * atoms.abs().amax(-1)).all()


def test_import_is_light():
    heavy = "{'torch', 'numpy', 'scipy', 'numba'} & set(sys.modules)"
    subprocess.run(
        [sys.executable, "-c", f"import sys, rsq.risk; rsq.risk.make('kde'); assert not {heavy}"], check=True
    )
