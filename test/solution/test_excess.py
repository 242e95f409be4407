"""Learning a gate from readouts that disturb: photons, joint misreads and exchange."""

from dataclasses import replace

import pytest

from test.helpers import analysed, assert_close, assert_recovered, rows
from test.lindblad import GATE_SECONDS
from test.settling import LEARNABLE, PAIR, experiment_of
from test.transmons import PULSE, REFERENCE, Circuits
from test.truth import labels

ROOMY = replace(REFERENCE, gate_errors=dict.fromkeys(labels(2)[1:], 0.0006))
PHOTONS = replace(ROOMY, photon_dephasing=0.008)


@pytest.fixture(scope="module", params=["monitored", "mcm"])
def circuits(request):
    return Circuits(experiment_of(request.param).circuits())


def assert_honest(data, device):
    """Check that all is good, that the learnable fidelities are right and the others in range."""
    assert set(data.analysis_results(dataframe=True).quality) == {"good"}
    table = rows(data)
    assert_recovered(table.loc[LEARNABLE], device.fidelities, 3e-4)
    for label, row in table.loc[PAIR].iterrows():
        margin = 3 * row.value.s
        assert row.lower - margin < device.fidelities[label] < row.upper + margin and margin < 1e-3


@pytest.mark.parametrize(
    "device", [PHOTONS, replace(ROOMY, photon_shift=0.25)], ids=["dephasing", "shift"]
)
def test_photons_reach_no_learnable_fidelity(circuits, device):
    assert_honest(analysed(circuits.run([device], 1000, 1)), device)


def test_the_excess_is_measured_and_settling_removes_it():
    data = analysed(Circuits(experiment_of().circuits()).run([PHOTONS], 2000, 1))
    # A qubit in Z suffers between the pulses after the gate; one in X from the last pulse before.
    end = 2 * PULSE + GATE_SECONDS + 3 * PULSE / 2
    in_z, in_x = (1 - PHOTONS.photons(start, end)[3, 3] for start in (end - PULSE, 3 * PULSE / 2))
    excess = rows(data, "excess_after_mcm")
    assert_close(excess.value["IZ"], in_z, 2e-4)
    assert_close(excess.value["XI*XZ"], in_x + in_z / 2, 3e-4)
    assert "settling_time" in excess.note["XI*XZ"]
    row = rows(data).loc["XI"]
    flips = 2 * PHOTONS.flips_after_projection
    assert row.upper - row.lower == pytest.approx(flips + in_z, abs=4 * excess.value["IZ"].s)

    settled = experiment_of(settling_time=600e-9)
    data = analysed(Circuits(settled.circuits()).run([PHOTONS], 1000, 1))
    assert_recovered(rows(data), PHOTONS.fidelities, 3e-4)
    assert rows(data).systematic_error.max() < 2e-4
    for row in rows(data, "excess_after_mcm").itertuples():
        assert_close(row.value, 0, 3e-4)
        assert row.note is None


@pytest.mark.parametrize("estimator", ["auto", "decay"])
def test_joint_misreads_neither_bias_nor_widen(estimator):
    device = replace(ROOMY, joint_misread=0.003)
    data = analysed(
        Circuits(experiment_of().circuits()).run([device], 1000, 1), estimator=estimator
    )
    assert_recovered(rows(data), device.fidelities, 4e-4)
    assert rows(data).systematic_error.max() < 6e-4
    assert_close(rows(data, "joint_misread").value.item(), 0.003, 3e-4)
    for value in rows(data, "readout_error").value:
        assert_close(value, 0.0035 + 0.003, 3e-4)


def test_exchange_after_the_projection_is_in_the_range(circuits):
    device = replace(ROOMY, exchange=0.004)
    data = analysed(circuits.run([device], 1000, 1))
    assert_honest(data, device)
    # Where qubit 1 is not read, its exchange also hides some of qubit 0's relaxation.
    hidden = 0.001 if len(rows(data, "readout_error")) == 1 else 0
    row = rows(data).loc["XI"]
    assert row.upper - row.lower == pytest.approx(0.002 + hidden, abs=4e-4)
