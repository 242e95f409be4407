"""Splitting a run into jobs."""

from types import SimpleNamespace

import pytest
from qiskit_ibm_runtime.fake_provider import FakeTorino

from qiskit_experiments_mcmcb import MCMSimulator, device_survey
from qiskit_experiments_mcmcb.circuits import jobs
from qiskit_experiments_mcmcb.circuits.circuit_set import Section
from qiskit_experiments_mcmcb.circuits.memory import CircuitForm
from qiskit_experiments_mcmcb.running.submission import plan_jobs
from test.helpers import (
    CHANNEL,
    CX_TRUTH,
    OTHER_CHANNEL,
    SMALL,
    Z_PAIR,
    assert_recovered,
    noise,
    rows,
    z_pair,
)
from test.ibm_service import Service
from test.vendor import Recorder


def weight(circuits):
    """Count instructions on the busiest qubit, as IBM's service does."""
    costs = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "cz": 5, "measure": 10, "barrier": 0}
    total = {}
    for circuit in circuits:
        for instruction in circuit.data:
            for qubit in instruction.qubits:
                total[qubit] = total.get(qubit, 0) + costs[instruction.name]
    return max(total.values()) + 50 * len(circuits)


@pytest.mark.parametrize("survey", [False, True])
def test_jobs_stay_within_the_limits(monkeypatch, survey):
    backend = MCMSimulator(target=FakeTorino().target)
    if survey:
        experiment = device_survey(backend, [(1, 2), (2, 3), (5, 6)], paulis=["XZ"], **SMALL)
    else:
        experiment = z_pair([1, 2], backend=backend)
    for shots, limit in ((500_000, jobs.MAX_QUBIT_WEIGHT), (100, 6000)):
        monkeypatch.setattr(jobs, "MAX_QUBIT_WEIGHT", limit)
        experiment.set_run_options(shots=shots)
        sampler, plan = Recorder(backend), experiment.plan()
        experiment.run(sampler=sampler, analysis=None).block_for_results()
        assert len(sampler.jobs) == plan.num_jobs > 4
        assert (
            sum(len(angles) for pubs, _ in sampler.jobs for _, angles in pubs) == plan.num_circuits
        )
        for pubs, asked in sampler.jobs:
            circuits = [template for template, angles in pubs for _ in angles]
            assert asked == shots and len(circuits) * shots <= 10**7 and weight(circuits) <= limit


@pytest.mark.parametrize(("limit", "groups_in_jobs"), [(10**6, [2]), (100, [1, 1])])
def test_groups_with_large_templates_get_jobs_of_their_own(monkeypatch, limit, groups_in_jobs):
    monkeypatch.setattr(jobs, "MAX_TEMPLATE_INSTRUCTIONS", limit)
    errors = {("cx", (0, 1)): CHANNEL, ("cx", (1, 2)): OTHER_CHANNEL}
    simulator = MCMSimulator(noise(gate_errors=errors), coupling_map=[(0, 1), (1, 2)], seed=1)
    data = device_survey(simulator, paulis=Z_PAIR, seed=1, **SMALL).run(shots=300)
    assert_recovered(rows(data)[:2], CX_TRUTH, 0.002)
    held = [{d["metadata"]["composite_index"][0] for d in data.data(job)} for job in data.job_ids]
    assert list(map(len, held)) == groups_in_jobs


def test_only_jobs_on_ibm_keep_to_its_limit_on_broadcasts():
    def sizes(broadcasts, backend):
        cost = jobs.Cost(10, 10, 1, 1e-6, 3, broadcasts)
        circuits = SimpleNamespace(
            has_mcms=True,
            sections=[Section(range(1000), 10)],
            cost=lambda _: cost,
            tally=lambda: [(cost, 1000)],
            indices_by_template=lambda job: [range(1000)[job]],
        )
        plan = plan_jobs(circuits, [0], backend, CircuitForm.TEMPLATES, {"shots": 10})
        return [job.stop - job.start for job in plan.jobs]

    device = Service(FakeTorino()).backend
    assert sizes(3, device) == [800, 200]
    assert sizes(0, device) == sizes(2401, MCMSimulator()) == [1000]
    with pytest.raises(ValueError, match=r"One circuit broadcasts 2,401 bits .* the 2,400"):
        sizes(2401, device)
