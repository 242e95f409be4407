"""The ways to a device: its own ``run``, and a Sampler."""

import pytest
from qiskit.circuit.library import CZGate
from qiskit.primitives import BackendSamplerV2
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import ParallelExperiment
from qiskit_ibm_runtime import Batch, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeLimaV2, FakeManilaV2, FakePittsburgh

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    MCMCycleBenchmark,
    MCMSimulator,
    analyze,
)
from test.helpers import (
    CX_TRUTH,
    SMALL,
    TINY,
    assert_close,
    assert_recovered,
    collect,
    noise,
    rows,
    z_pair,
)
from test.vendor import Recorder, Vendor


@pytest.mark.parametrize(
    "way", ["plain", "runtime sampler", "batch", "backend sampler", "counts only"]
)
def test_ways_to_run(way):
    simulator = MCMSimulator(noise(), seed=1)
    arguments = {
        "plain": lambda: {"backend": simulator},
        "runtime sampler": lambda: {"sampler": SamplerV2(simulator)},
        "batch": lambda: {"sampler": SamplerV2(Batch(simulator))},
        "backend sampler": lambda: {"sampler": BackendSamplerV2(backend=simulator)},
        "counts only": lambda: {"backend": Vendor(simulator), "backend_run": True},
    }[way]()
    table = rows(z_pair().run(shots=300, **arguments))
    assert_recovered(table, CX_TRUTH, 0.002)
    assert set(table.note.str.contains("drift within a job")) == {way == "counts only"}


def test_a_backend_that_has_memory_is_asked_for_it_unless_told_otherwise():
    for options, expected in (({}, 20), ({"memory": False}, 0)):
        data = collect(z_pair(**TINY), AerSimulator(), 20, backend_run=True, **options)
        assert {len(datum.get("memory", ())) for datum in data.data()} == {expected}


def test_a_fake_backend(caplog):
    backend = FakeManilaV2()
    data = z_pair(depths=[2, 4, 8], num_samples=4).run(backend, shots=50)
    assert all(0.9 < value.n < 1.05 for value in rows(data).value)
    assert {datum["shots"] for datum in data.data()} == {50}
    assert data.backend is backend and "different" not in caplog.text
    for run in (data, analyze(data, plot=False), analyze(data.jobs(), plot=False)):
        assert run.backend_name == "fake_manila"
        assert set(run.analysis_results(dataframe=True).backend) == {"fake_manila"}
    other = z_pair(depths=[2, 4, 8], num_samples=2).run(FakeLimaV2(), analysis=None, shots=2)
    with pytest.raises(ValueError, match=r"different devices.*fake_lima.*fake_manila"):
        analyze(data.jobs() + other.jobs())


def test_aers_automatic_method_measures_every_circuit():
    backend = GenericBackendV2(2, ["cz", "rz", "sx", "x"], seed=1)
    experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), paulis=["XZ"], seed=1, **TINY)
    data = collect(experiment, backend, 50, backend_run=True, seed_simulator=1)
    product = rows(analyze(data, plot=False), "pauli_fidelity_product")
    assert set(product.quality) == {"good"}
    assert 0.9 < product.value.item().n < 1.01


def test_measure_2_runs_on_the_simulator_and_is_refused_on_aer():
    backend = FakePittsburgh()
    simulator = MCMSimulator.from_backend(backend, seed=1)
    experiment = MCMCycleBenchmark([1], seed=1, **SMALL)
    experiment.set_experiment_options(mcm_instruction="measure_2")
    truth = simulator.true_readout_error(1, "measure_2")
    assert truth > 2 * simulator.true_readout_error(1)
    for runnable in (experiment, ParallelExperiment([experiment])):
        assert_close(
            rows(runnable.run(simulator, shots=300), "readout_error").value.item(), truth, 0.001
        )
        with pytest.raises(ValueError, match=r"'measure_2'.*MCMSimulator\.from_backend"):
            runnable.run(backend, shots=300)
    with pytest.raises(ValueError, match=r"'measure_2'.*MCMSimulator\.from_backend"):
        experiment.run(AerSimulator())
    with pytest.raises(ValueError, match="no 'measure_2' on qubit 1"):
        experiment.run(MCMSimulator())


def test_a_sampler_that_changes_the_circuits_is_refused_or_warned_about():
    simulator = MCMSimulator()
    for name in ("enable_gates", "enable_measure"):
        with pytest.raises(ValueError, match=name):
            z_pair().run(sampler=SamplerV2(simulator, options={"twirling": {name: True}}))
    sampler = Recorder(simulator)
    sampler.options = SamplerV2(
        simulator, options={"dynamical_decoupling": {"enable": True}}
    ).options
    with pytest.warns(UserWarning, match="dynamical decoupling"):
        z_pair(**TINY).run(sampler=sampler, analysis=None)
