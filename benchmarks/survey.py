"""A survey of every coupler of FakePittsburgh on the simulator: its accuracy, time and memory.

python -m benchmarks.survey [mcm] [monitored] [auto]
"""

import sys
import time

import numpy as np
import pandas as pd
from qiskit.circuit.library import CZGate
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_experiments_mcmcb import MCMSimulator, device_survey, survey_table

from .common import coverage, peak_gigabytes, print_table, pulls

GOALS = {"mcm": None, "monitored": None, "auto": 2e-4}


def goal_met(rows, plan, goal):
    """Print how the pairs did that the plan holds to its goal."""
    outliers = plan._forecast.planned.outliers
    pairs = [tuple(c.index for c in components) for components in rows.components]
    worst = pd.Series([value.s for value in rows.value]).groupby(pd.Series(pairs)).max()
    held = worst[[pair not in outliers for pair in worst.index]]
    print(f"\n{(held <= goal).sum()} of the {len(held)} pairs that are held to {goal} meet it")
    for pair, error in held[held > goal].items():
        taken = set(rows.assumption[[other == pair for other in pairs]])
        print(pair, f"{error:.6f}", *taken)


def accuracy(protocol):
    simulator = MCMSimulator.from_backend(FakePittsburgh(), seed=1)
    survey = device_survey(simulator, protocol=protocol, precision=GOALS[protocol], seed=1)
    plan = survey.plan(FakePittsburgh())
    survey.set_run_options(shots=plan.shots)
    start = time.perf_counter()
    data = survey.run().block_for_results()
    print(
        f"{time.perf_counter() - start:.0f} seconds, {peak_gigabytes():.2f} GB without the workers"
    )
    rows = data.analysis_results("pauli_fidelity", dataframe=True)
    good = rows[rows.quality == "good"]
    truth = {
        e.physical_qubits: simulator.true_fidelities(CZGate(), e.physical_qubits)
        for e in survey.component_experiment()
    }
    true = [truth[tuple(c.index for c in r.components)][r.pauli] for r in good.itertuples()]
    z, table = pulls(good.value, true), survey_table(data)
    print_table(
        f"Accuracy, {protocol}",
        [
            "pairs",
            "skipped",
            "groups",
            "good fidelities",
            "median σ",
            "r.m.s. pull",
            "within 1σ",
            "within 2σ",
        ],
        [
            [
                len(truth),
                len(survey.skipped),
                len(survey.groups),
                f"{len(good)} of {len(rows)}",
                f"{np.median([v.s for v in good.value]):.5f}",
                f"{np.sqrt(np.mean(z**2)):.2f}",
                *coverage(z),
            ]
        ],
    )
    print(f"\n{plan.num_circuits} circuits in {plan.num_jobs} jobs, {plan.qpu_seconds:.1f} s")
    if GOALS[protocol]:
        goal_met(rows, plan, GOALS[protocol])
    for row in table[table.quality == "bad"].itertuples():
        print(row.qubits, row.reason)


if __name__ == "__main__":
    for part in sys.argv[1:] or GOALS:
        accuracy(part)
