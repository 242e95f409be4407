"""Telling the experiments in a table of results apart."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate
from qiskit_experiments.framework import BatchExperiment, ExperimentData
from qiskit_experiments.library import T1, StateTomography

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    ConsistentNoiseModel,
    MCMCycleBenchmark,
    MCMSimulator,
    analyze,
    survey_table,
    to_pauli_lindblad_map,
    to_quantum_error,
)
from test.helpers import CHANNEL, SMALL, TINY, noise
from test.stored_runs import run, stored


@pytest.mark.thorough
@pytest.mark.parametrize("flatten", [True, False])
def test_other_experiments_results_are_kept_and_do_not_disturb_ours(flatten):
    simulator = MCMSimulator(noise(), seed=1)
    gate = CliffordMCMCycleBenchmark([0, 1], CXGate(), seed=1, **SMALL)
    others = [
        T1([4], np.linspace(0, 4e-7, 4)),
        StateTomography(QuantumCircuit(2), physical_qubits=[2, 3]),
    ]
    data = BatchExperiment([*others, gate], flatten_results=flatten).run(simulator, shots=200)
    new = analyze(data, plot=False)
    assert {"T1", "state", "pauli_fidelity"} <= set(new.analysis_results(dataframe=True).name)
    assert [name.split("_")[0] for name in new.figure_names] == ["T1"]
    for source in (data, new):
        assert survey_table(source).qubits.tolist() == [(0, 1)]
        assert to_pauli_lindblad_map(source).num_qubits == 2


@pytest.mark.thorough
def test_two_gates_on_one_pair_are_told_apart(service):
    errors = {("cx", (0, 1)): CHANNEL, ("cz", (0, 1)): {"IX": 0.04}}
    parts = [CliffordMCMCycleBenchmark([0, 1], g, seed=1, **SMALL) for g in (CXGate(), CZGate())]
    experiment = BatchExperiment(parts)
    experiment.analysis.set_options(plot=False, broadcast=True)
    data = experiment.run(MCMSimulator(noise(gate_errors=errors), seed=1), shots=300)
    for source in (data, stored(data.block_for_results(), service), analyze(data)):
        table = survey_table(source).set_index("gate")
        assert table.process_infidelity.to_dict() == pytest.approx(
            {"cx": 0.0146, "cz": 0.0408}, abs=1e-3
        )
        assert set(source.analysis_results(dataframe=True).benchmark) == set(table.benchmark)
        with pytest.raises(ValueError, match=r"matches 2 .*cx on 0,1 #.*gate="):
            to_quantum_error(source, [0, 1])
        for gate in ("cz", table.benchmark["cz"]):
            assert to_quantum_error(source, gate=gate).probabilities[0] == pytest.approx(
                0.959, abs=1e-3
            )
    circuit = QuantumCircuit(2)
    circuit.cz(0, 1)
    assert 0.8 < ConsistentNoiseModel(data, gate="cz").predict(circuit, "IZ").n < 0.9


def test_rows_that_were_saved_without_their_benchmark():
    parts = [CliffordMCMCycleBenchmark([0, 1], g, seed=1, **TINY) for g in (CXGate(), CZGate())]
    data = run(experiment=BatchExperiment([parts[0], MCMCycleBenchmark([1], **TINY), parts[1]]))
    old = ExperimentData()
    for row in data.analysis_results(columns="all", dataframe=True).to_dict("records"):
        old.add_analysis_results(**{key: x for key, x in row.items() if key != "benchmark"})
    ours, theirs = (survey_table(source).drop(columns="benchmark") for source in (data, old))
    assert ours.gate.tolist() == ["cx", "cz"] and ours.equals(theirs)
