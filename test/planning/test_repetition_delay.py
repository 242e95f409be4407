"""A shorter repetition delay gives the same for less, or more for the same."""

import pytest
from qiskit.circuit.library import CZGate
from qiskit_ibm_runtime.fake_provider import FakeTorino

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark

DELAYS = (1e-6, 1e-4, 250e-6, 500e-6)


@pytest.fixture(scope="module")
def fake():
    return FakeTorino()


def plans(fake, delays=DELAYS, **options):
    experiment = CliffordMCMCycleBenchmark([1, 2], CZGate(), backend=fake, **options)
    for delay in delays:
        experiment.set_run_options(rep_delay=delay)
        yield experiment.plan()


@pytest.mark.parametrize("protocol", ["mcm", "monitored", "auto"])
def test_a_precision_costs_less_by_the_delays_saved(fake, protocol):
    shortest, *others = plans(fake, protocol=protocol, precision=2e-4)
    for delay, plan in zip(DELAYS[1:], others, strict=True):
        saved = plan.total_shots * (delay - DELAYS[0])
        assert plan.qpu_seconds - shortest.qpu_seconds == pytest.approx(saved)
        assert plan.expected_errors.equals(shortest.expected_errors)


@pytest.mark.parametrize("protocol", ["mcm", "monitored"])
def test_a_time_is_kept_to_and_buys_smaller_errors(fake, protocol):
    found = list(plans(fake, protocol=protocol, qpu_seconds=60))
    assert all(54 < plan.qpu_seconds <= 60 for plan in found)
    errors = [plan.expected_errors.max() for plan in found]
    assert errors == sorted(errors)


def test_a_short_default_is_planned_like_a_short_option(fake):
    quick = FakeTorino()
    configuration = quick.configuration()
    configuration.default_rep_delay = 1e-6
    quick.configuration = lambda: configuration
    (by_default,) = plans(quick, [None], protocol="monitored", precision=2e-4)
    named, usual = plans(fake, [1e-6, None], protocol="monitored", precision=2e-4)
    assert by_default.qpu_seconds == named.qpu_seconds < usual.qpu_seconds
