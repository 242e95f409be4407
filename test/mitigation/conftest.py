import pytest

from test.rotations import learned, line


@pytest.fixture(scope="session")
def three():
    backend = line(3, seed=1)
    return backend, learned(backend, seed=1, shots=2000)
