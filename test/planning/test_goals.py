"""Planning depths and twirls from a goal."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from qiskit.circuit.library import CZGate

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleBenchmark,
    DeviceNoise,
    MCMSimulator,
    device_survey,
)
from test.helpers import (
    analysed,
    assert_recovered,
    calibrated,
    on_transmons,
    qubits_of,
    rows,
    without_signs,
)
from test.physical import PHYSICAL
from test.transmons import REFERENCE, Transmons
from test.truth import labels


def cz(protocol="monitored", device=REFERENCE, **arguments):
    return CliffordMCMCycleBenchmark(
        [0, 1], CZGate(), protocol=protocol, seed=1, backend=calibrated(device), **arguments
    )


@pytest.mark.parametrize(
    ("protocol", "device", "precision", "seconds"),
    [
        ("monitored", REFERENCE, 2e-4, 10),
        ("mcm", PHYSICAL, 2e-4, 95),
        ("standard", REFERENCE, 1.5e-4, 25),
    ],
)
def test_a_planned_precision_is_reached(protocol, device, precision, seconds):
    """The second has noisy pulses: if no 0 ever flips, its chains' errors hang on a few shots."""
    experiment = cz(protocol, device, precision=precision)
    plan = experiment.plan()
    assert plan.qpu_seconds - 2 * (plan.num_sub_jobs - plan.num_jobs) < seconds and not plan.notes
    assert 0.6 * precision < plan.expected_errors.max() <= precision
    table = rows(analysed(on_transmons(experiment).run([device], plan.shots, 1)))
    ratios = [table.value[label].s / error for label, error in plan.expected_errors.items()]
    assert min(ratios) > 0.7 and max(ratios) < 1.3
    measured = table[~table.convention.astype(bool)]
    assert_recovered(measured, device.fidelities, precision)


@pytest.mark.parametrize("protocol", ["monitored", "mcm", "standard"])
def test_a_time_is_filled_and_more_time_buys_precision(protocol):
    short, long = (cz(protocol, qpu_seconds=seconds).plan() for seconds in (100, 400))
    assert 98 < short.qpu_seconds <= 100 and 396 < long.qpu_seconds <= 400
    assert long.expected_errors.max() == pytest.approx(short.expected_errors.max() / 2, rel=0.05)


def test_planning_beats_the_default_depths_and_drops_what_adds_nothing():
    default = cz("mcm").plan()
    planned = cz("mcm", qpu_seconds=default.qpu_seconds).plan()
    assert planned.expected_errors.max() < default.expected_errors.max() / 1.5
    assert len(planned.settings) < len(default.settings)
    assert cz(qpu_seconds=default.qpu_seconds).plan().expected_errors.max() < 7.5e-5


@pytest.mark.parametrize("seed", range(4))
def test_any_plan_keeps_twirls_for_coherent_error_and_depths_for_the_shape(seed):
    rng = np.random.default_rng(seed)
    errors = dict.fromkeys(labels(2)[1:], 10 ** rng.uniform(-5, -2.3))
    device = Transmons(gate_errors=errors, relaxation=tuple(10 ** rng.uniform(-3, -1.5, 2)))
    experiment = cz(["monitored", "mcm"][seed % 2], device, precision=0.01)
    experiment.set_run_options(shots=5000)
    plan = experiment.plan()
    assert plan.expected_errors.max() < 0.01
    for row in plan.settings[plan.settings.kind != "readout"].itertuples():
        blocks = getattr(row, "blocks", 0)  # each of which is twirled by itself
        assert min(row.twirls) * (blocks or 1) >= 10 and row.twirls[-1] * (blocks or 1) >= 20
        assert len(row.depths) >= 3 or len(row.measured_qubits) == 2


def test_unequal_twirls_are_spread_evenly_in_time():
    experiment = cz("mcm", paulis=["XI"], precision=2e-4)
    points = [
        (c.metadata["setting"], c.metadata["xval"]) for c in without_signs(experiment.circuits())
    ]
    total = Counter(points)
    assert sorted(total.values()) == sorted(experiment.plan().settings.twirls.sum())
    assert max(total.values()) > 3 * min(total.values())
    for third in np.array_split(range(len(points)), 3):
        own = Counter(points[k] for k in third)
        assert all(abs(own[point] - number / 3) <= 2 for point, number in total.items())


def test_monitored_is_planned_unless_depths_are_given():
    plan = cz().plan()  # which has 8 circuits for signs
    assert 230 < plan.num_circuits - 8 <= 240 and plan.expected_errors.max() < 1e-4
    assert set(cz(num_samples=7).plan().settings.twirls) == {7}
    assert cz(depths=[2, 4, 8]).plan().settings.depths.tolist() == [[2, 4, 8]] * 13


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"precision": 1e-4, "qpu_seconds": 60}, "precision=0.0001 contradicts qpu_seconds=60"),
        ({"precision": 1e-4, "depths": [2, 4, 8]}, r"contradicts depths=\[2, 4, 8\]"),
        ({"qpu_seconds": 60, "num_samples": 30}, "contradicts num_samples=30"),
        ({"protocol": "direct", "precision": 1e-4}, "needs a protocol.*not 'direct'"),
        ({"precision": 0}, "precision must be a finite number above 0, not 0"),
        ({"qpu_seconds": float("inf")}, "not inf"),
        ({"qpu_seconds": 2}, r"qpu_seconds=2 cannot be met.*take 2\.\d s"),
        ({"precision": 1e-7}, "precision=1e-07 cannot be met.*circuits"),
    ],
)
def test_a_goal_that_cannot_be_met_is_refused_before_any_job(arguments, message, monkeypatch):
    monkeypatch.delattr(MCMSimulator, "run")
    with pytest.raises(ValueError, match=message):
        cz(**arguments).run()


def test_none_lifts_a_contradiction_and_a_goal_survives_its_config():
    experiment = cz(num_samples=5)
    experiment.set_experiment_options(precision=2e-4)
    with pytest.raises(ValueError, match="contradicts"):
        experiment.plan()
    experiment.set_experiment_options(num_samples=None)
    again = CliffordMCMCycleBenchmark.from_config(experiment.config())
    assert again.plan(calibrated()).num_circuits == cz(precision=2e-4).plan().num_circuits


@pytest.mark.thorough
def test_a_planned_survey_with_one_noisy_coupler():
    errors = {
        ("cz", pair): dict.fromkeys(labels(2)[1:], total / 15)
        for pair, total in zip(pairwise(range(6)), [0.004, 0.006, 0.004, 0.12, 0.005], strict=True)
    }
    misreads = dict.fromkeys(
        ["misread_0", "misread_1", "final_misread_0", "final_misread_1"], 0.005
    )
    device = DeviceNoise(
        gate_errors=errors, relaxation_before=0.006, relaxation_after=0.006, **misreads
    )
    simulator = MCMSimulator(device, coupling_map=list(pairwise(range(6))), seed=1)
    survey = device_survey(simulator, protocol="monitored", paulis=["XI", "XZ"], distance=1, seed=1)
    survey.set_experiment_options(precision=2e-4)
    survey.set_run_options(shots=50)  # so more twirls, whose error bars scatter less
    plan = survey.plan()
    assert "(3, 4)" in plan.notes[0] and plan.qpu_seconds < 40
    table = rows(survey.run())
    for pair, expected in plan.expected_errors.groupby("qubits"):
        own = table[[qubits_of(row) == pair for row in table.itertuples()]]
        assert (expected.max() <= 2e-4) == (pair != (3, 4))
        largest = max(2e-4, 1.3 * expected.max())
        assert_recovered(own, simulator.true_fidelities(CZGate(), pair), largest)
    survey.set_experiment_options(precision=None, qpu_seconds=40)
    assert 39 < survey.plan().qpu_seconds <= 40


@pytest.mark.parametrize("twirls", [5, 12])
def test_a_survey_keeps_named_twirls_even_if_they_are_its_default(twirls):
    simulator = MCMSimulator(coupling_map=[(0, 1)])
    with pytest.raises(ValueError, match=f"contradicts num_samples={twirls}"):
        device_survey(simulator, num_samples=twirls, qpu_seconds=60)
    survey = device_survey(simulator, protocol="monitored", paulis=["XI"])
    planned = survey.plan().settings.twirls.item()
    assert planned != twirls
    survey.set_experiment_options(num_samples=twirls)
    for same in (survey, survey.copy(), type(survey).from_config(survey.config())):
        assert same.plan(simulator).settings.twirls.item() == twirls
    survey.set_experiment_options(num_samples=None)
    assert survey.plan().settings.twirls.item() == planned
