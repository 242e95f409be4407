"""IBM's qiskit-noise-learning beside this package, on the same simulated noise and shots.

It needs ``pip install qiskit-noise-learning``.
"""

from importlib.metadata import version

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate
from qiskit.primitives import BitArray
from qiskit.quantum_info import PauliLindbladMap, QubitSparsePauli
from qiskit_ibm_runtime.fake_provider import FakePittsburgh
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample
from qiskit_noise_learning import analysis as stages
from qiskit_noise_learning import experiment_builder as building
from qiskit_noise_learning.circuit_generator import ExecutorCircuitGenerator
from qiskit_noise_learning.gate_sets import QiskitGateSet
from qiskit_noise_learning.models import PauliLindbladModel, split_pauli_lindblad_model
from qiskit_noise_learning.protocols import prepare_vanilla_program, process_vanilla_result
from samplomatic import InjectNoise, Twirl
from samplomatic.quantum_program import QuantumProgramItemResult, QuantumProgramResult

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMSimulator, analyze

from .common import device_noise, fidelities, in_workers, print_table, timed
from .layers import crosstalk, layer_on

SHOTS = 128
#: Independent errors, so that the peer's Pauli-Lindblad model can hold them.
GENERATORS = [("XI", 0.0045), ("IX", 0.002), ("IZ", 0.001), ("ZZ", 0.001), ("ZY", 0.0005)]


def boxed(backend, pairs):
    circuit = QuantumCircuit(backend.num_qubits)
    with circuit.box([Twirl(), InjectNoise("layer")]):
        for pair in pairs:
            circuit.cz(*pair)
    return circuit[0]


def execute(program, simulator, seed):
    """Do what IBM's executor does with a program, on the simulator."""
    rng, results = np.random.default_rng(seed), []
    for item in program.items:
        outputs = broadcast_sample(item.samplex, item.samplex_arguments, item.shape, rng)
        angles = np.rint(outputs.pop("parameter_values").astype(float) / (np.pi / 2)) * np.pi / 2
        bound = map(item.circuit.assign_parameters, angles.reshape(-1, angles.shape[-1]))
        counts = simulator.run(bound, shots=program.shots).result().get_counts()
        bits = BitArray.from_counts(counts).to_bool_array(order="little")
        (register,) = item.circuit.cregs
        outputs[register.name] = bits.reshape(*item.shape, program.shots, -1)
        results.append(QuantumProgramItemResult(outputs))
    return QuantumProgramResult(results, passthrough_data=program.passthrough_data)


def size(program):
    return sum(int(np.prod(item.shape)) for item in program.items)


def perfect_preparation(simulator, num_circuits, seed):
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
        experiment = building.Experiment(fidelity_model=model, shots=SHOTS, randomizations=twirls)
        return ExecutorCircuitGenerator(gates).generate(builder.run(experiment))

    result = execute(program(-(-num_circuits // size(program(1)))), simulator, seed)
    pipeline = stages.AnalysisPipeline(
        stages.ComputeObservables(), stages.CurveFitObservables(), stages.LeastSquaresSolve()
    )
    fit = pipeline.run(ExecutorCircuitGenerator.collect(result))
    maps = split_pauli_lindblad_model(fit.model).model.to_pauli_lindblad_maps(
        fit.model_data, include_spam=True, restrict_to_qubit_idxs=True
    )
    return maps["layer"]


def worst_errors(seed):
    noise = device_noise(
        gate_errors={}, layer_errors=[([(0, 1)], PauliLindbladMap.from_list(GENERATORS))]
    )
    simulator = MCMSimulator(noise, num_qubits=2, two_qubit_gate="cz", seed=seed)
    truth = simulator.true_fidelities(CZGate(), [0, 1])
    program = prepare_vanilla_program(simulator, [boxed(simulator, [(0, 1)])])
    (symmetric,), _, _ = process_vanilla_result(execute(program, simulator, seed))
    learned = [
        {label: lindblad.pauli_fidelity(QubitSparsePauli(label)) for label in truth}
        for lindblad in (symmetric, perfect_preparation(simulator, size(program), seed))
    ]
    ours = CliffordMCMCycleBenchmark([0, 1], CZGate(), num_samples=size(program) // 65, seed=seed)
    table = fidelities(ours.run(simulator, analysis=None, shots=SHOTS))
    learned.append({label: value.n for label, value in table.value.items()})
    return size(program), *(max(abs(one[p] - truth[p]) for p in truth) for one in learned)


def classical_times(width):
    backend = FakePittsburgh()
    layer, pairs, edges = layer_on(backend, width)
    lindblad = PauliLindbladMap.from_sparse_list(
        crosstalk(width, edges, np.random.default_rng(1)), width
    )
    simulator = MCMSimulator.from_backend(backend, seed=1, layer_errors=[(pairs, lindblad)])
    box = boxed(backend, pairs)
    preparing, program = timed(prepare_vanilla_program, backend, [box])
    analysing, _ = timed(process_vanilla_result, execute(program, simulator, 1))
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
        return experiment, sum(1 for _ in experiment._transpiled_circuits())

    preparing, (experiment, count) = timed(prepare)
    data = experiment.run(analysis=None, shots=SHOTS).block_for_results()
    for estimator in ("decay", "auto"):
        analysing, _ = timed(analyze, data, estimator=estimator, plot=False)
        rows.append([f'this package, `"{estimator}"`', width, count, preparing, analysing])
    return rows


def main(seeds=10):
    print(f"qiskit-noise-learning {version('qiskit-noise-learning')}")
    circuits, *errors = np.array(in_workers(worst_errors, range(seeds))).T
    names = (
        "qiskit-noise-learning, symmetric",
        "qiskit-noise-learning, perfect preparation",
        "this package",
    )
    print_table(
        f"One CZ, {circuits[0]:.0f} circuits × {SHOTS} shots, mean of {seeds} seeds",
        ["method", "worst fidelity error", "times ours"],
        [
            [n, f"{e.mean():.5f}", f"{e.mean() / errors[2].mean():.1f}"]
            for n, e in zip(names, errors, strict=True)
        ],
    )
    (rows,) = in_workers(classical_times, [128], fresh=True)
    print_table(
        f"A layer, {SHOTS} shots a circuit, CPU seconds on one core",
        ["tool", "qubits", "circuits", "to prepare", "to analyse", "both, against the peer"],
        [
            [*r[:3], f"{r[3]:.1f}", f"{r[4]:.1f}", f"{sum(r[3:]) / sum(rows[0][3:]):.2f}"]
            for r in rows
        ],
    )


if __name__ == "__main__":
    main()
