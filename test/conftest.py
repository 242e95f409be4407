"""Fixtures that the tests of several folders share."""

import gc

import pytest

from qiskit_experiments_mcmcb import SQLiteExperimentService


def pytest_collection_finish():
    """Spare the collector from going through all the imported modules again and again."""
    gc.freeze()


@pytest.fixture
def service(tmp_path):
    return SQLiteExperimentService(tmp_path / "runs.db")
