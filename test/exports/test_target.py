"""Whose calibration the learned errors may replace."""

import warnings

import pytest
from qiskit_ibm_runtime.fake_provider import FakeAthensV2, FakeManilaV2

from qiskit_experiments_mcmcb import MCMCycleBenchmark, MCMSimulator, to_target
from test.helpers import collect


@pytest.fixture(scope="module")
def of_manila():
    backend = MCMSimulator.from_backend(FakeManilaV2(), seed=1)
    return collect(MCMCycleBenchmark([0], depths=[2, 4, 8], num_samples=8, seed=1), backend)


@pytest.mark.parametrize("wrap", [lambda backend: backend, MCMSimulator.from_backend])
def test_a_target_takes_the_data_of_its_own_device_alone(of_manila, wrap):
    with pytest.raises(ValueError, match=r"fake_manila.* not those of .*fake_athens"):
        to_target(of_manila, wrap(FakeAthensV2()))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        learned = to_target(of_manila, wrap(FakeManilaV2()))["measure"][0,].error
    assert learned == pytest.approx(FakeManilaV2().target["measure"][0,].error, abs=0.008)


def test_a_simulator_of_no_known_device_is_taken_with_a_warning(of_manila):
    with pytest.warns(UserWarning, match="which is taken to be 'mcm_simulator'"):
        assert to_target(of_manila, MCMSimulator())["measure"][0,].error > 0.02
