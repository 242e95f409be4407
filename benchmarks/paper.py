"""The simulations of Cheng et al., with their noise parameters.

``python -m benchmarks.paper --quick`` uses a hundredth of the shots or so.
"""

import argparse
import math
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime.fake_provider import FakeTorino

from qiskit_experiments_mcmcb import (
    BinomialMarkovianityTest,
    CliffordMCMCycleBenchmark,
    DeviceNoise,
    MCMSimulator,
    analyze,
)
from test.truth import flips, postselected_data

from .common import fidelities, in_workers, print_table

#: The paper prepares states with a depolarising error of 0.005, which is this flip.
PREPARATION = 0.0025
MISREADS = {"misread_0": 0.001, "misread_1": 0.005}
FINAL_MISREADS = {"final_misread_0": 0.001, "final_misread_1": 0.005}


def torino_gates(*pairs):
    """Return FakeTorino's noise of some couplers, on CXs along the line 0, 1, 2."""
    calibrated = MCMSimulator.from_backend(FakeTorino()).noise.gate_errors
    return {("cx", (k, k + 1)): calibrated["cz", pair] for k, pair in enumerate(pairs)}


def damping(t1, t2, seconds):
    """Return the noise before a projection: damping, then a depolarising error of 0.001."""
    decay = -math.expm1(-seconds / t1)
    phase = -math.expm1(-seconds / t2) / 2 - decay / 4
    idle = {"X": decay / 4 + 0.00025, "Y": decay / 4 + 0.00025, "Z": phase + 0.00025}
    return {"relaxation_before": decay, "flip_before": 0.0005, "idle_errors": {0: idle, 1: idle}}


def line(name, value, true):
    learned = f"{value.n:.5f} ± {value.s:.5f}"
    return [name, learned, f"{true:.5f}", f"{(value.n - true) / value.s:+.1f}σ"]


def compare(title, data, simulator, gate, folder, name):
    """Print the fidelities, products and readout errors of a run beside the truth."""
    qubits = range(gate.num_qubits)
    truth, rows = simulator.true_fidelities(gate, qubits), []
    for row in data.analysis_results(dataframe=True).itertuples():
        if row.name in ("pauli_fidelity", "pauli_fidelity_product") and len(row.components) == len(
            qubits
        ):
            true = np.prod([truth[label] for label in row.pauli.split("*")])
            rows.append(line("λ " + row.pauli.replace("*", " · "), row.value, true))
        elif row.name == "readout_error":
            qubit = row.components[0].index
            rows.append(line(f"q of qubit {qubit}", row.value, simulator.true_readout_error(qubit)))
    print_table(title, ["quantity", "learned", "true", "off by"], rows)
    for figure in data.figure_names:
        data.figure(figure).figure.savefig(folder / f"{name}_{figure.split('_')[0]}.png", dpi=110)


def exact_cnot(quick, folder):
    noise = DeviceNoise(
        gate_errors=torino_gates((0, 1)),
        preparation_error=PREPARATION,
        **damping(50e-6, 70e-6, 200e-9),
        **MISREADS,
        **FINAL_MISREADS,
    )
    twirls, shots = (30, 300) if quick else (1000, 1000)
    simulator = MCMSimulator(noise, seed=1)
    experiment = CliffordMCMCycleBenchmark(
        [0, 1],
        CXGate(),
        paulis=["ZI", "ZZ", "IX", "XX"],
        depths=[2, 10, 20, 40],
        num_samples=twirls,
        seed=1,
    )
    data = experiment.run(simulator, analysis=None, shots=shots)
    data = analyze(data, assumption="clean_projection", estimator="decay")
    compare(
        f"Exact CNOT, {twirls} twirls × {shots} shots", data, simulator, CXGate(), folder, "exact"
    )


def approximate_row(twirls, shots, case):
    pair, infidelity, degrees = case
    noise = DeviceNoise(
        gate_errors=torino_gates(pair),
        preparation_error=PREPARATION,
        relaxation_after=-math.expm1(-500e-9 / 90e-6),
        flip_after=infidelity / 2,
        final_misread_0=0.005,
        final_misread_1=0.01,
        **damping(20e-6, 30e-6, 200e-9),
        **MISREADS,
    )
    simulator = MCMSimulator(noise, seed=1)
    experiment = CliffordMCMCycleBenchmark(
        [0, 1],
        CXGate(),
        paulis=["IX", "XX"],
        protocol="postselected",
        depths=[2, 16, 24, 32, 40],
        num_samples=twirls,
        seed=1,
    )
    experiment.set_experiment_options(rotation_angle=math.radians(degrees))
    table = fidelities(experiment.run(simulator, analysis=None, shots=shots))
    truth = simulator.true_fidelities(CXGate(), [0, 1])
    difference = line("", table.value["IX"] - table.value["XX"], truth["IX"] - truth["XX"])
    return [list(pair), infidelity, f"{degrees}°", *difference[1:], table.quality["IX"]]


def approximate_cnot(quick, folder):
    twirls, shots = (20, 5000) if quick else (1000, 10_000)
    cases = [((20, 21), 1e-3, 14), ((20, 21), 5e-4, 18), ((20, 21), 1e-4, 22), ((40, 34), 1e-4, 22)]
    rows = in_workers(partial(approximate_row, twirls, shots), cases)
    print_table(
        f"Approximate CNOT, {twirls} twirls × {shots} shots",
        ["coupler", "infidelity of 0", "angle", "λ IX − λ XX", "true", "off by", "quality"],
        rows,
    )


def regulator_bias(degrees, flip_after, misread_1):
    """Return the error of λ_ZI = 0.995, beside λ_ZZ = 0.991, with exact counts."""
    experiment = CliffordMCMCycleBenchmark(
        [0, 1],
        CXGate(),
        paulis=["ZI"],
        protocol="postselected",
        depths=[6, 10, 14],
        num_samples=4,
        seed=1,
    )
    experiment.set_experiment_options(rotation_angle=math.radians(degrees))
    chain = (
        flips(control=0.002, target=0.0025),
        flips(control=math.sin(math.radians(degrees) / 2) ** 2),
        flips(control=flip_after),
    )
    data = ExperimentData()
    data.add_data(postselected_data(experiment.circuits(), *chain, (0, misread_1)))
    return fidelities(data).value["ZI"].n - 0.995


def regulator_curve(quick, folder):
    angles = [5, 14, 22, 40] if quick else [5, 8, 11, 14, 18, 22, 28, 34, 40]
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="Regulator angle (degrees)", ylabel="Error of λ ZI")
    rows = []
    for flip_after, misread in [(0, 0), (0.0005, 0), (0, 0.005), (0.0005, 0.005)]:
        errors = list(
            map(partial(regulator_bias, flip_after=flip_after, misread_1=misread), angles)
        )
        axes.plot(
            angles, errors, "o-", label=f"flips after: {flip_after}, misreads of 1: {misread}"
        )
        shown = (errors[angles.index(angle)] for angle in (5, 14, 22, 40))
        rows.append([flip_after, misread, *(f"{round(error, 5) + 0:+.5f}" for error in shown)])
    axes.legend(fontsize=8)
    axes.grid(alpha=0.3)
    figure.savefig(folder / "regulator.png", dpi=110)
    print_table(
        "Regulator curve: error of λ ZI with exact counts",
        ["flip after the projection", "misread of 1", "5°", "14°", "22°", "40°"],
        rows,
    )


def ladder(quick, folder):
    gate = QuantumCircuit(3, name="ladder")
    gate.cx([0, 1], [1, 2])
    noise = DeviceNoise(
        gate_errors=torino_gates((26, 27), (27, 28)),
        preparation_error=PREPARATION,
        **MISREADS,
        **FINAL_MISREADS,
    )
    simulator, twirls = MCMSimulator(noise, seed=1), 20 if quick else 250
    x_basis = ["IIX", "IXI", "IXX", "XII", "XIX", "XXI", "XXX"]
    experiment = CliffordMCMCycleBenchmark(
        range(3),
        gate,
        model="local",
        paulis=x_basis,
        depths=[4, 12, 24, 48],
        num_samples=twirls,
        seed=1,
    )
    data = experiment.run(simulator, analysis=None, shots=100)
    data = analyze(data, assumption="clean_projection", estimator="decay")
    compare(f"CNOT ladder, {twirls} twirls × 100 shots", data, simulator, gate, folder, "ladder")


def zig_zag(quick, folder):
    rows = []
    for misread in (0, 0.003):
        noise = DeviceNoise(
            flip_before=0.001, flip_after=0.001, misread_0=misread, misread_1=misread
        )
        experiment = BinomialMarkovianityTest([0], num_samples=50 if quick else 250, seed=1)
        data = experiment.run(
            MCMSimulator(noise, seed=1), shots=100 if quick else 1000
        ).block_for_results()
        found = data.analysis_results(dataframe=True).set_index("name").value
        fidelity = line("", found.flip_fidelity, 0.996004)
        rows.append([misread, *fidelity[1:], f"{found.binomial_p_value:.2g}", found.markovian])
        data.figure(0).figure.savefig(folder / f"zig_zag_{misread}.png", dpi=110)
    print_table(
        "Zig-zag", ["misread", "λ Z", "true", "off by", "binomial p-value", "markovian"], rows
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--figures", type=Path, default="mcmcb-output/paper")
    options = parser.parse_args()
    options.figures.mkdir(parents=True, exist_ok=True)
    for part in (exact_cnot, approximate_cnot, regulator_curve, ladder, zig_zag):
        part(options.quick, options.figures)


if __name__ == "__main__":
    main()
