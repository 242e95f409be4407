"""Pairs whose instructions differ in length stay in step."""

import math

import pytest
from qiskit.circuit.library import CZGate
from qiskit.converters import circuit_to_dag
from qiskit.providers import QubitProperties
from qiskit.transpiler import InstructionProperties
from qiskit.transpiler.passes import ALAPScheduleAnalysis, ASAPScheduleAnalysis

from qiskit_experiments_mcmcb import MCMSimulator, device_survey
from test.helpers import CHANNEL, PULSE_ERROR, SMALL, assert_recovered, noise, rows
from test.truth import dense_fidelities

PAIRS = [(0, 1), (3, 4)]
T1, T2 = 100e-6, 50e-6


@pytest.fixture
def backend():
    device = noise(gate_errors={("cz", pair): CHANNEL for pair in PAIRS})
    simulator = MCMSimulator(device, coupling_map=[(0, 1), (1, 2), (2, 3), (3, 4)], seed=1)
    target = simulator.target
    target.qubit_properties = [QubitProperties(t1=T1, t2=T2)] * 5
    target.update_instruction_properties("cz", (3, 4), InstructionProperties(208e-9, 0.01))
    for q in (0, 1):
        target.update_instruction_properties("sx", (q,), InstructionProperties(36e-9, 1e-4))
        target.update_instruction_properties("measure", (q,), InstructionProperties(2e-6, 0.01))
    return simulator


@pytest.mark.parametrize("scheduler", [ALAPScheduleAnalysis, ASAPScheduleAnalysis])
@pytest.mark.parametrize("size", [{"depths": [2, 4, 8], "num_samples": 2}, {"precision": 0.01}])
def test_every_round_of_mcms_starts_at_one_time(backend, scheduler, size):
    survey = device_survey(
        backend, PAIRS, paulis=["XI", "XZ"], protocol="monitored", seed=1, **size
    )
    rounds = 0
    for circuit, _, _ in survey._transpiled_circuits().pubs(slice(None)):
        (analysis := scheduler(target=backend.target)).run(circuit_to_dag(circuit))
        starts = analysis.property_set["node_start_time"].items()
        first, second = (
            sorted(
                t
                for node, t in starts
                if node.name == "measure" and circuit.qubits[q] in node.qargs
            )
            for q in (0, 3)
        )
        assert first[:-1] == second[:-1]
        rounds += len(first) - 1
    assert rounds > 20


def test_the_plan_and_the_results_say_what_the_waiting_adds(backend):
    survey = device_survey(backend, PAIRS, paulis=["XI", "XZ"], seed=1, **SMALL)
    survey.analysis.set_options(plot=False)
    added = 2 * (1 - (1 + math.exp(-140e-9 / T1) + 2 * math.exp(-140e-9 / T2)) / 4)
    assert any("140 ns" in note and f"{added:.2g} at most" in note for note in survey.plan().notes)
    table = rows(survey.run(shots=300))
    assert_recovered(
        table, dense_fidelities(CZGate(), {("cz", (0, 1)): CHANNEL}, PULSE_ERROR), 0.003
    )
    assert table.note[:2].str.contains("waits 140 ns .* taken out by the idle rates").all()
    assert table.note[2:].str.contains("waits 8 ns").all()
