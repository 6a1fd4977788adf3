"""Compiled kernels are cached, and round the same from the cache as when they are fresh."""

import os
import subprocess
import sys

DIGEST = """
import hashlib, numpy as np, torch, rsq
from rsq.envs import environments
from rsq.losses.pinball import quantile_huber
from rsq.policy.geometry import geometry

batch = environments.make("arena").make(200)
batch.reset(range(200), range(200))
for _ in range(20):
    batch.step(np.arange(200) % 9)
atoms = torch.randn(1000, 9, 16, generator=torch.Generator().manual_seed(0))
results = [batch.robots, geometry(torch.from_numpy(batch.observations)), quantile_huber(atoms, 2 * atoms, 0.1)]
results += [rsq.risk.make(name).cvar_of_atoms(atoms, 0.95) for name in ("kde", "empirical", "gaussian")]
print([hashlib.sha256(np.asarray(each).tobytes()).hexdigest() for each in results])
"""


def test_a_first_run_and_a_later_one_agree_bit_for_bit(tmp_path):
    def run():
        variables = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
        output = subprocess.check_output([sys.executable, "-c", DIGEST], env=variables)
        return output, {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}

    first = run()
    assert first[1] and run() == first
