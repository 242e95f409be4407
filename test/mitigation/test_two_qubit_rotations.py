"""Rotations such as rzz of any angle, built from the benchmarked gate."""

from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit import Parameter, library
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, Statevector

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, ConsistentNoiseModel
from qiskit_experiments_mcmcb.clifford import local, paulis
from qiskit_experiments_mcmcb.clifford.gate import CliffordGate
from qiskit_experiments_mcmcb.design.design import Design
from qiskit_experiments_mcmcb.design.kinds import ExperimentKind
from qiskit_experiments_mcmcb.mitigation.circuit import LayeredCircuit
from qiskit_experiments_mcmcb.mitigation.cone import ANY, Cone
from qiskit_experiments_mcmcb.mitigation.layers import Benchmarked, GateLayer
from qiskit_experiments_mcmcb.program.operations import LocalClifford, Observable, Rotation
from test.helpers import assert_close, collect
from test.rotations import learned, line, truth

pytestmark = pytest.mark.filterwarnings("ignore:.*while others are busy")
SIZE = {"num_samples": 4000, "shots": 4, "seed": 1}
GATES = [library.CZGate(), library.CXGate(), library.ECRGate(), library.RZZGate(np.pi / 2)]


def layered(circuit, gates):
    """Read a circuit in terms of some gates, each with its qubits; also return its unitaries."""
    designs = [Design(ExperimentKind.CLIFFORD, on, CliffordGate.parse(x)) for x, on in gates]
    benchmarks = [Benchmarked(design, {}, None, 0.0) for design in designs]
    layers = LayeredCircuit(circuit, benchmarks, None, 0.0).layers
    steps = [QuantumCircuit(circuit.num_qubits) for _ in layers]
    for layer, step in zip(layers, steps, strict=True):
        if isinstance(layer, GateLayer):
            step.compose(gates[benchmarks.index(layer.benchmark)][0], layer.qubits, inplace=True)
        elif isinstance(layer, LocalClifford):
            step.unitary(local.UNITARIES[layer.clifford], layer.qubits)
        elif isinstance(layer, Rotation):
            step.unitary(layer.matrix, layer.qubits)
    return layers, list(map(Operator, steps))


def gates_needed(circuit, gates):
    """Return the number of benchmarked gates, having checked that all makes up the circuit."""
    layers, unitaries = layered(circuit, gates)
    total = np.eye(2**circuit.num_qubits)
    for unitary in unitaries:
        total = unitary.data @ total
    assert Operator(circuit).equiv(total)
    return sum(isinstance(layer, GateLayer) for layer in layers)


@pytest.mark.parametrize("gate", GATES, ids=lambda gate: gate.name)
@pytest.mark.parametrize("name", ["rzz", "rxx", "ryy", "rzx", "cp", "crz", "crx", "cry"])
def test_each_angle_takes_the_fewest_gates(gate, name):
    one_gate = np.pi if name.startswith("c") else np.pi / 2
    counts = {0: 0, 2: 0, -4: 0, 1: 1, -1: 1, 3: 1, 0.5: 2, -0.2: 2, 1.001: 2, 1e-3: 2}
    for k, (multiple, count) in enumerate(counts.items()):
        circuit = QuantumCircuit(2)
        getattr(circuit, name)(multiple * one_gate, k % 2, 1 - k % 2)
        assert gates_needed(circuit, [(gate, (0, 1))]) == count


@pytest.mark.parametrize(
    ("gate", "angle"), [(library.RZZGate(0.3), "π/2"), (library.CPhaseGate(0.3), "π")]
)
def test_benchmarking_another_angle_names_a_clifford_one(gate, angle):
    with pytest.raises(ValueError, match=f"not Clifford.*Clifford angle such as {angle},"):
        CliffordMCMCycleBenchmark([0, 1], gate, protocol="monitored")


def cz_layer(*firsts):
    layer = QuantumCircuit(4)
    layer.cz(list(firsts), [first + 1 for first in firsts])
    return layer


def trotter(steps, couplings, field=0.4):
    circuit = QuantumCircuit(4)
    for _ in range(steps):
        circuit.rx(field, range(4))
        for first in (0, 2, 1):
            circuit.rzz(couplings[first], first, first + 1)
    return circuit


@pytest.mark.parametrize(
    ("couplings", "of_layers", "of_pairs"),
    [
        ([0.3, 0.5, -0.7], 4, 6),
        ([0.3, np.pi / 2, np.pi / 2], 3, 4),
        ([0, np.pi, np.pi / 2], 2, 1),
        ([-np.pi / 2, 0.3, np.pi / 2], 3, 4),
        ([0, np.pi / 2, np.pi], 1, 1),
    ],
)
def test_the_gates_of_a_layer_run_equally_often(couplings, of_layers, of_pairs):
    circuit = trotter(2, couplings)
    layers = [(cz_layer(0, 2), (0, 1, 2, 3)), (cz_layer(1), (0, 1, 2, 3))]
    assert gates_needed(circuit, layers) == 2 * of_layers
    assert gates_needed(circuit, [(GATES[2], (q + 1, q)) for q in range(3)]) == 2 * of_pairs


@pytest.mark.parametrize("module", [qasm2, qasm3])
def test_rotations_from_a_file(module):
    circuit = trotter(1, [0.3, np.pi / 2, 0])
    circuit.rzx(0.2, 1, 0)
    circuit.cp(0.4, 2, 3)
    options = {"custom_instructions": qasm2.LEGACY_CUSTOM_INSTRUCTIONS} if module is qasm2 else {}
    loaded = module.loads(module.dumps(circuit), **options)
    assert gates_needed(loaded, [(GATES[0], (q, q + 1)) for q in range(3)]) == 7


@pytest.mark.parametrize(
    ("gate", "message"),
    [
        ((GATES[0], (1, 2)), r"'rzz' on qubits \[0, 1\] is on no benchmarked coupler"),
        ((library.SwapGate(), (0, 1)), r"'rzz' on qubits \[0, 1\] .* benchmarked gate 'swap'"),
    ],
)
def test_a_rotation_without_a_gate_to_build_it_from(gate, message):
    with pytest.raises(ValueError, match=message):
        layered(trotter(1, [0.3] * 3), [gate])


def test_the_light_cone_holds_all_that_the_observable_becomes():
    rng = np.random.default_rng(1)
    gates = [(cz_layer(0, 2), (0, 1, 2, 3)), (GATES[2], (2, 1)), (GATES[1], (0, 1))]
    for _ in range(20):
        circuit = QuantumCircuit(4)
        for firsts in ([(0, 2), (1,), (0,)][k] for k in rng.integers(3, size=4)):
            getattr(circuit, rng.choice(["rx", "rz"]))(
                rng.choice([0.4, np.pi / 2]), rng.integers(4)
            )
            for first, name in zip(
                firsts, rng.choice(["rzz", "rzz", "rzx", "cp"], 2), strict=False
            ):
                getattr(circuit, name)(rng.choice([0.3, np.pi / 2]), first, first + 1)
        label = "".join(rng.permutation([*"II", *rng.choice(list("IXYZZ"), 2)]))
        layers, unitaries = layered(circuit, gates)
        cone = Cone.of(layers, Observable(paulis.from_label(label)))
        matrix = Pauli(label).to_matrix()
        for position in reversed(range(len(layers))):
            if isinstance(layer := layers[position], GateLayer):
                terms = SparsePauliOp.from_operator(matrix).paulis.to_labels()
                for term, q in product(terms, layer.qubits):
                    span, letter = cone.spans.get(position, {}).get(q, 0), "IXZY".index(term[3 - q])
                    assert span == ANY or letter in (0, span)
            matrix = unitaries[position].data.conj().T @ matrix @ unitaries[position].data


def test_the_light_cone_does_not_spread_through_rotations_that_commute():
    pairs = [(GATES[0], (q, q + 1)) for q in range(3)]
    layers, _ = layered(trotter(2, [0.3] * 3), pairs)
    cone = Cone.of(layers, Observable(paulis.from_label("ZIII")))
    assert {q for spans in cone.spans.values() for q in spans} == {2, 3}


def ideal(circuit, label):
    return Statevector(circuit).expectation_value(Pauli(label)).real


def test_a_sweep_of_the_angle_and_its_cost():
    backend = line(2, seed=1)
    model, circuit = learned(backend, seed=1, all_bases=False), QuantumCircuit(2)
    circuit.ry(1.0, [0, 1])
    for angle in [Parameter("angle")] * 5:
        circuit.rzz(angle, 0, 1)
        circuit.rx(0.2, [0, 1])
    angles = [0, np.pi / 2, 0.3]
    bound = [circuit.assign_parameters([angle]) for angle in angles]
    none, five, ten = (np.log(model.sampling_overhead(one, "IX")) for one in bound)
    assert none + 0.05 < five < ten - 0.05
    estimator = model.estimator(truth(backend, 1), seed=1)
    (result,) = estimator.run([(circuit, "IX", np.c_[angles])], precision=0.01).result()
    expected = [ideal(one, "IX") for one in bound]
    assert (np.abs(result.data.evs - expected) < 4 * result.data.stds).all()
    assert result.data.stds.max() < 0.015


@pytest.mark.thorough
def test_a_trotter_circuit_with_a_model_of_whole_layers():
    backend, size = line(4, seed=1), {"depths": [2, 8, 24], "num_samples": 8, "seed": 1}
    experiments = (
        CliffordMCMCycleBenchmark(range(4), layer, model="sparse", **size)
        for layer in (cz_layer(0, 2), cz_layer(1))
    )
    model = ConsistentNoiseModel(
        [collect(x, backend, 1000) for x in experiments], estimator="decay"
    )
    circuit = trotter(3, [0.3, -0.5, np.pi / 2], field=0.2)
    value = model.mitigate(circuit, "IZZI", truth(backend, 1), **SIZE)
    assert_close(value, ideal(circuit, "IZZI"), 0.02)
