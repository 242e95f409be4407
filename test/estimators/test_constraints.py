"""The fits of the decays: lmfit, its options, and the batched path of large runs."""

import inspect

import lmfit
import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_experiments.curve_analysis import BaseCurveAnalysis
from qiskit_experiments.framework import ExperimentData
from scipy.optimize import curve_fit

from qiskit_experiments_mcmcb import (
    CliffordMCMCycleAnalysis,
    ConsistentNoiseModel,
    DeviceNoise,
    MCMCycleBenchmark,
    MCMSimulator,
    SQLiteExperimentService,
    analyze,
)
from qiskit_experiments_mcmcb.estimators import exponentials, gathering
from test.helpers import (
    CX_TRUTH,
    Z_PAIR,
    assert_close,
    assert_recovered,
    collect,
    collect_cx,
    noise,
    rows,
)

#: A qubit that flips by 0.01 a round, is prepared wrongly by 0.05, and is read perfectly.
FLIPS = DeviceNoise(flip_before=0.01, preparation_error=0.05)
RATE, AMPLITUDE = 0.98, 0.9


def flips(seed=1, depths=(2, 10, 30, 60)):
    experiment = MCMCycleBenchmark([0], depths=depths, num_samples=30, seed=seed)
    return collect(experiment, MCMSimulator(FLIPS, seed=seed), 500)


@pytest.fixture(scope="module")
def run():
    return flips()


def fitted(run, **options):
    """Return δ_Z from decays alone, and the summary, in which the decay of Z has the number k."""
    data = analyze(run, estimator="decay", plot=False, **options)
    table = data.artifacts("curve_data").data.dataframe
    (k,) = set(table.series_id[table.series_name == "Z (MCM on 0)"])
    return rows(data, "mcm_fidelity").loc["Z"], data.artifacts("fit_summary").data, k


def test_lmfit_gives_the_rates_and_starts_from_p0(run, monkeypatch):
    fits, leastsq = [], lmfit.Minimizer.leastsq
    monkeypatch.setattr(lmfit.Minimizer, "leastsq", lambda m: fits.append(leastsq(m)) or fits[-1])
    row, summary, k = fitted(run, p0={"rate": 0.9, "amplitude_0": 0.5})
    assert summary.method == "lmfit" and summary.success
    assert {fit.params["rate"].init_value for fit in fits} == {0.9}
    assert [fit.params["amplitude"].init_value == 0.5 for fit in fits] == [True, False, False]
    assert summary.params[f"rate_{k}"] == pytest.approx(fits[k].params["rate"].value, abs=1e-14)
    assert row.quality == "good"
    assert_close(row.value, RATE, 5e-4)


@pytest.mark.thorough
def test_amplitudes_and_rates_have_honest_errors():
    misses = []
    for seed in range(40):
        _, summary, k = fitted(flips(seed))
        values = (summary.ufloat_params[f"{name}_{k}"] for name in ("rate", "amplitude"))
        misses.append([(v.n - t) / v.s for v, t in zip(values, (RATE, AMPLITUDE), strict=True)])
    assert np.abs(np.mean(misses, axis=0)).max() < 4 / np.sqrt(40)
    assert np.std(misses, axis=0) == pytest.approx([1, 1], abs=3 / np.sqrt(2 * 40))


def test_a_true_fixed_amplitude_narrows_the_rate(run):
    free, _, k = fitted(run)
    row, summary, _ = fitted(run, fixed_parameters={f"amplitude_{k}": AMPLITUDE})
    assert summary.params[f"amplitude_{k}"] == AMPLITUDE
    assert f"amplitude_{k}" not in summary.var_names
    assert row.quality == "good" and f"amplitude_{k}" in row.note
    assert_close(row.value, RATE, free.value.s)


@pytest.mark.parametrize(
    "fixed", [{"amplitude": 1}, {"rate": 0.97}, {"rate": 0.97, "amplitude": 0.9}]
)
def test_false_fixed_parameters_are_used_and_make_the_result_bad(run, fixed):
    row, summary, k = fitted(run, fixed_parameters=fixed)
    assert {name: summary.params[f"{name}_{k}"] for name in fixed} == pytest.approx(fixed)
    assert row.quality == "bad" and "fixed_parameters" in row.reason
    assert 0.002 < abs(row.value.n - RATE) < 2 * row.value.s


def test_one_false_rate_among_many_leaves_no_good_result_wrong():
    run = collect_cx(noise(), paulis=Z_PAIR)
    for k in range(17):
        table = rows(
            analyze(run, estimator="decay", plot=False, fixed_parameters={f"rate_{k}": 0.9})
        )
        for label, row in table[table.quality == "good"].iterrows():
            assert_close(row.value, CX_TRUTH[label], 0.01)


def test_bounds_hold_and_a_fit_on_one_is_bad(run):
    free, *_ = fitted(run)
    row, *_ = fitted(run, bounds={"rate": (0.5, None)}, p0={"rate": 0.5})
    assert row.quality == "good" and abs(row.value.n - free.value.n) < free.value.s / 100
    row, summary, k = fitted(run, bounds={"rate": (0, 0.97)})
    assert summary.params[f"rate_{k}"] == pytest.approx(0.97)
    assert row.quality == "bad" and "bounds" in row.reason


@pytest.mark.parametrize("rate", [1e-9, 0.01, 0.3, 1.5, 2])
def test_a_wild_start_gives_the_truth_or_a_bad_result(run, rate):
    row, *_ = fitted(run, p0={"rate": rate})
    assert row.quality == "bad" or abs(row.value.n - RATE) < 4 * row.value.s < 0.002


@pytest.mark.parametrize("seed", range(3))
def test_the_batched_fit_agrees_with_lmfit(seed, monkeypatch):
    run = collect_cx(noise(), seed=seed, depths=[1, 2, 7, 16, 31])
    one_by_one = analyze(run, plot=False).artifacts("fit_summary").data
    monkeypatch.setattr(gathering, "_MAX_LMFIT_DECAYS", 0)
    batched = analyze(run, plot=False).artifacts("fit_summary").data
    assert (one_by_one.method, batched.method) == ("lmfit", "batched Gauss-Newton")
    assert batched.var_names == one_by_one.var_names and "odd" in batched.var_names[-1]
    for name, value in one_by_one.ufloat_params.items():
        assert abs(batched.params[name] - value.n) < value.s / 100
        assert batched.ufloat_params[name].s == pytest.approx(value.s, rel=0.01)


def test_a_batched_fit_that_stops_early_is_bad(run, monkeypatch):
    """From a start that is off by 5σ, the steps arrive; without them the fit must say so."""
    guess = exponentials.first_guess

    def far_off(*arguments):
        line = guess(*arguments)
        return exponentials.replace(line, log_rates=line.log_rates - 0.002)

    monkeypatch.setattr("qiskit_experiments_mcmcb.estimators.decays.first_guess", far_off)
    monkeypatch.setattr(gathering, "_MAX_LMFIT_DECAYS", 0)
    assert_close(fitted(run)[0].value, RATE, 5e-4)
    monkeypatch.setattr(exponentials, "_MAX_STEPS", 0)
    row, summary, _ = fitted(run)
    assert row.quality == "bad" and "did not converge" in row.reason and not summary.success


def test_the_hooks_chain_as_their_parents_do(run):
    analysis = MCMCycleBenchmark([0]).analysis
    for name in ("_run_data_processing", "_format_data", "_run_curve_fit"):
        ours, theirs = (
            inspect.signature(getattr(kind, name), eval_str=True)
            for kind in (type(analysis), BaseCurveAnalysis)
        )
        assert ours == theirs
    table = analysis._format_data(analysis._run_data_processing(run.data()))
    result = analysis._run_curve_fit(table.filter(category="formatted"))
    for k, points in table.iter_by_series_id():
        (amplitude, rate), covariance = curve_fit(
            lambda x, a, r: a * r**x, points.x, points.y, (1, 0.99), points.y_err, True
        )
        assert result.params[f"amplitude_{k}"] == pytest.approx(amplitude, abs=1e-5)
        assert result.params[f"rate_{k}"] == pytest.approx(rate, abs=1e-6)
        assert result.ufloat_params[f"rate_{k}"].s == pytest.approx(
            covariance[1, 1] ** 0.5, rel=0.01
        )


def test_options_are_kept_with_a_saved_run_and_reach_the_models(tmp_path):
    options = {"extra": {"fridge": "B"}, "bounds": {"rate": (0.2, None)}, "p0": {"rate": 0.98}}
    data = analyze(collect_cx(noise(), paulis=Z_PAIR), plot=False, **options)
    data.service = service = SQLiteExperimentService(tmp_path / "runs.db")
    data.save(suppress_errors=False)
    assert set(service.query().fridge) == {"B"}
    again = analyze(ExperimentData.load(data.experiment_id, service))
    assert set(rows(again).fridge) == {"B"}
    assert_recovered(rows(again), CX_TRUTH, 2e-3)
    with pytest.raises(RuntimeError, match=r"'rate_999', but there are \d+ decays"):
        analyze(data, p0={"rate_999": 0.9})
    forced = analyze(data, estimator="decay", fixed_parameters={"rate": 0.9})
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    with pytest.warns(UserWarning, match="fixed_parameters"):
        ConsistentNoiseModel(forced).predict(circuit, "ZZ")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"p0": {"alpha": 0.9}}, "unknown parameter 'alpha'"),
        ({"p0": [0.9]}, r"dictionary.*\[0.9\]"),
        ({"fixed_parameters": {"rate": "high"}}, "'high'"),
        ({"fixed_parameters": {"rate": -1}}, "not -1"),
        ({"bounds": {"rate": (1, 0.5)}}, r"\(1, 0.5\)"),
        ({"bounds": {"rate": 0.5}}, "0.5"),
        ({"extra": {"pauli": "ZZ"}}, "pauli"),
        ({"extra": "fridge B"}, "fridge B"),
    ],
)
def test_bad_options_are_refused_when_they_are_set(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        CliffordMCMCycleAnalysis().set_options(**options)
