"""A survey of whole layers, against injected cross-talk."""

from io import BytesIO
from itertools import product

import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection
from qiskit import QuantumCircuit, qpy
from qiskit.quantum_info import PauliLindbladMap, QubitSparsePauli, SparsePauliOp, Statevector

from qiskit_experiments_mcmcb import (
    ConsistentNoiseModel,
    DeviceNoise,
    MCMSimulator,
    analyze,
    compare,
    device_survey,
    survey_table,
    to_device_noise,
    to_layer_noise_model,
    to_pauli_lindblad_map,
    to_target,
)
from qiskit_experiments_mcmcb.cli.output import print_results
from test.helpers import assert_close, rows
from test.stored_runs import stored
from test.trajectories import Trajectories, _Shots

COUPLERS = [(1, 0), (1, 2), (2, 3)]
#: Each layer's generators, with a letter for each of the qubits in their order.
TERMS = {
    ((1, 0), (2, 3)): [
        ("X", [0], 0.006),
        ("ZY", [0, 1], 0.002),
        ("Z", [3], 0.003),
        ("YX", [1, 2], 0.005),
        ("ZZ", [1, 2], 0.003),
    ],
    ((1, 2),): [
        ("Y", [2], 0.004),
        ("X", [3], 0.005),
        ("XX", [0, 1], 0.001),
        ("XZ", [2, 3], 0.006),
    ],
}
SPAM = {"preparation_error": 0.015, "final_misread_0": 0.01, "final_misread_1": 0.03}
SIZE = {"depths": [2, 8, 24], "num_samples": 8, "seed": 1}


def device(terms=TERMS):
    noise = DeviceNoise(
        layer_errors=[
            (pairs, PauliLindbladMap.from_sparse_list(x, 4)) for pairs, x in terms.items()
        ],
        relaxation_after={0: 0.004, 1: 0.012, 2: 0.008, 3: 0.006},
        misread_1=0.01,
        **SPAM,
    )
    return MCMSimulator(noise, two_qubit_gate="cz", coupling_map=COUPLERS, seed=1)


def fidelity(terms, letters, qubits):
    pauli = QubitSparsePauli.from_sparse_label((letters, qubits), 4)
    return PauliLindbladMap.from_sparse_list(terms, 4).pauli_fidelity(pauli)


def infidelity(terms, pair):
    """Return the average infidelity of some generators, as seen on a pair."""
    return 0.8 * (1 - np.mean([fidelity(terms, a + b, pair) for a, b in product("IXYZ", repeat=2)]))


def assert_split_recovered(table, largest_error):
    assert table.qubits.tolist() == [(1, 0), (2, 3), (1, 2)]
    assert table.layer.tolist() == ["layer_0", "layer_0", "layer_1"]
    assert set(table.gate) == {"cz"}
    assert table.crosstalk_coupler.tolist() == [(1, 2), (1, 2), (2, 3)]
    for row in table.itertuples():
        (terms,) = (terms for pairs, terms in TERMS.items() if row.qubits in pairs)
        total = infidelity(terms, row.qubits)
        own = infidelity([term for term in terms if set(term[1]) <= set(row.qubits)], row.qubits)
        truths = {"gate_error": total, "own_error": own, "crosstalk": total - own}
        for column, truth in {**truths, "process_infidelity": total / 0.8}.items():
            value, error = getattr(row, column), getattr(row, f"{column}_error")
            assert abs(value - truth) < 4 * error < 4 * largest_error, (row.qubits, column)


@pytest.fixture(scope="module")
def data():
    survey = device_survey(device(), COUPLERS, model="sparse", **SIZE)
    return survey.run(shots=3000).block_for_results()


def test_the_table_tells_a_gates_own_error_from_its_cross_talk(data):
    table = survey_table(data)
    assert_split_recovered(table, 0.0003)
    assert set(table.quality) == {"good"}
    first, terms = table.iloc[0], TERMS[(1, 0), (2, 3)]
    one, other = (fidelity(terms, label[::-1], [1, 0]) for label in first.pair.split(" - "))
    assert abs(first.pair_asymmetry - (one - other)) < 4 * first.pair_asymmetry_error < 0.004


def test_the_map_has_the_layers_and_the_cross_talk(data):
    panels = {axes.get_title(): axes for axes in data.figure(0).figure.axes}
    assert [text.get_text() for text in panels["Layers"].get_legend().texts] == [
        "layer_0",
        "layer_1",
    ]
    _, coloured = (
        c for c in panels["Cross-talk of each gate"].collections if isinstance(c, LineCollection)
    )
    assert coloured.get_array().tolist() == sorted(survey_table(data).crosstalk)


class _ShotsWithLayers(_Shots):
    """Applies a layer's generators at the barrier that follows its gates."""

    pairs = ()

    def do(self, node, on):
        super().do(node, on)
        if node.name == "cz":
            self.pairs += (tuple(on),)
        elif node.name == "barrier" and self.pairs:
            for letters, qubits, rate in TERMS[self.pairs]:
                self.channel({letters[::-1]: (1 - np.exp(-2 * rate)) / 2}, qubits)
            self.pairs = ()


class WithLayers(Trajectories):
    def sample(self, circuit, angles, shots):
        return _ShotsWithLayers(self, circuit, angles, shots).bits.reshape(len(angles), shots, -1)


def kicked_ising(steps, angle):
    circuit = QuantumCircuit(4)
    for _ in range(steps):
        circuit.rx(angle, range(4))
        circuit.cz([0, 2, 1], [1, 3, 2])
    return circuit


@pytest.mark.parametrize(("steps", "angle", "label"), [(4, 0.15, "IZZI"), (5, np.pi, "ZIZZ")])
def test_a_circuit_of_both_layers_is_mitigated(data, steps, angle, label):
    circuit = kicked_ising(steps, angle)
    ideal = Statevector(circuit).expectation_value(SparsePauliOp(label)).real
    sampler = WithLayers(device(), {("cz", pair): {} for pair in COUPLERS}, **SPAM)
    model = ConsistentNoiseModel(data)
    value = model.mitigate(circuit, label, sampler, num_samples=4000, shots=4, seed=1)
    assert_close(value, ideal, 0.025)
    assert abs(ideal) > 0.5 and model.sampling_overhead(circuit, label) > 1.8


def test_the_exports_have_each_layer(data):
    with pytest.warns(UserWarning, match="waiting qubits"):
        exported = MCMSimulator(to_device_noise(data), two_qubit_gate="cz")
    for number, (pairs, terms) in enumerate(TERMS.items()):
        layer, boxed = QuantumCircuit(4), QuantumCircuit(4)
        layer.cz(*np.transpose(pairs).tolist())
        boxed.box(layer, range(4), [])
        ((_, of_box),) = to_layer_noise_model(data, boxed.data)
        by_name = to_pauli_lindblad_map(data, gate=f"layer_{number}")
        simulated = exported.true_fidelities(layer, range(4), ["IIZZ", "IZZI", "ZZII", "XXXX"])
        for label, found in simulated.items():
            others = [x.pauli_fidelity(QubitSparsePauli(label)) for x in (of_box, by_name)]
            truth = fidelity(terms, label[::-1], range(4))
            assert [found, *others] == pytest.approx([truth] * 3, abs=0.003)
    with pytest.raises(ValueError, match=r"one of \['layer_0', 'layer_1'\] with gate="):
        to_pauli_lindblad_map(data)
    with pytest.warns(UserWarning, match="does not measure the bare gate"):
        error = to_target(data, device())["cz"][1, 2].error
    assert error == pytest.approx(infidelity(TERMS[(1, 2),], (1, 2)), abs=0.0005)


@pytest.mark.thorough
def test_a_saved_survey_has_its_layers_and_is_analysed_again(data, service):
    loaded, table = stored(data, service), survey_table(data)
    assert loaded.experiment.layers == [list(pairs) for pairs in TERMS]
    for source in (loaded, analyze(loaded, plot=False)):
        pd.testing.assert_frame_equal(survey_table(source), table)


def test_a_survey_is_printed_by_its_gates_and_one_layer_by_its_rates(data, capsys):
    print_results(data)
    assert "cross-talk" in (printed := capsys.readouterr().out) and "layer_1" in printed
    layer = data.experiment.component_experiment(0)
    print_results(layer.run(device(), shots=200).block_for_results())
    assert "pauli_fidelity" in capsys.readouterr().out


@pytest.mark.thorough
def test_a_layer_without_data_gets_bad_rows(data):
    survey = data.experiment
    partial = survey._initialize_experiment_data()
    partial.add_data([d for d in data.data() if d["metadata"]["composite_index"] == [1]])
    table = survey_table(survey.analysis.run(partial, plot=False)).set_index("qubits")
    assert table.quality.to_dict() == {(1, 2): "good", (1, 0): "bad", (2, 3): "bad"}
    assert "no data" in table.reason.iloc[1]


@pytest.mark.thorough
def test_compare_sets_only_equal_layers_side_by_side(data):
    """Its first layer is the other survey's second with more cross-talk, and its second is new."""
    circuit = QuantumCircuit(4)
    circuit.cz([1, 1], [2, 0])
    circuit.id(3)
    terms = {
        ((1, 2),): [*TERMS[(1, 2),], ("ZZ", [0, 1], 0.004)],
        ((1, 0),): TERMS[(1, 0), (2, 3)],
    }
    survey = device_survey(device(terms), circuit=circuit, model="sparse", **SIZE)
    survey.analysis.set_options(plot=False)
    table = compare(data, survey.run(shots=1000))
    assert set(table.gate.dropna()) == {"cz"}
    changed = table[table.significant].set_index("name")
    assert changed.qubits.to_dict() == {"gate_error": (1, 2), "crosstalk": (1, 2)}
    assert changed.change.tolist() == pytest.approx([0.8 * 0.004] * 2, abs=0.0006)
    assert "pauli_lindblad_rate" in set(compare(data, data).name)


@pytest.mark.thorough
def test_auto_plans_for_a_precision_and_says_where_cross_talk_spoils_it():
    """The calibration that the plan rests on has only each gate's own error.

    The X on qubit 0 breaks the gate's symmetry by too little for this precision to refuse it. That
    may make an MCM's excitation negative, and so bad, but must not reach the split of the errors.
    """
    survey = device_survey(device(), COUPLERS, model="sparse", protocol="auto", precision=0.002)
    survey.set_experiment_options(seed=1, coherent_errors=False)
    survey.analysis.set_options(plot=False)
    expected = survey.plan().expected_errors
    assert expected.groupby("layer").size().tolist() == [39, 39] and expected.max() < 0.002
    data = survey.run()
    assert_split_recovered(survey_table(data), 0.0006)
    results = data.analysis_results(dataframe=True)
    assert set(results.name[results.quality == "bad"]) <= {"post_measurement_excitation"}
    fidelities = rows(data)
    missed = np.array([value.s > 0.002 for value in fidelities.value])
    assert 0 < missed.mean() < 0.25
    assert fidelities.note.str.contains("missed its goal", na=False).tolist() == missed.tolist()


def test_a_time_is_shared_among_the_layers():
    survey = device_survey(device(), model="sparse", protocol="standard", qpu_seconds=200)
    plan = survey.plan()
    assert plan.settings.pairs.tolist() == survey.layers and 190 < plan.qpu_seconds <= 200
    worst = plan.expected_errors.groupby(["layer", "qubits"]).max()
    assert worst["layer_0", (2, 3)] == pytest.approx(worst["layer_1", (1, 2)], rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"distance": 2}, "distance=2 does not go with model='sparse'"),
        ({"paulis": ["IIZZ"]}, r"paulis=\['IIZZ'\] does not go with"),
        ({"protocol": "direct"}, "model='sparse' takes protocol"),
        ({"model": "local"}, "model must be one of"),
        ({"model": "full", "circuit": kicked_ising(1, 0)}, "but model is 'full'"),
        ({"couplers": COUPLERS, "circuit": kicked_ising(1, 0)}, "not both"),
        ({"couplers": kicked_ising(1, 0)}, "pass a circuit as circuit="),
    ],
)
def test_arguments_without_a_meaning_are_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        device_survey(device(), **{"model": "sparse", **arguments})


def test_a_device_that_is_only_described_gets_the_same_layers():
    for described in (device().target, None):
        survey = device_survey(described, COUPLERS, model="sparse", **SIZE)
        assert survey.layers == [list(pairs) for pairs in TERMS]


@pytest.mark.thorough
def test_the_layers_are_learned_from_files_of_shots(tmp_path):
    survey = device_survey(device(), COUPLERS, model="sparse", **SIZE | {"num_samples": 4})
    survey.save_circuits(tmp_path, format="qpy")
    paths = sorted(tmp_path.glob("*.qpy"))
    circuits = [qpy.load(BytesIO(path.read_bytes()))[0] for path in paths]
    result = device().run(circuits, shots=1000, memory=True).result()
    for number, path in enumerate(paths):
        digits = np.array(result.get_memory(number), dtype=bytes)[:, None].view("S1")
        np.save(path.with_suffix(".npy"), digits[:, ::-1] == b"1")
    assert_split_recovered(survey_table(analyze(tmp_path, plot=False)), 0.001)
