"""The default monitored CZ under drift, through IBM's client, in each layout of chunks.

python -m benchmarks.chunks [--seeds 20] [--stretches 4] [layout ...]
"""

import argparse
from functools import cache

import numpy as np
from qiskit.circuit.library import CZGate
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMSimulator
from test.helpers import rows
from test.ibm_service import Service

from .common import in_workers, print_table

PAIR = (95, 99)
#: Relaxation and the gate's errors are so many times larger in every second stretch.
WORSE = 2.5
LAYOUTS = ("one", "p1", "p4", "s300", "s72")


@cache
def device():
    fake = FakePittsburgh()
    calm = MCMSimulator.from_backend(fake).noise
    sides = ("relaxation_before", "relaxation_after")
    worse = {side: {q: WORSE * calm.at(side, q) for q in PAIR} for side in sides}
    worse["gate_errors"] = {
        key: {label: WORSE * chance for label, chance in channel.items()}
        for key, channel in calm.gate_errors.items()
        if set(key[1]) == set(PAIR)
    }
    return fake, calm, worse


def one_run(layout, seed, stretches):
    """Return the pulls against the run's mean, the errors, the good results and the chunks."""
    fake, calm, worse = device()
    experiment = CliffordMCMCycleBenchmark(PAIR, CZGate(), protocol="monitored", seed=seed)
    experiment.analysis.set_options(plot=False)
    shots = experiment.plan(fake).total_shots // stretches
    drift = [(shots, {}), (shots, worse)]
    simulator = MCMSimulator(
        calm, target=fake.target, seed=seed, drift=drift, execution_order="shot"
    )
    service = Service(fake, simulator)
    service.layout = layout
    table, truth = rows(experiment.run(service.backend)), simulator.true_fidelities(CZGate(), PAIR)
    pulls = [(value.n - truth[label]) / value.s for label, value in table.value.items()]
    for reason in set(table.reason.dropna()):
        print(f"{layout}, seed {seed}: {reason}")
    return (
        pulls,
        [value.s for value in table.value],
        (table.quality == "good").sum(),
        *service.chunks,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("layouts", nargs="*", default=LAYOUTS, metavar="layout")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--stretches", type=int, default=4, help="in a run; an even number")
    options, table = parser.parse_args(), []
    for layout in options.layouts:
        cases = [(layout, seed, options.stretches) for seed in range(options.seeds)]
        pulls, errors, good, chunks = zip(
            *in_workers(one_run, *zip(*cases, strict=True)), strict=True
        )
        rms = f"{np.sqrt(np.mean(np.square(pulls))):.2f}"
        table.append(
            [layout, chunks[0], f"{np.median(errors):.5f}", rms, f"{sum(good)} of {np.size(pulls)}"]
        )
    print_table("Drift in chunks", ["layout", "chunks", "median σ", "r.m.s. pull", "good"], table)


if __name__ == "__main__":
    main()
