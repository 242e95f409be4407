"""IBM's qiskit-noise-learning beside this package, on the same simulated noise and QPU time.

It needs ``pip install qiskit-noise-learning``.
"""

import sys
from functools import partial
from importlib.metadata import version

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate
from qiskit.primitives import BitArray
from qiskit.quantum_info import PauliLindbladMap, QubitSparsePauli
from qiskit_ibm_runtime.fake_provider import FakePittsburgh
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
from qiskit_ibm_runtime.results import QuantumProgramItemResult, QuantumProgramResult
from qiskit_noise_learning import analysis as stages
from qiskit_noise_learning import experiment_builder as building
from qiskit_noise_learning.circuit_generator import ExecutorCircuitGenerator
from qiskit_noise_learning.gate_sets import QiskitGateSet
from qiskit_noise_learning.models import PauliLindbladModel, split_pauli_lindblad_model
from qiskit_noise_learning.protocols import prepare_vanilla_program, process_vanilla_result
from samplomatic import InjectNoise, Twirl

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, DeviceNoise, MCMSimulator, analyze
from test.transmons import LABELS
from test.vendor import Recorder

from .common import fidelities, in_workers, print_table, timed
from .layers import crosstalk, layer_on

SHOTS = 128
ASSUMPTIONS = ("auto", "steady_rates", "symmetric_gate")
#: The gates' errors are independent, so that the peer's Pauli-Lindblad model can hold them.
_SYMMETRIC = [(label, 0.003 / 15) for label in LABELS]
_ASYMMETRIC = [("XI", 0.0045), ("IX", 0.002), ("IZ", 0.001), ("ZZ", 0.001), ("ZY", 0.0005)]
#: The physical device of ``test/physical.py``, as far as Pauli noise and relaxation describe it.
_PHYSICAL = {
    "one_qubit_error": 0.0003,
    "preparation_error": 0.003,
    **dict.fromkeys(["relaxation_before", "relaxation_after"], 0.004),
    **dict.fromkeys(["misread_0", "final_misread_0"], 0.003),
    **dict.fromkeys(["misread_1", "final_misread_1"], 0.004),
}
_LEAKY = {
    **{"leakage_from_1": 0.0006, "leakage_stay": 0.94, "leaked_reads_1": 0.8},
    "leakage_returns_to_1": 1.0,
}
_WARM = {**_PHYSICAL, **_LEAKY, "excitation_before": 0.00045, "excitation_after": 0.00045}
#: The gate's generators, and the device's other noise.
CASES = {
    "physical": (_SYMMETRIC, _PHYSICAL),
    "with leakage, and excitation on both sides": (_SYMMETRIC, _WARM),
    "with leakage, and excitation after": (
        _SYMMETRIC,
        {**_WARM, "excitation_before": 0, "excitation_after": 0.0009},
    ),
    "an asymmetric gate": (_ASYMMETRIC, _PHYSICAL),
}


def boxed(backend, pairs):
    circuit = QuantumCircuit(backend.num_qubits)
    with circuit.box([Twirl(), InjectNoise("layer")]):
        for pair in pairs:
            circuit.cz(*pair)
    return circuit[0]


def on_simulator(simulator):
    """Return a function that samples a Clifford template. Axes: row of angles, shot, clbit."""

    def sample(circuit, angles, shots):
        bound = map(circuit.assign_parameters, np.rint(angles / (np.pi / 2)) * np.pi / 2)
        counts = simulator.run(bound, shots=shots).result().get_counts()
        return BitArray.from_counts(counts).to_bool_array(order="little")

    return sample


def execute(program, sample, seed):
    """Do what IBM's executor does with a program."""
    rng, results = np.random.default_rng(seed), []
    for item in program.items:
        outputs = broadcast_sample(item.samplex, item.samplex_arguments, item.shape, rng)
        angles = outputs.pop("parameter_values").astype(float)
        bits = sample(item.circuit, angles.reshape(-1, angles.shape[-1]), program.shots)
        (register,) = item.circuit.cregs
        outputs[register.name] = bits.reshape(*item.shape, program.shots, -1)
        results.append(QuantumProgramItemResult(outputs))
    result = QuantumProgramResult(results, metadata=None, passthrough_data=program.passthrough_data)
    result._semantic_role = getattr(program, "_semantic_role", None)  # which picks its decoder
    return result


def size(program):
    return sum(int(np.prod(item.shape)) for item in program.items)


def qpu_seconds(program, target):
    """Count each shot's circuit and the repetition delay, but not the jobs that ``plan`` adds."""
    return program.shots * sum(
        np.prod(item.shape) * (item.circuit.estimate_duration(target) + 250e-6)
        for item in program.items
    )


def perfect_preparation(simulator, num_circuits, shots, seed):
    """Learn with the peer's circuits of depth 1, which take the preparation to be perfect."""
    gates = QiskitGateSet(target=simulator.target, qubit_subset=[0, 1])
    gates.add_box_as_gate(boxed(simulator, [(0, 1)]), name="layer")
    model = PauliLindbladModel.k_local(gates, k=2, gate_k={"M": 1, "P": 0})
    builder = (
        building.EvenDepthPaths()
        + building.Depth1Paths()
        + building.SPAMPaths()
        + building.GenerateInstructionSequences()
        + building.MergeInstructionSequences()
        + building.CompleteSequences()
        + building.BindFragmentDepths([0, 1, 2, 4, 16, 32])
    )

    def program(twirls):
        experiment = building.Experiment(fidelity_model=model, shots=shots, randomizations=twirls)
        return ExecutorCircuitGenerator(gates).generate(builder.run(experiment))

    result = execute(program(-(-num_circuits // size(program(1)))), on_simulator(simulator), seed)
    pipeline = stages.AnalysisPipeline(
        stages.ComputeObservables(), stages.CurveFitObservables(), stages.LeastSquaresSolve()
    )
    fit = pipeline.run(ExecutorCircuitGenerator.collect(result))
    maps = split_pauli_lindblad_model(fit.model).model.to_pauli_lindblad_maps(
        fit.model_data, include_spam=True, restrict_to_qubit_idxs=True
    )
    return maps["layer"]


def worst_errors(case, seed):
    generators, fields = CASES[case]
    lindblad = PauliLindbladMap.from_list(generators)
    noise = DeviceNoise(layer_errors=[([(0, 1)], lindblad)], **fields)
    simulator = MCMSimulator(noise, num_qubits=2, two_qubit_gate="cz", seed=seed)
    truth = simulator.true_fidelities(CZGate(), [0, 1])
    program = prepare_vanilla_program(
        simulator, [boxed(simulator, [(0, 1)])], shots_per_randomization=SHOTS
    )
    (symmetric,), _, _ = process_vanilla_result(execute(program, on_simulator(simulator), seed))
    learned = [
        {label: lindblad.pauli_fidelity(QubitSparsePauli(label)) for label in truth}
        for lindblad in (symmetric, perfect_preparation(simulator, size(program), SHOTS, seed))
    ]
    seconds = qpu_seconds(program, simulator.target)
    ours = CliffordMCMCycleBenchmark(
        [0, 1], CZGate(), protocol="auto", qpu_seconds=seconds, seed=seed
    )
    data = ours.run(simulator, analysis=None)
    for assumption in ASSUMPTIONS:
        table = fidelities(data, assumption=assumption)
        learned.append({label: value.n for label, value in table.value.items()})
    return seconds, *(max(abs(one[p] - truth[p]) for p in truth) for one in learned)


def classical_times(width):
    backend = FakePittsburgh()
    layer, pairs, edges = layer_on(backend, width)
    lindblad = PauliLindbladMap.from_sparse_list(
        crosstalk(width, edges, np.random.default_rng(1)), width
    )
    simulator = MCMSimulator.from_backend(backend, seed=1, layer_errors=[(pairs, lindblad)])
    box = boxed(backend, pairs)
    preparing, program = timed(prepare_vanilla_program, backend, [box])
    analysing, _ = timed(process_vanilla_result, execute(program, on_simulator(simulator), 1))
    rows = [["qiskit-noise-learning", len(box.qubits), size(program), preparing, analysing]]

    def prepare():
        experiment = CliffordMCMCycleBenchmark(
            range(width),
            layer,
            model="sparse",
            depths=[2, 8, 16, 32],
            num_samples=size(program) // 68,
            seed=1,
            backend=simulator,
        )
        recorder = Recorder(simulator)
        experiment.run(sampler=recorder, analysis=None, shots=SHOTS)
        return experiment, sum(len(angles) for pubs, _ in recorder.jobs for _, angles in pubs)

    preparing, (experiment, count) = timed(prepare)
    data = experiment.run(analysis=None, shots=SHOTS).block_for_results()
    for estimator in ("decay", "auto"):
        analysing, _ = timed(analyze, data, estimator=estimator, plot=False)
        rows.append([f'this package, `"{estimator}"`', width, count, preparing, analysing])
    return rows


def compare_errors(seeds=20):
    rows = []
    for case in CASES:
        runs = in_workers(partial(worst_errors, case), range(seeds))
        seconds, *errors = np.mean(runs, axis=0)
        spreads = np.std(runs, axis=0, ddof=1)[1:] / seeds**0.5
        cells = [f"{x:.5f} ± {spread:.5f}" for x, spread in zip(errors, spreads, strict=True)]
        rows.append([case, f"{seconds:.0f}", *cells])
    tools = ["peer, symmetric", "peer, perfect preparation", *(f'`"{x}"`' for x in ASSUMPTIONS)]
    print_table(
        f"One CZ: the worst fidelity error, mean of {seeds} seeds",
        ["device", "QPU seconds", *tools],
        rows,
    )


def compare_times():
    runs = in_workers(classical_times, [128] * 5, fresh=True)
    rows = [
        [*own[0][:3], *np.median([r[3:] for r in own], axis=0)] for own in zip(*runs, strict=True)
    ]
    print_table(
        f"A layer, {SHOTS} shots a circuit, CPU seconds on one core, median of 5 processes",
        ["tool", "qubits", "circuits", "to prepare", "to analyse", "both, against the peer"],
        [
            [*r[:3], f"{r[3]:.1f}", f"{r[4]:.1f}", f"{sum(r[3:]) / sum(rows[0][3:]):.2f}"]
            for r in rows
        ],
    )


if __name__ == "__main__":
    print(f"qiskit-noise-learning {version('qiskit-noise-learning')}")
    for part in sys.argv[1:] or ["errors", "times"]:
        {"errors": compare_errors, "times": compare_times}[part]()
