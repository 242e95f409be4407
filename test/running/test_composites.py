"""Runs within Qiskit Experiments' composites."""

import warnings

import pytest
from qiskit.circuit.library import CXGate
from qiskit.exceptions import QiskitError
from qiskit.primitives import BackendSamplerV2
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment

from qiskit_experiments_mcmcb import MCMCycleBenchmark, MCMSimulator
from qiskit_experiments_mcmcb.experiments import base
from qiskit_experiments_mcmcb.simulation import sampling
from qiskit_experiments_mcmcb.simulation.rotations import SimulatedCircuit
from test.helpers import (
    CHANNEL,
    OTHER_CHANNEL,
    PULSE_ERROR,
    SMALL,
    TINY,
    assert_close,
    assert_recovered,
    noise,
    qubits_of,
    rows,
    z_pair,
)
from test.truth import dense_fidelities
from test.vendor import Vendor


@pytest.mark.parametrize("flatten", [True, False])
@pytest.mark.parametrize("composite", [ParallelExperiment, BatchExperiment])
def test_composite_experiments(composite, flatten):
    errors = {("cx", (0, 1)): CHANNEL, ("cx", (3, 2)): OTHER_CHANNEL}
    parts = [z_pair(), z_pair([3, 2], depths=[2, 10, 20]), MCMCycleBenchmark([4], seed=1, **SMALL)]
    experiment = composite(parts, flatten_results=flatten)
    data = experiment.run(
        MCMSimulator(noise(gate_errors=errors), seed=1), shots=300
    ).block_for_results()
    for index, qubits in enumerate([(0, 1), (3, 2)]):
        table = rows(data if flatten else data.child_data(index))
        table = table[[qubits_of(row) == qubits for row in table.itertuples()]]
        truth = dense_fidelities(CXGate(), {("cx", (0, 1)): errors["cx", qubits]}, PULSE_ERROR)
        assert_recovered(table, truth, 0.002)
    last = rows(data if flatten else data.child_data(2), "readout_error").iloc[-1]
    assert qubits_of(last) == (4,)
    assert_close(last.value, 0.001, 0.001)


def test_a_composite_that_cannot_be_split_is_warned_about():
    backend = Vendor(MCMSimulator(), fates={0: QiskitError("stop")})
    experiment = ParallelExperiment([z_pair(protocol="mcm", **TINY)], backend=backend)
    with (
        pytest.warns(UserWarning, match="needs 5 jobs.*max_circuits=9"),
        pytest.raises(QiskitError),
    ):
        experiment.run(shots=10**6, backend_run=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(QiskitError):
            experiment.run(shots=100, backend_run=True)


def test_a_composite_without_shots_warns_of_their_cost():
    backend = Vendor(MCMSimulator(seed=1), memory=True)
    experiment = ParallelExperiment([z_pair(**TINY)], backend=backend)
    with pytest.warns(UserWarning, match="takes 4096 for each twirl"):
        experiment.run(sampler=BackendSamplerV2(backend=backend), analysis=None).block_for_results()


def test_the_twirls_of_a_parallel_run_are_simulated_together_and_a_large_one_warns(monkeypatch):
    built = []
    monkeypatch.setattr(base, "_MANY_TO_JOIN", 1000)
    monkeypatch.setattr(
        sampling, "SimulatedCircuit", lambda *given: built.append(1) or SimulatedCircuit(*given)
    )
    parallel = ParallelExperiment([z_pair(qubits, **TINY) for qubits in ((0, 1), (2, 3))])
    parallel.set_run_options(shots=20)
    with pytest.warns(UserWarning, match="device_survey.* as quick") as issued:
        data = parallel.run(MCMSimulator(num_qubits=4), analysis=None, backend_run=True)
    assert sum("as quick" in str(warning.message) for warning in issued) == 1
    assert 0 < len(built) <= len(data.block_for_results().data()) / TINY["num_samples"]
