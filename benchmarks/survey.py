"""A survey of every coupler of FakePittsburgh on the simulator: its accuracy, and its time."""

import sys
import time

import numpy as np
from qiskit.circuit.library import CZGate
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_experiments_mcmcb import MCMSimulator, device_survey, survey_table
from qiskit_experiments_mcmcb.circuits.batch import ParallelBatches
from qiskit_experiments_mcmcb.experiments.survey import DeviceSurvey
from qiskit_experiments_mcmcb.experiments.survey_analysis import SurveyAnalysis

from .common import coverage, peak_gigabytes, print_table, pulls


def clock(owner, name, totals):
    """Add the wall time of every call of a method to ``totals[name]``."""
    method, totals[name] = getattr(owner, name), 0.0

    def timed(*args, **kwargs):
        start = time.perf_counter()
        result = method(*args, **kwargs)
        totals[name] += time.perf_counter() - start
        return result

    setattr(owner, name, timed)


def main():
    simulator, spent = MCMSimulator.from_backend(FakePittsburgh(), seed=1), {}
    clock(DeviceSurvey, "_lazy_circuits", spent)
    clock(ParallelBatches, "build", spent)
    clock(MCMSimulator, "run", spent)
    clock(SurveyAnalysis, "_run_analysis", spent)
    start = time.perf_counter()
    survey = device_survey(simulator, seed=1)
    planning = time.perf_counter() - start
    data = survey.run().block_for_results()
    total = time.perf_counter() - start
    shares = {
        "planning and building circuits": planning + spent["_lazy_circuits"] + spent["build"],
        "simulating": spent["run"] - spent["build"],
        "analysing": spent["_run_analysis"],
    }
    shares["Qiskit Experiments"] = total - sum(shares.values())
    print_table(
        f"Time: {total:.0f} s and {peak_gigabytes():.1f} GB",
        ["step", "seconds", "share"],
        [[name, f"{seconds:.0f}", f"{seconds / total:.0%}"] for name, seconds in shares.items()],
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
        "Accuracy",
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
    print("\n" + str(survey.plan(FakePittsburgh())).splitlines()[-1])
    for row in table[table.quality == "bad"].itertuples():
        print(row.qubits, row.reason)
    if len(sys.argv) > 1:
        data.figure(0).figure.savefig(sys.argv[1], dpi=90)


if __name__ == "__main__":
    main()
