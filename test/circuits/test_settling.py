"""The wait after an MCM."""

import pytest
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_experiments_mcmcb import MCMCycleBenchmark
from test.settling import experiment_of


def test_settling_waits_after_each_mcm_and_is_paid_for():
    backend = FakePittsburgh()
    plain, settled = (
        MCMCycleBenchmark([0, 1], depths=[2, 4, 6], backend=backend) for _ in range(2)
    )
    settled.set_experiment_options(settling_time=501e-9)
    for circuit in settled.circuits()[:6]:
        names = [i.name for i in circuit.data if i.name in ("measure", "delay")]
        assert names == ["measure", "delay", "delay"] * circuit.metadata["xval"] + ["measure"] * 2
        assert {i.operation.duration for i in circuit.data if i.name == "delay"} == {126}
    rounds = settled.plan().shots * sum(c.metadata["xval"] for c in settled.circuits())
    assert settled.plan().qpu_seconds - plain.plan().qpu_seconds == pytest.approx(rounds * 504e-9)
    longer = experiment_of("mcm", settling_time=5e-6).plan().expected_errors
    assert longer["XI"] > 1.1 * experiment_of("mcm").plan().expected_errors["XI"]


@pytest.mark.parametrize("value", [500, -1e-9, float("nan"), "500ns"])
def test_a_settling_time_that_is_not_in_seconds_is_refused(value):
    with pytest.raises((ValueError, TypeError), match=f"settling_time.*{value}"):
        experiment_of(settling_time=value)
