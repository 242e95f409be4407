"""Circuits as users bring them: with closing measurements, transpiled, or read from a file."""

import io
import warnings
from itertools import permutations

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3, qpy, transpile
from qiskit.circuit.library import CZGate, ECRGate
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeKingston, FakeSherbrooke

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, ConsistentNoiseModel, MCMSimulator
from test.helpers import TINY, assert_close, collect
from test.ibm_service import Service
from test.rotations import learned, line, truth

SIZE = {"num_samples": 600, "shots": 20, "seed": 1}
IDLE_TIME = ".*while others are busy"
DROPPED_PHASES = "transpiler drops phase gates"


def through_qpy(circuit):
    qpy.dump(circuit, file := io.BytesIO())
    return qpy.load(io.BytesIO(file.getvalue()))[0]


FILES = {
    "qasm2": lambda circuit: qasm2.loads(
        qasm2.dumps(circuit), custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS
    ),
    "qasm3": lambda circuit: qasm3.loads(qasm3.dumps(circuit)),
    "qpy": through_qpy,
}


@pytest.fixture(scope="module")
def three():
    """A model with no MCM of all three qubits, on a device that has two more."""
    backend = line(5, seed=1)
    return backend, learned(backend, seed=1, all_bases=False, couplers=[(0, 1), (1, 2)])


def rotated_ghz(phase=0.3):
    """Return a circuit with ⟨XXX⟩ = sin(1) cos(phase), and three clbits to spare."""
    circuit = QuantumCircuit(3, 3)
    circuit.ry(1.0, 0)
    circuit.h([1, 2])
    for target in (1, 2):
        circuit.cz(target - 1, target)
        circuit.h(target)
    circuit.rz(phase, 2)
    return circuit


@pytest.mark.parametrize("order", permutations(range(3)))
def test_closing_measurements_after_a_rotation_are_the_last_readout(three, order):
    (backend, model), circuit = three, rotated_ghz()
    for qubit in order:
        circuit.rz(0.1, qubit)
        circuit.measure(qubit, qubit)
    with pytest.warns(UserWarning, match=DROPPED_PHASES):
        value = model.mitigate(circuit, "XXX", truth(backend, 1), **SIZE)
    assert_close(value, np.sin(1) * np.cos(0.6), 0.02)


def test_a_closing_measurement_among_the_gates_of_others(three):
    (backend, model), circuit = three, QuantumCircuit(3, 3)
    circuit.ry(1.0, 0)
    circuit.cz(0, 1)
    circuit.measure(0, 0)
    circuit.ry(0.5, 1)
    circuit.cz(1, 2)
    circuit.measure([2, 1], [2, 1])
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.filterwarnings("ignore", IDLE_TIME)
        value = model.mitigate(circuit, "IZZ", truth(backend, 1), **SIZE)
    assert_close(value, np.cos(1) * np.cos(0.5), 0.02)


def test_a_closing_mcm_that_erases_the_observable_is_named(three):
    (backend, model), circuit = three, QuantumCircuit(5, 1)
    circuit.h(0)
    circuit.cz(0, 1)
    circuit.measure(0, 0)
    with pytest.warns(UserWarning, match=r"qubit\(s\) \[0\] is taken for an MCM") as caught:
        assert_close(model.mitigate(circuit, "IIIIX", truth(backend, 1), **SIZE), 0, 0.02)
    assert caught[0].filename == __file__


def test_phases_that_the_optimiser_drops_get_a_warning_whose_remedies_work(three):
    (backend, model), circuit = three, rotated_ghz(np.pi)

    def value(measured):
        placed = transpile(measured, backend, initial_layout=range(3), optimization_level=2)
        return model.mitigate(placed, "XXX", truth(backend, 1), **SIZE)

    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.filterwarnings("ignore", IDLE_TIME)
        assert_close(value(circuit.measure_all(inplace=False)), -np.sin(1), 0.02)
        circuit.measure(range(3), range(3))
        assert_close(value(circuit.remove_final_measurements(inplace=False)), -np.sin(1), 0.02)
    with pytest.warns(UserWarning, match=DROPPED_PHASES):
        assert abs(value(circuit).n + np.sin(1)) > 0.5


@pytest.mark.parametrize("level", range(4))
@pytest.mark.parametrize("file", FILES)
def test_a_transpiled_circuit_from_a_file(three, file, level):
    (backend, model), circuit = three, rotated_ghz()
    manager = generate_preset_pass_manager(level, backend, initial_layout=[2, 1, 0])
    placed = manager.run(circuit.measure_all(inplace=False))
    observable = SparsePauliOp(["XXX", "IIZ"], [1, 0.5])
    ideal = Statevector(circuit).expectation_value(observable).real
    pub = FILES[file](placed), observable.apply_layout(placed.layout)
    if file == "qasm3":  # whose reader drops the idle qubits at the end
        pub = pub[0], observable.apply_layout([2, 1, 0], pub[0].num_qubits)
    (result,) = model.estimator(truth(backend, 1), seed=1).run([pub], precision=0.025).result()
    assert abs(result.data.evs - ideal) < 4 * result.data.stds < 0.12


@pytest.mark.filterwarnings("ignore:.*through a delay")
@pytest.mark.parametrize("file", FILES)
@pytest.mark.parametrize("scheduling", [None, "alap", "asap"])
def test_a_scheduled_circuit_of_ecr_gates_from_a_file(ecr, file, scheduling):
    (backend, model), circuit = ecr, QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.measure_all()
    placed = transpile(
        circuit, backend, initial_layout=[1, 0], scheduling_method=scheduling, optimization_level=1
    )
    loaded = FILES[file](placed)
    value = model.mitigate(loaded, "YY".rjust(loaded.num_qubits, "I"), backend, seed=1)
    assert_close(value, -1, 0.01)


@pytest.fixture(scope="module")
def ecr():
    backend = MCMSimulator.from_backend(FakeSherbrooke(), seed=1)
    experiment = CliffordMCMCycleBenchmark([1, 0], ECRGate(), depths=[2, 4, 8], seed=1)
    return backend, ConsistentNoiseModel(collect(experiment, backend, 200), estimator="decay")


@pytest.mark.parametrize("add", [lambda c: c.cz(3, 4), lambda c: c.cz(2, 3), lambda c: c.x(4)])
def test_a_layout_outside_the_survey_is_named_as_the_cause(three, add):
    (backend, model), circuit = three, QuantumCircuit(5)
    add(circuit)
    with pytest.raises(ValueError, match=r"layout .* \[0, 1\], \[1, 2\].* initial_layout"):
        model.mitigate(circuit, "ZIIII", backend)


@pytest.fixture(scope="module")
def of_a_cz():
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), seed=1, **TINY)
    return ConsistentNoiseModel(collect(experiment, MCMSimulator(seed=1), 100))


def with_delay(length, unit):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cz(0, 1)
    circuit.delay(circuit.add_stretch("gap") if length is None else length, 0, unit=unit)
    circuit.cz(0, 1)
    return circuit


@pytest.mark.filterwarnings("ignore:The model is of|.*through a delay")
class TestOnTheWayToIbm:
    """The service records each upload and cancels its job."""

    @pytest.mark.parametrize("delay", [(2, "us"), (2e-6, "s"), (2000, "ns"), (500, "dt")])
    def test_a_delay_keeps_its_length(self, of_a_cz, delay):
        service = Service(FakeKingston())
        with pytest.raises(RuntimeError, match="too few circuits"):
            of_a_cz.mitigate(with_delay(*delay), "IX", service.backend)
        (sent,) = service.program(0).circuits.to_python()
        delays = [entry.operation for entry in sent.data if entry.name == "delay"]
        assert [(delay.duration, delay.unit) for delay in delays] == [(500, "dt")]

    def test_a_stretch_is_refused(self, of_a_cz):
        service = Service(FakeKingston())
        with pytest.raises(ValueError, match="delay on qubit 0 is a stretch"):
            of_a_cz.mitigate(with_delay(None, None), "IX", service.backend)
        assert not service.uploads

    def test_every_job_keeps_to_the_limit_on_time(self, of_a_cz):
        service = Service(FakeKingston())
        sampler = SamplerV2(service.backend, options={"max_execution_time": 20})
        with pytest.raises(RuntimeError, match="too few circuits"):
            of_a_cz.mitigate(with_delay(0, "dt"), "IX", sampler, num_samples=400, shots=500)
        twirls = [sum(service.twirls(k)) for k in range(len(service.uploads))]
        assert sum(twirls) == 400 and max(twirls) * 500 * 250e-6 < 20
