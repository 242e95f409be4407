"""Fixtures that the tests of several folders share."""

import pytest

from qiskit_experiments_mcmcb import SQLiteExperimentService


@pytest.fixture
def service(tmp_path):
    return SQLiteExperimentService(tmp_path / "runs.db")
