"""The local and sparse models, and what follows from a sparse layer's run."""

from itertools import pairwise

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, PauliLindbladMap, QubitSparsePauli
from qiskit_ibm_runtime.fake_provider import FakeMiami, FakePittsburgh

from benchmarks.layers import layer_on
from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    ConsistentNoiseModel,
    MCMSimulator,
    analyze,
    to_pauli_lindblad_map,
)
from test.helpers import (
    CHANNEL,
    LINE,
    OTHER_CHANNEL,
    PULSE_ERROR,
    SMALL,
    TINY,
    assert_close,
    assert_recovered,
    collect,
    ladder,
    noise,
    qubits_of,
    rows,
)
from test.truth import dense_fidelities, eigenvalue, labels


@pytest.mark.thorough
def test_the_ladder_in_the_x_basis():
    chosen = [label for label in labels(3)[1:] if set(label) <= set("IX")]
    experiment = CliffordMCMCycleBenchmark(
        range(3), ladder(), model="local", paulis=chosen, seed=1, **SMALL
    )
    assert max(map(len, experiment.plan().settings.measured_qubits)) == 1
    experiment.set_experiment_options(num_samples=60)
    data = analyze(collect(experiment, MCMSimulator(noise(gate_errors=LINE), seed=1), 1500))
    truth, table = dense_fidelities(ladder(), LINE, PULSE_ERROR), rows(data)
    whole, parts = table[table.gate_index.isna()], table[table.gate_index.notna()]
    assert list(whole.index) == chosen and set(whole.gate) == {"ladder"}
    assert_recovered(whole, truth, 0.001)
    products = rows(data, "pauli_fidelity_product")
    assert set(products.index) == {"IXI*XXI", "IIX*IXX*XIX*XXX"}
    assert_recovered(
        products, {p: np.prod([truth[k] for k in p.split("*")]) for p in products.index}, 0.002
    )
    for row, true in zip(rows(data, "readout_error").itertuples(), (0.011, 0.006), strict=True):
        assert_close(row.value, true, 0.0003)
    # Noise on the shared qubit can sit after the first gate or before the second.
    known = parts[parts.quality == "good"]
    assert [(r.Index, r.gate, r.gate_index, qubits_of(r)) for r in known.itertuples()] == [
        ("IX", "cx", 0, (0, 1)),
        ("XI", "cx", 1, (1, 2)),
    ]
    assert_recovered(known, {"IX": truth["IIX"], "XI": truth["XII"]}, 0.001)
    assert set(parts.reason.dropna()) == {"not determined by the data"}


def test_the_local_model_learns_disjoint_gates_whole():
    gate = QuantumCircuit(4)
    gate.cx([0, 3], [1, 2])
    errors = {("cx", (0, 1)): CHANNEL, ("cx", (3, 2)): OTHER_CHANNEL}
    experiment = CliffordMCMCycleBenchmark(range(4), gate, model="local", seed=1, **SMALL)
    device = MCMSimulator(noise(gate_errors=errors, one_qubit_error=0), seed=1)
    table = rows(analyze(collect(experiment, device, 1000), plot=False))
    for index, channel in enumerate(errors.values()):
        part = table[table.gate_index == index]
        assert len(part) == 15
        assert_recovered(part, {label: eigenvalue(channel, label) for label in part.index}, 0.002)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("fake", "width"), [(FakePittsburgh, 16), (FakePittsburgh, 156), (FakeMiami, 120)]
)
def test_a_layers_settings_do_not_grow_with_its_width(fake, width):
    backend = fake()
    layer, _, _ = layer_on(backend, width)
    experiment = CliffordMCMCycleBenchmark(range(width), layer, model="sparse", backend=backend)
    assert len(experiment.plan().settings) == 17


QUBITS = [6, 5, 4, 3, 2, 1, 0]
TERMS = [
    ("X", [0], 0.004),
    ("Z", [2], 0.003),
    ("Y", [5], 0.002),
    ("XZ", [0, 1], 0.002),
    ("ZX", [1, 2], 0.003),
    ("YX", [2, 3], 0.002),
    ("XI", [3, 4], 0.003),
    ("ZZ", [4, 5], 0.004),
    ("XY", [5, 6], 0.002),
]


@pytest.fixture(scope="module")
def layer_run():
    """CZs on (0, 1), (3, 4) and (5, 6) of a line, with qubit 2 idle, listed back to front."""
    layer = QuantumCircuit(7)
    layer.cz([0, 2, 5], [1, 3, 6])
    device = noise(
        gate_errors={},
        one_qubit_error=0,
        layer_errors=[([(0, 1), (3, 4), (5, 6)], PauliLindbladMap.from_sparse_list(TERMS, 7))],
        mcm_errors={q: {(2,): {"X": 0.003}, (q, (q + 1) % 7): {"XX": 0.002}} for q in (1, 3, 4)},
    )
    simulator = MCMSimulator(
        device, two_qubit_gate="cz", coupling_map=list(pairwise(range(7))), seed=1
    )
    experiment = CliffordMCMCycleBenchmark(QUBITS, layer, model="sparse", seed=1, **SMALL)
    experiment.set_experiment_options(num_samples=24)
    return collect(experiment, simulator, 2000)


def on_device(row):
    letters = dict(zip(qubits_of(row), row.Index[::-1], strict=True))
    return "".join(letters.get(q, "I") for q in reversed(range(7)))


def layer_fidelity(label):
    generators = (
        PauliLindbladMap.from_sparse_list(TERMS, 7)
        .get_qubit_sparse_pauli_list_copy()
        .to_pauli_list()
    )
    return np.exp(
        -2 * np.array([rate for *_, rate in TERMS]) @ generators.anticommutes(Pauli(label))
    )


def test_the_sparse_model_recovers_a_layer_with_cross_talk(layer_run):
    data = analyze(layer_run)
    table = rows(data)
    assert len(table) == 3 * 7 + 9 * 6 and set(table.quality) == {"good"}
    for row in table.itertuples():
        assert_close(row.value, layer_fidelity(on_device(row)), 0.0007)
    injected = PauliLindbladMap.from_sparse_list(TERMS, 7)
    truth = dict(
        zip(
            injected.get_qubit_sparse_pauli_list_copy().to_pauli_list().to_labels(),
            injected.rates,
            strict=True,
        )
    )
    for row in rows(data, "pauli_lindblad_rate").itertuples():
        assert row.value.n >= 0
        assert_close(row.value, truth.get(on_device(row), 0), 0.0003)
    process = np.prod((1 + np.exp(-2 * injected.rates)) / 2)
    assert_close(rows(data, "process_fidelity").value.item(), process, 0.0005)


@pytest.mark.thorough
def test_the_sparse_model_takes_the_assumption(layer_run):
    def worst(assumption):
        table = rows(analyze(layer_run, assumption=assumption, plot=False))
        return max(abs(r.value.n - layer_fidelity(on_device(r))) for r in table.itertuples())

    assert (
        worst("clean_ground_state") < 0.002 < 0.003 < min(worst("clean_projection"), worst("none"))
    )
    with pytest.warns(UserWarning, match="convention|ascending"):
        split = to_pauli_lindblad_map(analyze(layer_run, assumption="none", plot=False))
    pair = [split.pauli_fidelity(QubitSparsePauli(p + "IIIII")) for p in ("IX", "ZX")]
    assert pair[0] == pytest.approx(pair[1], abs=0.001)


@pytest.mark.parametrize("name", ["cx", "ecr", "iswap", "swap"])
@pytest.mark.parametrize("square", [False, True])
def test_the_sparse_model_for_other_gates(name, square):
    layer = QuantumCircuit(4)
    getattr(layer, name)(0, 1)
    getattr(layer, name)(3, 2)
    simulator = MCMSimulator(
        two_qubit_gate="cz", coupling_map=[(0, 1), (1, 2), (2, 3), (3, 0)][: 3 + square]
    )
    experiment = CliffordMCMCycleBenchmark(range(4), layer, model="sparse", seed=1, **TINY)
    table = rows(analyze(collect(experiment, simulator, 20), plot=False), "pauli_lindblad_rate")
    # Two gates that swap their qubits also swap the two couplers between them.
    mixed = square and "swap" in name
    assert len(table) == 39 + 9 * square
    assert set(table.reason.dropna()) == ({"not determined by the data"} if mixed else set())


def test_a_layers_map_is_on_the_experiments_qubits(layer_run):
    with pytest.warns(UserWarning, match=r"\[6, 5, 4, 3, 2, 1, 0\] in that order"):
        learned = to_pauli_lindblad_map(analyze(layer_run, plot=False))
    assert learned.num_qubits == 7 and learned.rates.min() >= 0
    rng = np.random.default_rng(1)
    for label in ("".join(rng.choice(list("IXYZ"), 7)) for _ in range(20)):
        predicted = learned.pauli_fidelity(QubitSparsePauli(label))
        assert predicted == pytest.approx(layer_fidelity(label[::-1]), abs=0.002)


def test_the_consistent_model_of_a_layer(layer_run):
    layer = QuantumCircuit(7)
    layer.cz([0, 2, 5], [1, 3, 6])
    circuit = QuantumCircuit(7)
    circuit.h(6)
    circuit.compose(layer, inplace=True)
    model = ConsistentNoiseModel(layer_run)
    # X on device qubit 0 spreads Z onto qubit 1; each is read with contrast 0.96.
    truth = (1 - 2 * 0.02) * layer_fidelity("IIIIIZX") * 0.96**2
    assert_close(model.predict(circuit, "XZIIIII"), truth, 0.006)
    assert model.null_space.shape[1] == 7
