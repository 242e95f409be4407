"""The titles of figures."""

from qiskit_experiments_mcmcb import MCMCycleBenchmark, MCMSimulator
from test.helpers import TINY, noise


def test_an_mcm_is_named_by_the_qubits_that_it_measures():
    experiment = MCMCycleBenchmark([2, 0, 1], [0], paulis=["IZI", "ZII"], seed=1, **TINY)
    data = experiment.run(MCMSimulator(noise(), seed=1)).block_for_results()
    decays, fidelities = (data.figure(k).figure for k in (0, 1))
    assert fidelities.axes[0].get_title() == "MCM on qubit 0, beside qubits 2, 1"
    assert "MCM on qubit 0, beside" in decays.get_suptitle()
