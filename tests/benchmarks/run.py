"""Print the benchmarks as a Markdown table. Each measures a thing and its baseline side by side."""

import argparse
import contextlib
import io
import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import deployed
import numpy as np
import processes
import robots
import simulator
import training
import workers

from rsq.console.digits import number
from rsq.system.cpu import one_thread

BENCHMARKS = {
    each.__name__: each
    for each in (
        *(training.qr_dqn, training.update, training.fast_paths, training.checkpoints),
        *(deployed.call_listed, deployed.call_actor, deployed.scoring),
        *(robots.cores_actor, robots.cores_list, robots.sac, robots.sac_lagrangian),
        *(simulator.simulator, simulator.evaluation, simulator.arena),
        *(workers.computing, workers.waiting, workers.scoring_computing, workers.scoring_waiting),
        *(processes.show_help, processes.check, processes.time_growth, processes.memory_growth),
        *(processes.fixed_costs, processes.long_episodes, processes.export, processes.compare_growth),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)} (default: all)")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {unknown.pop()!r}")
    if "OMNISAFE_PYTHON" not in os.environ:
        if "sac_lagrangian" in options.names:
            parser.error("sac_lagrangian needs OMNISAFE_PYTHON: a Python that has omnisafe")
        del BENCHMARKS["sac_lagrangian"]
    print("| What | rsq | Baseline | Ratio: median (range) |\n|---|---|---|---|")
    for benchmark in (BENCHMARKS[name] for name in options.names or BENCHMARKS):
        with one_thread(), contextlib.redirect_stderr(io.StringIO()):
            ours, baseline = np.array([benchmark(repeat) for repeat in range(options.repeats)]).T
        middle, base, ratio, low, high = map(
            number, (*np.median([ours, baseline, ours / baseline], 1), min(ours / baseline), max(ours / baseline))
        )
        print(f"| {benchmark.__doc__} | {middle} | {base} | {ratio} ({low} to {high}) |", flush=True)
