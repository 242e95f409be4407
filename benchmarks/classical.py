"""Wall time and memory on all cores, beside those of a commit. The machine should be idle.

python -m benchmarks.classical COMMIT [survey] [command] [composite]
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress

import psutil
from qiskit.circuit.library import CZGate
from qiskit_experiments.framework import ParallelExperiment
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMSimulator, device_survey

from .common import PROJECT, checkout, print_table, timed

PAIRS = [(0, 1), (4, 5), (12, 13), (95, 99)]


def measured(folder, *arguments):
    """Run Python on the package in a folder. Return its output, its seconds and its peak GB.

    The memory is that of the process and its workers together, with shared libraries counted once.
    """
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    environment |= {"PYTHONPATH": str(folder), "MPLBACKEND": "agg"}
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryFile("w+") as output:
        start, peak = time.perf_counter(), 0
        command = [sys.executable, *arguments]
        process = psutil.Popen(command, cwd=scratch, env=environment, stdout=output)
        while process.poll() is None:
            with suppress(psutil.Error):
                workers = [child.memory_info() for child in process.children(recursive=True)]
                private = sum(x.rss - getattr(x, "shared", 0) for x in workers)
                peak = max(peak, process.memory_info().rss + private)
            time.sleep(0.1)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        output.seek(0)
        return output.read(), time.perf_counter() - start, peak / 1e9


def survey(old):
    sides = []
    for folder in (old, PROJECT):
        text, _, gigabytes = measured(folder, PROJECT / "benchmarks" / "stages.py")
        seconds = json.loads(text)
        print(folder, text, end="", file=sys.stderr, flush=True)
        del seconds["start"]
        to_results = seconds["plan"] + seconds["simulate"] + seconds["analyse"]
        sides.append({**seconds, "from plan to results": to_results, "peak GB": gigabytes})
    return [[name, sides[0][name], sides[1][name]] for name in sides[0]]


def command(old, repeats=2):
    """Time the README's first command, after a run that fills the caches."""
    arguments = "-m", "qiskit_experiments_mcmcb", "--database", "results.db", "--seed", "1"
    runs = [[measured(x, *arguments)[1] for x in (old, PROJECT)] for _ in range(1 + repeats)]
    return [["the first command", *map(min, zip(*runs[1:], strict=True))]]


def composite():
    """Print the CPU seconds in which four monitored pairs are submitted and simulated."""
    warnings.simplefilter("ignore")
    simulator = MCMSimulator.from_backend(FakePittsburgh(), seed=1)
    options = {"protocol": "monitored", "seed": 1}
    alone = [CliffordMCMCycleBenchmark(pair, CZGate(), **options) for pair in PAIRS]
    parallel = ParallelExperiment(alone)
    parallel.set_run_options(shots=100, memory=True)

    def seconds(experiment, **how):
        return timed(lambda: experiment.run(simulator, analysis=None, **how).block_for_results())[0]

    rows = {
        "one by one": sum(map(seconds, alone)),
        "`device_survey`": seconds(device_survey(simulator, PAIRS, **options)),
        "`ParallelExperiment`": seconds(parallel, backend_run=True),
    }
    table = [[name, f"{x:.1f}", f"{x / rows['one by one']:.1f}"] for name, x in rows.items()]
    print_table("Four monitored pairs", ["submitted", "CPU seconds", "ratio"], table)


if __name__ == "__main__":
    commit, *parts = sys.argv[1:]
    parts = parts or ["survey", "command", "composite"]
    with checkout(commit) as earlier:
        found = [
            row for part in (survey, command) if part.__name__ in parts for row in part(earlier)
        ]
    table = [[name, f"{old:.3g}", f"{new:.3g}", f"{new / old:.2f}"] for name, old, new in found]
    if table:
        print_table("Wall seconds", ["", commit, "this checkout", "ratio"], table)
    if "composite" in parts:
        composite()
