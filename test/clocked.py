"""Devices on which time is harsh, and whose calibration reports T1 and T2 2.5 times too long."""

from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector

from qiskit_experiments_mcmcb import (
    MCMCycleBenchmark,
    analyze,
    device_survey,
    to_device_noise,
    to_stim_circuit,
)
from test.codes import surface_code
from test.helpers import qubits_of, rows
from test.rotations import teleported_and_rotated
from test.timed import TimedDevice

QUICK, SLOW = 68e-9, 208e-9
CHANNELS = ({"IX": 0.0008, "ZI": 0.0004, "XZ": 0.0003}, {"XI": 0.0007, "IZ": 0.0005, "YY": 0.0002})


def clocked(couplers, seconds=(QUICK,), **changes):
    """Return a device whose qubits differ, with gates that take some ``seconds`` in rotation."""
    width = 1 + max(map(max, couplers))
    gates = {pair: (seconds[k % len(seconds)], CHANNELS[k % 2]) for k, pair in enumerate(couplers)}
    fields = {
        "t1": {q: (120e-6, 80e-6, 160e-6)[q % 3] for q in range(width)},
        "t2": {q: (35e-6, 60e-6, 25e-6, 45e-6)[q % 4] for q in range(width)},
        "detuning": 5e4,  # which alone gives a T2* of 28 µs
        "pulse_error": 1e-4,
        "preparation_error": 0.005,
        "misread_0": 0.004,
        "misread_1": 0.01,
        "measurement_dephasing": 0.003,
        "reset_dephasing": 0.005,
        "reset_error_0": 0.015,
        "reset_error_1": 0.025,
        "latency": 600e-9,
    }
    return TimedDevice(width, gates, **{**fields, **changes})


def clocked_line(width, **arguments):
    return clocked(list(pairwise(range(width))), **arguments)


def surveyed(device, seed, all_bases=True, sampler=None, **arguments):
    """Return a monitored survey of a device, which has not been analysed, and its Sampler."""
    sampler = sampler or device.sampler(seed)
    survey = device_survey(sampler._backend, protocol="monitored", seed=seed, **arguments)
    survey.set_experiment_options(calibrate_all_bases=all_bases)
    return survey.run(sampler=sampler, analysis=None).block_for_results(), sampler


def of_mcms(device, measured, instruction, seed, model="sparse", shots=100, **size):
    """Return a benchmark of one instruction on some qubits, while all the others wait."""
    experiment = MCMCycleBenchmark(
        range(device.num_qubits), measured, model=model, seed=seed, **size
    )
    experiment.set_experiment_options(mcm_instruction=instruction)
    experiment.analysis.set_options(plot=False)
    return experiment.run(sampler=device.sampler(seed), shots=shots).block_for_results()


def trotter_with_idle_qubits(steps, angle):
    """Return a kicked Ising chain of six qubits, of which two idle in each layer of gates."""
    circuit = QuantumCircuit(6)
    for _ in range(steps):
        for layer in ([(0, 1), (3, 4)], [(1, 2), (4, 5)], [(2, 3), (0, 1)]):
            circuit.rx(angle, range(6))
            for pair in layer:
                circuit.rzz(-np.pi / 2, *pair)
    return circuit


def trotter_pulls(model, sampler, seed):
    """Return by how many standard errors two mitigated values of that chain are off."""
    circuit, labels = trotter_with_idle_qubits(steps=3, angle=0.3), ["IIIZII", "ZIIIII"]
    (result,) = (
        model.estimator(sampler, seed=seed).run([(circuit, labels)], precision=0.012).result()
    )
    ideal = [Statevector(circuit).expectation_value(Pauli(label)).real for label in labels]
    return list((result.data.evs - ideal) / result.data.stds)


def teleportation_pulls(model, sampler, seed):
    """Return the same for a teleported state, which needs real feed-forward before its rotation."""
    observable = SparsePauliOp(["ZII", "XII"], [np.cos(1.2), np.sin(1.2)])
    size = {"num_samples": 2000, "shots": 20, "seed": seed}
    value = model.mitigate(teleported_and_rotated(), observable, sampler, **size)
    return [(value.n - 1) / value.s]


def errors_of_detection_rates(seed):
    """Return how far off a surface code's exported rates are, by how its ancillas are reset."""
    ideal, found = surface_code(rounds=3), {}
    device = clocked(ideal.couplers, (QUICK, QUICK, 88e-9))
    survey, _ = surveyed(device, seed)
    # A waiting qubit's relaxation and detuning vary with the twirl, so this needs many.
    size = {"depths": [2, 8, 20], "num_samples": 80, "shots": 200}
    for instructions in (("measure", "reset"), ("measure_reset",)):
        code = ideal.on_hardware(device, "measure_reset" in instructions)
        runs = [of_mcms(device, code.ancillas, name, seed, **size) for name in instructions]
        written = to_stim_circuit(code.circuit, to_device_noise([survey, *runs]), twirled=True)
        found[instructions] = code.detection_rates(written) / code.detection_rates(code.truth) - 1
    return found


TWO_PAIRS = clocked([(0, 1), (3, 4)], (QUICK, SLOW))


def true_fidelity(device, pair, label):
    """The settings of these four Paulis have an S in their layer."""
    return device.fidelities(pair, np.pi / 2 * set(label).issubset("XY"))[label]


def _pulls(table, truth):
    assert set(table.quality) == {"good"}
    return [(row.value.n - truth(key, row)) / row.value.s for key, row in table.iterrows()]


def pulls_of_a_survey(seed):
    data = analyze(surveyed(TWO_PAIRS, seed, all_bases=False)[0], plot=False)
    truths = {
        "gate_error": lambda _, row: TWO_PAIRS.gate_error(qubits_of(row)),
        "idle_rate": lambda p, row: TWO_PAIRS.idle_rates(*qubits_of(row), row.wait)[p],
        "pauli_fidelity": lambda p, row: true_fidelity(TWO_PAIRS, qubits_of(row), p),
    }
    assert max(value.s for value in rows(data, "gate_error").value) < 1.5e-4
    return {name: _pulls(rows(data, name), truth) for name, truth in truths.items()}


def added_by_idle_rates(plan):
    """Return the QPU time of a survey's idle settings, over all the rest that it is charged."""
    seconds = 0.0
    for group, schedule in zip(plan._forecast.groups, plan._forecast.schedules, strict=True):
        for (cycle, rest), (setting, twirls) in zip(group.seconds, schedule, strict=True):
            if group.design.is_for_idling(setting):
                seconds += plan.shots * sum(n * (d * cycle + rest) for d, n in twirls.items())
    return seconds / (plan.qpu_seconds - seconds)
