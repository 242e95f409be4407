"""The QPU time that each protocol needs for all 15 fidelities of a CZ, on three-level transmons.

python -m benchmarks.qpu_time [times] [plan]
"""

import sys
from dataclasses import replace
from functools import partial

import numpy as np
from qiskit.circuit.library import CZGate

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark
from test.helpers import analysed, calibrated, rows
from test.physical import EVERYTHING, PHYSICAL
from test.transmons import COHERENT, Circuits

from .common import PAPER_DEPTHS, coverage, in_workers, print_table

GOAL, SHOTS = 1e-4, 100
DEVICES = {
    "physical": PHYSICAL,
    "everything": EVERYTHING,
    "everything and coherent error": replace(EVERYTHING, **COHERENT),
}
_MONITORED = {"protocol": "monitored", "qpu_seconds": 90}
#: The constructor's arguments, further experiment options, and the analysis options.
METHODS = {
    "the paper's protocol as written": (
        {"depths": PAPER_DEPTHS},
        {},
        {"estimator": "decay", "assumption": "clean_projection"},
    ),
    '`"mcm"`, default depths': ({}, {}, {}),
    '`"mcm"`, planned': ({"qpu_seconds": 90}, {}, {}),
    '`"monitored"`': (_MONITORED, {}, {}),
    '`"monitored"`, `"symmetric_gate"`': (_MONITORED, {}, {"assumption": "symmetric_gate"}),
    '`"monitored"`, MCMs not twirled': (_MONITORED, {"twirl_measurements": False}, {}),
}


def run(method, device, seed, repeats=1):
    """Return the plan, and each repeat's errors and standard errors; repeats share their twirls."""
    arguments, options, analysis = method
    experiment = CliffordMCMCycleBenchmark(
        [0, 1], CZGate(), seed=seed, backend=calibrated(device), **arguments
    )
    experiment.set_experiment_options(**options)
    circuits, plan, found = Circuits(experiment.circuits()), experiment.plan(), []
    for repeat in range(repeats):
        values = rows(analysed(circuits.run([device], SHOTS, [seed, repeat]), **analysis)).value
        found.append([(value.n - device.fidelities[p], value.s) for p, value in values.items()])
    return plan.qpu_seconds, plan.expected_errors.to_numpy(), np.array(found)


def compare_times(seeds=4):
    table = []
    for name, method in METHODS.items():
        table.append([name])
        for device in DEVICES.values():
            runs = in_workers(partial(run, method, device), range(seeds))
            errors, sigmas = np.concatenate([found for *_, found in runs]).T
            seconds = runs[0][0] * (sigmas**2).mean(axis=1).max() / GOAL**2
            table[-1].append(
                f"{seconds:,.0f} (pull {np.sqrt(np.mean((errors / sigmas) ** 2)):.1f})"
            )
    print_table(f"QPU seconds for σ ≤ {GOAL}, from {seeds} seeds", ["method", *DEVICES], table)


def check_plan(twirl_sets=20, repeats=10):
    table = []
    for protocol, precision in (("monitored", GOAL), ("mcm", 2 * GOAL)):
        method = {"protocol": protocol, "precision": precision}, {}, {}
        runs = in_workers(partial(run, method, PHYSICAL, repeats=repeats), range(twirl_sets))
        errors, sigmas = np.concatenate([found for *_, found in runs]).T
        seconds, expected, _ = runs[0]
        ratios, z = sigmas.mean(axis=1) / expected, errors / sigmas
        each = np.mean(np.abs(z) <= 1, axis=1)
        table.append(
            [
                f'`"{protocol}"`, `precision={precision}`',
                f"{seconds:.0f}",
                f"{ratios.min():.2f} to {ratios.max():.2f}",
                f"{np.mean(sigmas.max(axis=0) <= precision):.0%}",
                *coverage(z),
                f"{each.min():.0%} to {each.max():.0%}",
            ]
        )
    header = ["QPU seconds", "σ / planned", "runs that meet it", "1σ", "2σ", "1σ, one by one"]
    print_table(f"The physical device, {twirl_sets * repeats} seeds", ["goal", *header], table)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["times", "plan"]:
        {"times": compare_times, "plan": check_plan}[part]()
