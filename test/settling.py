"""An experiment on a CZ whose MCMs may be followed by a wait."""

from qiskit.circuit.library import CZGate

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark
from test.helpers import calibrated

PAIR, LEARNABLE = ["XI", "XZ"], ["IZ", "ZI", "ZZ"]
SIZE = {"depths": [2, 24, 80], "num_samples": 16, "seed": 1}


def experiment_of(protocol="monitored", **options):
    experiment = CliffordMCMCycleBenchmark(
        [0, 1], CZGate(), protocol=protocol, paulis=PAIR + LEARNABLE, backend=calibrated(), **SIZE
    )
    experiment.set_experiment_options(**options)
    return experiment
