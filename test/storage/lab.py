"""A small lab's database: adjacent pairs, re-analyses, a bad run and two surveys."""

from datetime import datetime, timezone

from qiskit.circuit.library import CZGate

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    DeviceNoise,
    MCMSimulator,
    analyze,
    device_survey,
)

COUPLERS = [(0, 1), (1, 2), (2, 3)]
ERRORS = {
    (0, 1): {"ZI": 0.003, "XX": 0.001},
    (1, 2): {"IX": 0.002, "ZZ": 0.004},
    (2, 3): {"YI": 0.002},
}
SIZE = {"depths": [2, 8, 24], "num_samples": 8}


def device(seed, errors=(), **changes):
    gate_errors = {("cz", pair): x for pair, x in {**ERRORS, **dict(errors)}.items()}
    fields = {"one_qubit_error": 3e-4, "relaxation_before": 0.002, "relaxation_after": 0.004}
    fields |= {"misread_0": 0.005, "misread_1": 0.015, "gate_errors": gate_errors}
    noise = DeviceNoise(**{**fields, **changes})
    return MCMSimulator(noise, two_qubit_gate="cz", coupling_map=COUPLERS, seed=seed)


def fill(service):
    """Save the runs, and return them by name."""
    runs = {}

    def keep(name, data, day=None):
        if day is not None:
            data.start_datetime = datetime(2026, 3, day, 12, tzinfo=timezone.utc)
            data.tags = [f"day {day}"]
        service.save(data)
        runs[name] = data

    def pair(qubits, backend, seed, **size):
        options = {"protocol": "monitored", "seed": seed, **SIZE, **size}
        experiment = CliffordMCMCycleBenchmark(qubits, CZGate(), **options)
        experiment.analysis.set_options(plot=False)
        return experiment.run(backend, shots=300).block_for_results()

    def survey(backend, seed):
        experiment = device_survey(backend, [(0, 1), (2, 3)], protocol="auto", seed=seed, **SIZE)
        experiment.analysis.set_options(plot=False)
        return experiment.run(shots=200).block_for_results()

    keep("first", pair((1, 2), device(1), 1), day=1)
    keep("beside", pair((0, 1), device(2), 2), day=2)
    worse_pulses = device(3, one_qubit_error={0: 3e-4, 1: 3e-3, 2: 3e-4, 3: 3e-4})
    keep("pulses", pair((1, 2), worse_pulses, 3), day=10)
    keep("again", analyze(runs["pulses"], plot=False))
    keep("first again", analyze(runs["first"], assumption="clean_projection", plot=False))
    keep("pooled", analyze([runs["first"], runs["pulses"]], plot=False))
    keep("bad", pair((1, 2), device(4, {(1, 2): {"XI": 0.2, "ZY": 0.2}}), 4), day=11)
    keep("survey", survey(device(5), 5), day=12)
    rotated = device(6, {(0, 1): {"ZI": 0.0005}}, gate_angles={("cz", (2, 3)): {"ZZ": 0.15}})
    keep("next survey", survey(rotated, 6), day=13)
    return runs
