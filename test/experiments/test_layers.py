"""The layers of a survey: the fewest that cover some couplers, or those of a circuit."""

import warnings
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit_ibm_runtime.fake_provider import FakeCairoV2

from qiskit_experiments_mcmcb import MCMSimulator, device_survey
from qiskit_experiments_mcmcb.mitigation.circuit import LayeredCircuit
from qiskit_experiments_mcmcb.mitigation.layers import Benchmarked, GateLayer
from qiskit_experiments_mcmcb.planning.couplers import Couplers, covering_layers

TREE = [(0, 1), (1, 2), (2, 3), (3, 4), (2, 5), (5, 6)]
BACKEND = MCMSimulator(two_qubit_gate="cz", coupling_map=TREE)


def layers_on(edges, dead=()):
    gates = [("cz", edge) for edge in edges if edge not in dead]
    layers = covering_layers(Couplers(gates, [(*edge, "faulty") for edge in dead], edges))
    assert sorted(gate for layer in layers for gate in layer) == sorted(gates)
    assert all(len({q for _, pair in layer for q in pair}) == 2 * len(layer) for layer in layers)
    return [{pair for _, pair in layer} for layer in layers]


@pytest.mark.parametrize("seed", range(20))
def test_a_bipartite_graph_gets_as_many_layers_as_couplers_meet(seed):
    edges = list(rx.undirected_random_bipartite_graph(7, 8, 0.4, seed=seed).edge_list())
    dead = edges[:: 2 + seed]
    living = Counter(q for edge in edges if edge not in dead for q in edge)
    assert len(layers_on(edges, dead)) == max(living.values())


def test_an_odd_ring_needs_one_more():
    assert len(layers_on(list(rx.generators.cycle_graph(5).edge_list()))) == 3


def test_a_coupler_that_fails_leaves_the_others_in_their_layers():
    edges = list(rx.generators.heavy_hex_graph(3).edge_list())
    assert layers_on(edges, [edges[3]]) == [layer - {edges[3]} for layer in layers_on(edges)]


def test_a_whole_device_with_two_kinds_of_gate():
    backend = FakeCairoV2()
    survey = device_survey(backend, model="sparse")
    pairs = [pair for layer in survey.layers for pair in layer]
    assert len(survey.layers) == 3 and survey.skipped
    assert sorted(pairs) == sorted(e.physical_qubits for e in device_survey(backend)._experiments)
    for layer in survey.component_experiment():
        assert set(layer.physical_qubits) == {q for pair in pairs for q in pair}


def layers_of(circuit):
    return device_survey(BACKEND, circuit=circuit, model="sparse").layers


def test_steps_without_barriers_share_their_layers():
    circuit, angle = QuantumCircuit(7), Parameter("angle")
    for _ in range(6):
        circuit.rx(angle, range(7))
        for pair in TREE:
            circuit.rzz(angle, *pair)
    once = QuantumCircuit(7)
    once.cz(*np.transpose(TREE).tolist())
    assert layers_of(circuit) == layers_of(once)


def test_barriers_and_boxes_end_a_layer_and_idle_qubits_belong_to_it():
    barred, boxed = QuantumCircuit(7), QuantumCircuit(7)
    for circuit in (barred, boxed):
        circuit.h(6)
    for pair in [(0, 1), (3, 2), (1, 0)]:
        barred.cz(*pair)
        barred.barrier()
        with boxed.box():
            boxed.cz(*pair)
    for circuit in (barred, boxed):
        circuit.measure_all()
        survey = device_survey(BACKEND, circuit=circuit, model="sparse")
        assert survey.layers == [[(0, 1)], [(3, 2)]]
        assert {layer.physical_qubits for layer in survey._experiments} == {(0, 1, 2, 3, 6)}


ANGLES = [np.pi / 2, -np.pi / 2, 0.3, np.pi]


def random_circuit(rng, rotations):
    circuit = QuantumCircuit(7)
    for kind in rng.choice(
        ["cz", "cz", "cz", "cx", "rx", "barrier", "delay", "box", *rotations], 14
    ):
        pair = rng.permutation(TREE[rng.integers(len(TREE))]).tolist()
        if kind == "box":
            with circuit.box():
                circuit.cz(*pair)
        else:
            arguments = {
                "rzz": (rng.choice(ANGLES), *pair),
                "cp": (rng.choice(ANGLES), *pair),
                "rx": (0.3, pair[0]),
                "barrier": (np.flatnonzero(rng.random(7) < 0.7).tolist(),),
                "delay": (16, pair[0]),
            }
            getattr(circuit, kind)(*arguments.get(kind, pair))
    return circuit


def surveyed_and_taken(seed, rotations):
    """Return the layers of some random circuits' survey, and those that mitigation takes."""
    rng = np.random.default_rng(seed)
    circuits = [random_circuit(rng, rotations) for _ in range(2)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*different layers")
        survey = device_survey(BACKEND, circuit=circuits, model="sparse")
    benchmarks = [Benchmarked(e._initial_design, {}, None, 0.0) for e in survey._experiments]
    read = [LayeredCircuit(circuit, benchmarks, None, 0.0).layers for circuit in circuits]
    taken = {x.benchmark for layers in read for x in layers if isinstance(x, GateLayer)}
    return set(benchmarks), taken


@pytest.mark.parametrize("seed", range(6))
def test_mitigation_takes_exactly_the_layers_of_the_survey(seed):
    surveyed, taken = surveyed_and_taken(seed, [])
    assert taken == surveyed


@pytest.mark.parametrize("seed", range(6))
def test_the_layers_suffice_for_rotations_and_few_are_spare(seed):
    """A layer can be needed only for the way in which it makes a rotation be built."""
    surveyed, taken = surveyed_and_taken(seed, ["rzz", "cp"])
    assert len(taken) > 0.75 * len(surveyed)


def test_what_a_circuit_will_cost_or_lack_is_said_before_the_run():
    staircase = QuantumCircuit(5)
    for pairs in ([(0, 1)], [(1, 2)], [(2, 3)], [(3, 4)], [(0, 1), (2, 3)]):
        staircase.cz(*np.transpose(pairs).tolist())
        staircase.barrier()
    with pytest.warns(UserWarning, match="5 different layers.* about 2 could"):
        layers_of(staircase)
    dynamic = QuantumCircuit(5, 1)
    for pair in pairwise([0, 1, 2]):
        dynamic.measure(1, 0)
        dynamic.cz(*pair)
    with pytest.warns(UserWarning, match=r"qubit\(s\) \[1\] before its end.*MCMCycleBenchmark"):
        layers_of(dynamic)


@pytest.mark.parametrize(
    ("width", "gate", "qubits", "message"),
    [
        (3, "cz", (0, 2), r"'cz' on qubits \[0, 2\] is on no coupler"),
        (3, "ccx", (0, 1, 2), "'ccx' on qubits .* Transpile"),
        (3, "h", (0,), "no two-qubit gate"),
        (9, "cz", (0, 1), "has 9 qubits"),
    ],
)
def test_circuits_without_layers_to_learn_are_refused(width, gate, qubits, message):
    circuit = QuantumCircuit(width)
    getattr(circuit, gate)(*qubits)
    with pytest.raises(ValueError, match=message):
        layers_of(circuit)
