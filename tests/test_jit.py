"""Compiled kernels are cached, wherever rsq is installed, and a cache never changes a result."""

import os
import subprocess
import sys

import pytest

DIGEST = """
import hashlib, numpy as np, torch, rsq
from rsq.envs import environments
from rsq.losses.pinball import quantile_huber
from rsq.policy.network import Outputs
from rsq.goal.geometry import geometry

batch = environments.make("arena").make(200)
batch.reset(range(200), range(200))
for _ in range(20):
    batch.step(np.arange(200) % 9)
atoms = torch.randn(1000, 9, 16, generator=torch.Generator().manual_seed(0))
results = [batch.robots, geometry(torch.from_numpy(batch.observations)), quantile_huber(atoms, 2 * atoms, 0.1)]
results += [rsq.risk.make(name).cvar_of_atoms(atoms, 0.95) for name in ("kde", "empirical", "gaussian")]
hidden = atoms.flatten(1).requires_grad_()
taken = Outputs(hidden, hidden[:288].detach(), atoms.flatten()[:288], (2, 9, 16)).of(torch.arange(1000) % 9)
results += [taken.detach(), *torch.autograd.grad(taken.square().sum(), hidden)]
print([hashlib.sha256(np.asarray(each).tobytes()).hexdigest() for each in results])
"""


def test_a_first_run_and_a_later_one_agree_bit_for_bit(tmp_path):
    def run():
        variables = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
        output = subprocess.check_output([sys.executable, "-c", DIGEST], env=variables)
        return output, {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}

    first = run()
    assert first[1] and run() == first


@pytest.fixture
def package(tmp_path):
    """Its kernel multiplies by a constant that it gets from two imports away."""
    folder = tmp_path / "toy"
    folder.mkdir()
    (folder / "constants.py").write_text("FACTOR = 2\n")
    (folder / "between.py").write_text("from toy.constants import FACTOR\n")
    imports = "from rsq.system.jit import kernel\nfrom toy.between import FACTOR\n"
    (folder / "kernels.py").write_text(imports + "@kernel\ndef scale(x):\n    return FACTOR * x\n")
    return folder


def result_and_cache_hits(package):
    variables = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    variables |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(package.parent / "home"))
    program = "from toy.kernels import scale; print(scale(10), len(scale.stats.cache_hits))"
    output = subprocess.check_output([sys.executable, "-B", "-c", program], cwd=package.parent, env=variables)
    return tuple(map(int, output.split()))


def test_an_edit_to_what_a_kernel_imports_is_noticed(package):
    assert [result_and_cache_hits(package) for _ in range(2)] == [(20, 0), (20, 1)]
    (package / "constants.py").write_text("FACTOR = 3\n")
    assert result_and_cache_hits(package) == (30, 0)


@pytest.mark.parametrize(("home_is_writable", "hits"), [(True, 1), (False, 0)])
def test_a_read_only_install_works_and_caches_for_the_user(package, home_is_writable, hits):
    (package / "__pycache__").touch()  # a file in a folder's place stops root too, which permissions do not
    if not home_is_writable:
        (package.parent / "home").touch()
    assert [result_and_cache_hits(package) for _ in range(2)] == [(20, 0), (20, hits)]
