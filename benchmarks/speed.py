"""Speed and memory, as ratios measured in one run."""

import time

import numpy as np
import stim
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import CXGate, CZGate
from qiskit.primitives import BitArray
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error
from qiskit_ibm_runtime.fake_provider import FakeTorino

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleAnalysis,
    CliffordMCMCycleBenchmark,
    DeviceNoise,
    MCMSimulator,
)

from .common import (
    CHANNEL,
    PAPER_DEPTHS,
    device_noise,
    in_workers,
    peak_gigabytes,
    print_table,
    run_cx,
    timed,
)

DEPTHS = [98, 100, 102]
Z_PAIR = ["ZI", "ZZ"]


def gate_by_gate(kind, depth, rng):
    """Build a twirled circuit the plain way, with U gates that transpile to the same pulses."""
    circuit = QuantumCircuit(2, depth + 2)
    angles = rng.integers(4, size=(depth, 2, 2, 3)) * np.pi / 2
    for cycle, twirls in enumerate(angles.tolist()):
        for half, (first, second) in zip(("standard", "mcm"), twirls, strict=True):
            if kind in (half, "interleaved"):
                circuit.u(*first, 0)
                circuit.u(*second, 1)
                circuit.barrier()
                circuit.cz(0, 1) if half == "standard" else circuit.measure(0, cycle)
                circuit.barrier()
    circuit.measure([0, 1], [depth, depth + 1])
    return circuit


def circuit_building(_):
    backend, rng = FakeTorino(), np.random.default_rng(1)
    experiment = CliffordMCMCycleBenchmark(
        [1, 2], CZGate(), paulis=["XZ"], depths=DEPTHS, num_samples=50, seed=1, backend=backend
    )
    kinds = experiment.plan().settings.kind

    def plain():
        circuits = [gate_by_gate(k, d, rng) for k in kinds for d in DEPTHS for _ in range(50)]
        return transpile(
            circuits, backend, initial_layout=[1, 2], optimization_level=0, num_processes=1
        )

    slow, circuits = timed(plain)
    fast, _ = timed(lambda: list(experiment._transpiled_circuits()))
    each = f"{1e3 * fast / len(circuits):.1f} ms a circuit"
    return [["Native circuits, depth 100", each, "gate by gate, then `transpile`", slow / fast]]


def simulation(_):
    noise = DeviceNoise(
        gate_errors={("cx", (0, 1)): CHANNEL},
        one_qubit_error=1e-4,
        **dict.fromkeys(("misread_0", "final_misread_0"), 0.002),
        **dict.fromkeys(("misread_1", "final_misread_1"), 0.008),
    )
    model = NoiseModel()
    gate_error = pauli_error([*CHANNEL.items(), ("II", 1 - sum(CHANNEL.values()))])
    model.add_quantum_error(gate_error, "cx", [0, 1])
    model.add_all_qubit_quantum_error(
        pauli_error([("I", 1 - 1e-4), *((p, 1e-4 / 3) for p in "XYZ")]), "sx"
    )
    model.add_all_qubit_readout_error(ReadoutError([[0.998, 0.002], [0.008, 0.992]]))

    def rate(backend, num_samples, shots=1000, **options):
        experiment = CliffordMCMCycleBenchmark(
            [0, 1], CXGate(), paulis=Z_PAIR, depths=DEPTHS, num_samples=num_samples, seed=1
        )
        seconds, data = timed(
            lambda: experiment.run(
                backend, analysis=None, shots=shots, **options
            ).block_for_results()
        )
        return sum(d["shots"] * d["metadata"]["xval"] for d in data.data()) / seconds

    # A run is so short that one full pass of Python's garbage collector would double its time.
    ours = np.median([rate(MCMSimulator(noise, seed=1), 30) for _ in range(5)])
    aer = {
        method: rate(AerSimulator(method=method, noise_model=model), 2, backend_run=True)
        for method in ("stabilizer", "statevector", "density_matrix")
    }
    best = max(aer, key=aer.get)
    bare = stim.Circuit(
        "REPEAT 100 {\n DEPOLARIZE1(2e-4) 0 1\n CX 0 1\n DEPOLARIZE2(0.005) 0 1\n"
        " DEPOLARIZE1(2e-4) 0 1\n M(0.005) 0\n}\nM 0 1"
    )
    seconds, _ = timed(lambda: [bare.compile_sampler().sample(1000) for _ in range(1000)])
    name, speed = "`exp.run(MCMSimulator)`", f"{ours / 1e6:.0f} million shot-cycles/s"
    return [
        [name, speed, f"Aer's best method ({best}), same noise", ours / aer[best]],
        [name, speed, "`exp.run(FakeTorino())`", ours / rate(FakeTorino(), 2, shots=200)],
        [name, speed, "bare stim, sampling alone", ours / (1e8 / seconds)],
    ]


def analysis_seconds(data, estimator):
    seconds, done = timed(
        lambda: (
            CliffordMCMCycleAnalysis()
            .run(data, replace_results=True, estimator=estimator, plot=False)
            .block_for_results()
        )
    )
    used = set(done.analysis_results("pauli_fidelity", dataframe=True).estimator)
    assert used == {estimator}, used
    return seconds


def analysis(_):
    data, _ = run_cx(device_noise(), 1, paulis=Z_PAIR, depths=PAPER_DEPTHS, num_samples=640)
    counts = [datum["counts"] for datum in data.data()]
    bits = min(timed(lambda: [BitArray.from_counts(c) for c in counts])[0] for _ in range(3))
    decay, whole = (
        min(analysis_seconds(data, estimator) for _ in range(3))
        for estimator in ("decay", "likelihood")
    )
    return [
        [
            "Decay analysis, 1.3 million shots",
            f"{decay:.1f} s",
            "`BitArray.from_counts`",
            bits / decay,
        ],
        ["Likelihood analysis of the same", f"{whole:.1f} s", "the decay analysis", decay / whole],
    ]


def end_to_end(arguments):
    idle, start = peak_gigabytes(), time.process_time()
    experiment = CliffordMCMCycleBenchmark([0, 1], CXGate(), seed=1, **arguments)
    data = experiment.run(MCMSimulator(device_noise(), seed=1)).block_for_results()
    assert not data.errors()
    return len(data.data()), time.process_time() - start, peak_gigabytes(), peak_gigabytes() - idle


def main():
    rows = [
        row
        for part in (circuit_building, simulation, analysis)
        for row in in_workers(part, [None], fresh=True)[0]
    ]
    print_table(
        "Speed on one core",
        ["step", "speed", "compared with", "times as fast"],
        [[*row[:3], f"{row[3]:.3g}" if row[3] < 100 else f"{row[3]:.0f}"] for row in rows],
    )
    sizes = {f"{k} × the default CX": {"num_samples": 30 * k} for k in (1, 3, 10)}
    sizes["the paper's hardware run"] = {
        "paulis": Z_PAIR,
        "depths": PAPER_DEPTHS,
        "num_samples": 1920,
    }
    runs = in_workers(end_to_end, sizes.values(), fresh=True)
    print_table(
        "End to end on the simulator, with figures",
        [
            "run",
            "circuits",
            "CPU seconds",
            "peak GB",
            "time against the first",
            "added memory against the first",
        ],
        [
            [
                name,
                count,
                f"{seconds:.0f}",
                f"{peak:.2f}",
                f"{seconds / runs[0][1]:.1f}",
                f"{added / runs[0][3]:.1f}",
            ]
            for name, (count, seconds, peak, added) in zip(sizes, runs, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
