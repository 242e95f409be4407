"""What a plan says of a run."""

from qiskit.circuit.library import CXGate

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMSimulator
from test.helpers import z_pair


def test_plan_counts_what_a_run_submits():
    experiment = CliffordMCMCycleBenchmark([0, 1], CXGate(), paulis=["ZZ"], num_samples=3)
    experiment.set_experiment_options(max_circuits=20)
    experiment.set_run_options(shots=7)
    plan = experiment.plan(MCMSimulator())
    data = experiment.run(MCMSimulator(), analysis=None).block_for_results()
    assert (plan.num_circuits, plan.num_jobs) == (len(data.data()), len(data.jobs())) == (53, 3)
    assert plan.total_shots == sum(sum(d["counts"].values()) for d in data.data()) == 371
    assert "53 circuits × 7 shots" in str(plan)


def test_a_plan_without_a_backend_has_no_time():
    assert z_pair().plan().qpu_seconds is None
