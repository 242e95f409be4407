"""The noise that a plan expects of a backend."""

from qiskit.circuit.library import CXGate
from qiskit_aer import AerSimulator

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark


def test_a_backend_without_a_calibration_gets_typical_values():
    experiment = CliffordMCMCycleBenchmark([0, 1], CXGate(), protocol="monitored", qpu_seconds=50)
    for backend in (None, AerSimulator()):
        plan = experiment.plan(backend)
        assert 49 < plan.qpu_seconds <= 50 and 5e-5 < plan.expected_errors.max() < 5e-4
        assert "gate errors" in repr(plan) and "typical values" in repr(plan)
        assert f"ZI {plan.expected_errors['ZI']:.1e}" in repr(plan)
