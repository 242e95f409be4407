"""The likelihood's efficiency, and its fits at the edges of their range."""

import pytest
from qiskit_experiments.framework import ExperimentData

from qiskit_experiments_mcmcb import DeviceNoise, analyze
from test.helpers import CHANNEL, Z_PAIR, assert_close, assert_recovered, collect_cx, rows
from test.truth import cramer_rao_sigma, eigenvalue


def test_the_likelihood_reaches_the_cramer_rao_bound():
    gate, before, depths = (0.002, 0.0007, 0.0005), (0.0015, 0.0015, 0.0001), [2, 60, 120]
    device = DeviceNoise(
        gate_errors={("cx", (0, 1)): dict(zip(("IX", "XI", "XX"), gate, strict=True))},
        mcm_errors={0: {(0, 1): dict(zip(("IX", "XI", "XX"), before, strict=True))}},
        preparation_error=0.003,
        **dict.fromkeys(("misread_0", "misread_1", "final_misread_0", "final_misread_1"), 0.01),
    )
    data = ExperimentData()
    run = collect_cx(device, 100, paulis=["ZZ"], depths=depths, num_samples=60).data()
    data.add_data([d for d in run if "standard" not in d["metadata"]["setting"]])
    decay, whole = (
        rows(analyze(data, assumption="clean_projection", estimator=e, plot=False)).value["ZZ"]
        for e in ("decay", "likelihood")
    )
    bound = cramer_rao_sigma(gate, before, 0.003, 0.01, depths, 6000, seed=1, samples=5000)
    assert_close(whole, 1 - 2 * (0.002 + 0.0007), 1.3 * bound)
    assert whole.s > bound / 1.3 and decay.s > 2 * whole.s


@pytest.mark.parametrize(
    "device",
    [
        DeviceNoise(gate_errors={("cx", (0, 1)): {"IX": 0.01}}),
        DeviceNoise(gate_errors={("cx", (0, 1)): {"XI": 0.01}}, misread_1=0.02),
        DeviceNoise(gate_errors={("cx", (0, 1)): {"XX": 0.01}}, relaxation_after=0.01),
        DeviceNoise(gate_errors={("cx", (0, 1)): CHANNEL}, misread_0=0.1, misread_1=0.25),
    ],
)
def test_the_likelihood_copes_with_rates_of_zero_and_with_poor_readout(device):
    table = rows(analyze(collect_cx(device, 1000, paulis=Z_PAIR), plot=False))
    assert set(table.estimator) == {"likelihood"}
    channel = device.gate_errors["cx", (0, 1)]
    assert_recovered(table, {label: eigenvalue(channel, label) for label in Z_PAIR}, 0.001)
