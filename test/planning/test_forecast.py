"""The forecast by itself: against closed forms, and each estimator's against its own fit."""

import numpy as np
import pytest
from qiskit.circuit.library import CZGate

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, DeviceNoise, MCMSimulator
from qiskit_experiments_mcmcb.clifford import paulis
from qiskit_experiments_mcmcb.clifford.gate import CliffordGate
from qiskit_experiments_mcmcb.design.design import Design
from qiskit_experiments_mcmcb.design.kinds import ExperimentKind
from qiskit_experiments_mcmcb.design.layers import gate_settings
from qiskit_experiments_mcmcb.design.protocols import PROTOCOLS
from qiskit_experiments_mcmcb.noise.expected import ExpectedNoise
from qiskit_experiments_mcmcb.noise.mcm import McmNoise
from qiskit_experiments_mcmcb.planning.forecast import ExperimentModel, Forecast
from qiskit_experiments_mcmcb.solution.assumptions import ASSUMPTIONS
from test.helpers import rows
from test.truth import labels

LOSS, DEPTHS = 0.01, [2, 20, 60]
QUBIT = {
    "one_qubit_error": 0.0005,
    **dict.fromkeys(["relaxation_before", "relaxation_after"], 0.004),
    **dict.fromkeys(["misread_0", "misread_1", "final_misread_0", "final_misread_1"], 0.01),
}


def forecast(protocol, assumption="none", estimator="auto", wanted=None):
    """Return the forecast of a CZ that loses as much of every Pauli, and shots of 1 for it."""
    chosen = wanted and tuple(map(paulis.from_label, wanted))
    gate = CliffordGate.parse(CZGate())
    design = Design(
        ExperimentKind.CLIFFORD, (0, 1), gate, chosen=chosen, protocol=PROTOCOLS[protocol]
    )
    losses, coherence = tuple((p, LOSS) for p in range(1, 16)), ((1e-4, 1e-4),) * 2
    noise = ExpectedNoise(losses, (McmNoise(**QUBIT),) * 2, pulses=2, coherence=coherence)
    settings = gate_settings(design, False)
    depths = np.array([setting.depths(DEPTHS) for setting in settings])
    experiment = ExperimentModel(design, noise, ASSUMPTIONS[assumption], estimator)
    return Forecast(experiment, settings, depths), np.ones(depths.shape)


def test_one_decay_has_the_error_of_a_weighted_straight_line():
    one, _ = forecast("standard", wanted=["IZ"])
    shots, depths = np.array([1000, 300, 5000]), np.array(DEPTHS)
    means = 0.98 * np.exp(-LOSS * depths)
    weights = np.sqrt(shots * means**2 / (1 - means**2))
    _, covariance = np.polyfit(depths, np.log(means), 1, w=weights, cov="unscaled")
    assert one.errors(shots[None]) == pytest.approx(
        np.exp(-LOSS) * covariance[0, 0] ** 0.5, rel=1e-6
    )


def test_one_depth_determines_no_decay():
    one, _ = forecast("standard", wanted=["IZ"])
    assert np.isnan(one.errors(np.array([[0, 0, 5000]]))).all()


@pytest.mark.parametrize("protocol", ["standard", "mcm", "monitored"])
def test_the_gains_are_the_slopes_of_the_variances(protocol):
    whole, ones = forecast(protocol, "steady_rates")
    rng = np.random.default_rng(1)
    shots, importance = rng.uniform(1e3, 1e4, ones.shape), rng.uniform(size=15)
    variances, gains = whole.gains(shots, importance)
    nudge = rng.normal(size=ones.shape)
    fall = importance @ (whole.variances(shots - nudge) - whole.variances(shots + nudge)) / 2
    assert fall == pytest.approx((gains * nudge).sum(), rel=1e-3)
    assert whole.variances(4 * shots) == pytest.approx(variances / 4, rel=1e-4)


def found_over_foreseen(protocol, assumption, estimator):
    expected, ones = forecast(protocol, assumption, estimator)
    errors = dict(zip(labels(2)[1:], expected.errors(30 * 100 * ones), strict=True))
    # The dressing takes about 0.002 of the gate's loss.
    channel = dict.fromkeys(labels(2)[1:], (LOSS - 0.002) / 16)
    backend = MCMSimulator(DeviceNoise(gate_errors={("cz", (0, 1)): channel}, **QUBIT), seed=1)
    experiment = CliffordMCMCycleBenchmark(
        [0, 1], CZGate(), protocol=protocol, depths=DEPTHS, seed=1
    )
    experiment.analysis.set_options(assumption=assumption, estimator=estimator, plot=False)
    return [value.s / errors[label] for label, value in rows(experiment.run(backend)).value.items()]


@pytest.mark.parametrize(
    ("protocol", "assumption"),
    [("standard", "none"), ("mcm", "clean_ground_state"), ("monitored", "steady_rates")],
)
def test_the_analysis_finds_the_errors_that_were_foreseen(protocol, assumption):
    """An error from 30 twirls scatters by about 10%, so the mean of 15 is held closer than each."""
    ratios = found_over_foreseen(protocol, assumption, "auto")
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)
    assert ratios == pytest.approx([1] * 15, abs=0.4)


@pytest.mark.parametrize(
    ("protocol", "assumption"), [("mcm", "clean_ground_state"), ("monitored", "steady_rates")]
)
def test_the_forecast_of_decays_with_mcms_errs_on_the_safe_side(protocol, assumption):
    """It takes a setting's decays to be independent, though their misreads cancel in a ratio."""
    ratios = found_over_foreseen(protocol, assumption, "decay")
    assert 0.7 < np.mean(ratios) < 1.05 and max(ratios) < 1.4
