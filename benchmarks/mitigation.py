"""Mitigation beside IBM's Estimator, its cost for a precision and in CPU time, and codes' rates.

It needs ``pip install qiskit-noise-learning``.
"""

import sys
import warnings
from functools import partial
from unittest import mock

import numpy as np
from qiskit import transpile
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp, Statevector
from qiskit_ibm_runtime import Estimator
from qiskit_ibm_runtime.fake_provider import local_service
from qiskit_mitigation import PEC
from qiskit_noise_learning.protocols import prepare_vanilla_program, process_vanilla_result
from samplomatic import InjectNoise
from samplomatic.utils import get_annotation
from scipy import optimize

from qiskit_experiments_mcmcb import (
    DeviceNoise,
    MCMCycleBenchmark,
    MCMSimulator,
    device_survey,
    to_device_noise,
    to_stim_circuit,
)
from test.amplified import Counting, ansatz, heisenberg
from test.codes import repetition_code, surface_code
from test.rotations import kicked_ising, learned, line, teleported_and_rotated, truth
from test.vendor import Recorder

from .common import in_workers, print_table, timed
from .peer import execute, on_simulator

ANGLES, OBSERVABLE, SAMPLES, SHOTS = (0.3, 0.8, 1.2), "IIZIII", 4000, 8
PRECISION = 0.15
warnings.simplefilter("ignore")


def native(circuit, backend):
    layout = range(circuit.num_qubits)
    return transpile(circuit, backend, initial_layout=layout, optimization_level=1)


def with_one_cz(circuit):
    """Write each rzz(±π/2) with one CZ, as ``mitigate`` does; ``native`` would give it two."""
    written = circuit.copy_empty_like()
    for step in circuit.data:
        if step.name == "rzz":
            written.rz(step.params[0], step.qubits)
            written.cz(*step.qubits)
        else:
            written.append(step)
    return written


def gate_layers(layers):
    return [box for box in layers if "measure" not in box.operation.body.count_ops()]


def on_the_truth(estimator, pubs, device, seed):
    """Run IBM's Estimator, whose client does all the mitigation, with a device as its executor."""
    with mock.patch.object(
        local_service,
        "run_quantum_program",
        lambda backend, program, options: execute(program, device.sample, seed),
    ):
        return estimator.run(pubs).result()[0].data


def ours(seed):
    """Return the error, its σ and both overheads, for each angle and for the teleportation."""
    backend = line(6, seed)
    model, found = learned(backend, seed, all_bases=False), []
    for angle in ANGLES:
        circuit = kicked_ising(6, 3, angle)
        ideal = Statevector(circuit).expectation_value(SparsePauliOp(OBSERVABLE)).real
        found.append((model, circuit, OBSERVABLE, backend, ideal))
    short = line(3, seed)
    along_its_state = SparsePauliOp(["ZII", "XII"], [np.cos(1.2), np.sin(1.2)])
    found.append((learned(short, seed), teleported_and_rotated(), along_its_state, short, 1))
    rows = []
    for model, circuit, observable, backend, ideal in found:
        size = {"num_samples": SAMPLES, "shots": SHOTS, "seed": seed}
        value = model.mitigate(circuit, observable, truth(backend, seed), **size)
        overhead = model.sampling_overhead(circuit, observable)
        rows.append([value.n - ideal, value.s, overhead, overhead.in_own_gauge])
    return rows


def theirs(seed):
    """Return the same of IBM's Estimator, with full PEC and its readout mitigation."""
    backend, rows, noise = line(6, seed), [], None
    device = truth(backend, seed)
    for angle in ANGLES:
        circuit = kicked_ising(6, 3, angle)
        pubs = [(native(with_one_cz(circuit), backend), OBSERVABLE)]
        options = {
            "resilience": {"pec_mitigation": True, "pec": {"noise_gain": 0}},
            "twirling": {"num_randomizations": SAMPLES // 2, "shots_per_randomization": SHOTS},
            "simulator": {"layer_noise_model": []},
        }
        estimator = Estimator(backend, options=options)
        estimator.options.resilience.measure_noise_learning.num_randomizations = 2000
        layers = gate_layers(estimator.find_unique_layers(pubs))
        if noise is None:
            program = prepare_vanilla_program(backend, layers)
            noise, _, _ = process_vanilla_result(execute(program, on_simulator(backend), seed))
        estimator.options.resilience.layer_noise_model = list(zip(layers, noise, strict=True))
        data = on_the_truth(estimator, pubs, device, seed)
        ideal = Statevector(circuit).expectation_value(SparsePauliOp(OBSERVABLE)).real
        overhead = np.exp(4 * 3 * sum(lindblad.rates.sum() for lindblad in noise))
        rows.append([float(data.evs) - ideal, float(data.stds), overhead])
    return rows


def summary(errors, sigmas):
    return [
        f"{errors.mean():+.4f} ± {errors.std(ddof=1) / len(errors) ** 0.5:.4f}",
        f"{sigmas.mean():.4f}",
        f"{np.sqrt(np.mean((errors / sigmas) ** 2)):.2f}",
    ]


def values(seeds=8):
    names, rows = [*(f"Ising, {angle}" for angle in ANGLES), "teleportation"], []
    for tool, function in (("this package", ours), ("IBM's Estimator", theirs)):
        runs = np.array(in_workers(function, range(seeds))).transpose(1, 2, 0)
        for name, (errors, sigmas, *overheads) in zip(names, runs, strict=False):
            means = [f"{overhead.mean():.3f}" for overhead in overheads]
            rows.append([name, tool, *summary(errors, sigmas), *means, ""][:7])
    header = ["circuit", "tool", "bias", "σ", "r.m.s. pull", "overhead", "in the runs' gauge"]
    print_table(f"Mitigated values, {seeds} seeds", header, rows)


def energies(state):
    """Return an energy's errors in 5 sweeps of 20, their σ, and the jobs and shots of a sweep."""
    backend, circuit, energy = line(4, 1), ansatz(4), heisenberg(4)
    model, device = learned(backend, seed=1), Counting(truth(backend, 1))
    estimator, rng = model.estimator(device, seed=1), np.random.default_rng(1)

    def ideal(angles):
        return Statevector(circuit.assign_parameters(angles)).expectation_value(energy).real

    sweeps = rng.uniform(-2, 2, (5, 20, circuit.num_parameters))
    if state == "the lowest found":
        sweeps[:] = optimize.minimize(ideal, sweeps[0, 0], tol=1e-2).x
    elif state == "nearly all 0":
        sweeps /= 20
    data = [estimator.run([(circuit, energy, x, PRECISION)]).result()[0].data for x in sweeps]
    errors = np.ravel([x.evs for x in data]) - list(map(ideal, np.vstack(sweeps)))
    return errors, np.ravel([x.stds for x in data]), len(device.jobs) / 5, device


def precision():
    states, rows = ["random", "the lowest found", "nearly all 0"], []
    for state in states:
        errors, sigmas, jobs, device = energies(state)
        rows.append([state, f"{errors.std(ddof=1) / PRECISION:.2f}", *summary(errors, sigmas)])
        rows[-1] += [jobs, device.circuits // len(errors), device.shots // len(errors)]
    header = ["state", "scatter / precision", "bias", "σ", "r.m.s. pull", "jobs for 20"]
    title = f"A Heisenberg energy on 4 qubits to {PRECISION}, 100 values"
    print_table(title, [*header, "circuits for one", "shots for one"], rows)


def speed(width=50, steps=10, samples=1000):
    pairs = [(q, q + 1) for q in range(width - 1)]
    channel = {"IX": 0.0004, "ZI": 0.0004, "ZZ": 0.0002}
    noise = DeviceNoise(gate_errors={("cz", pair): channel for pair in pairs})
    backend = MCMSimulator(noise, num_qubits=width, coupling_map=pairs, seed=1)
    circuit = native(kicked_ising(width, steps, 0.3), backend)
    observable = SparsePauliOp.from_sparse_list([("Z", [width // 2], 1)], width)
    model = learned(backend, seed=1, shots=200, all_bases=False)
    model.sampling_overhead(kicked_ising(width, 1, 0.3), "Z" * width)  # which fits each pair
    rng = np.random.default_rng(1)

    def build():
        recorder = Recorder(backend)
        model._mitigation(circuit, [observable]).plan(recorder, samples, SHOTS, rng).submit()
        pubs = [pub for job, _ in recorder.jobs for pub in job]
        assert sum(len(angles) for _, angles in pubs) == samples
        return len(pubs)

    maps = {}
    for box in gate_layers(PEC().find_unique_layers(circuit)):
        size = len(box.qubits)
        terms = [
            (label, [q, q + 1], rate) for label, rate in channel.items() for q in range(size - 1)
        ]
        reference = get_annotation(box.operation, InjectNoise).ref
        maps[reference] = PauliLindbladMap.from_sparse_list(terms[::2], size)

    def build_theirs():
        size = {"num_randomizations": samples, "scale_randomizations_by_gamma": False}
        program = PEC().prepare(circuit, [observable], None, noise_maps=maps, noise_gain=0, **size)
        for item in program.items:
            item.samplex.sample(
                item.samplex_arguments.make_broadcastable()[(0,) * item.samplex_arguments.ndim],
                num_randomizations=samples,
                rng=rng,
            )
        return len(program.items)

    rows = []
    for name, function in (("samplomatic and qiskit-mitigation", build_theirs), ("ours", build)):
        seconds, templates = np.median([timed(function) for _ in range(3)], axis=0)
        rows.append([name, int(templates), seconds])
    print_table(
        f"{samples} samples of {steps} steps on {width} qubits, median of 3",
        ["tool", "templates", "CPU seconds", "ratio"],
        [[name, n, f"{seconds:.2f}", f"{seconds / rows[0][2]:.2f}"] for name, n, seconds in rows],
    )


def detection_errors(make, seed):
    """Return the worst relative error, for each way to learn the waiting."""
    code, found = make(), []
    width = code.circuit.num_qubits
    device = MCMSimulator(
        DeviceNoise(**code.noise), num_qubits=width, coupling_map=sorted(code.pairs), seed=seed
    )
    size = {"depths": [2, 8, 24], "seed": seed}
    survey, plain = (device_survey(device, protocol="monitored", **size) for _ in range(2))
    survey.set_experiment_options(calibrate_all_bases=True)
    layer = MCMCycleBenchmark(range(width), code.ancillas, model="sparse", backend=device, **size)
    for experiment in (survey, plain, layer):
        experiment.analysis.set_options(estimator="decay", plot=False)
    for experiments in ([survey], [plain, layer]):
        noise = to_device_noise([e.run(shots=4000) for e in experiments])
        rates = code.detection_rates(to_stim_circuit(code.circuit, noise, twirled=True))
        found.append(np.abs(rates / code.detection_rates(code.truth) - 1).max())
    return found


def codes(seeds=2):
    rows = []
    for name, make in (("surface, d = 3", surface_code), ("repetition, d = 7", repetition_code)):
        worst = np.max(in_workers(partial(detection_errors, make), range(seeds)), axis=0)
        rates = make().detection_rates(make().truth)
        span = f"{rates.min():.3f} to {rates.max():.3f}"
        rows.append([name, len(rates), span, *(f"{error:.1%}" for error in worst)])
    header = ["code", "detectors", "true rates", "`calibrate_all_bases`", "a sparse MCM layer"]
    print_table(f"The worst error of a detection rate, over {seeds} seeds", header, rows)


if __name__ == "__main__":
    parts = {"values": values, "precision": precision, "speed": speed, "codes": codes}
    for part in sys.argv[1:] or parts:
        parts[part]()
