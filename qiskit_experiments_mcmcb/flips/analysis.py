"""The results of a qubit's repeated readouts, each judged by whether the data support it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats
from uncertainties import ufloat

from ..markov.drift import UNORDERED
from ..records import SingleQubitRecord
from ..significance import FALSE_ALARM, SIGNIFICANT
from . import quality
from .estimates import leak_rate, measure_results, without_leaks
from .histogram import (
    LIMIT_LIFETIME,
    Tail,
    binomial_p_value,
    count_distribution,
    fit_tail,
    leakage_limits,
    run_distribution,
)
from .readouts import Readouts, of_arguments
from .results import BY_STATE, Estimate, FlipStatistics
from .selection import (
    CLUSTERING,
    DRIFTS,
    WITHIN_SHOTS,
    FitOverTime,
    PiecewiseFit,
    StretchFit,
    fit_over_time,
)
from .summaries import summarise

_SIGNIFICANCE = 0.01
_RATES = ("flip_fidelity", "readout_error")
_VERDICT = ("markov_p_value", "markovian")
_TESTS = ("binomial_p_value", "markov_p_value", "drift_p_value", "markovian")
_LEAKAGE = ("tail_amplitude", "tail_decay", "leakage_rate", "leakage_lifetime")
_RESULT_NAMES = (*_RATES, *_TESTS, *_LEAKAGE, "odd_flip_bias", "accuracy_floor")
#: The results that come from the chain's flips and misreads, and so are means if those drift.
_FITTED = (*_RATES, "odd_flip_bias")
#: The physical range of each result.
_POSSIBLE = {
    "flip_fidelity": (-1.0, 1.0),
    "readout_error": (0.0, 0.5),
    "leakage_rate": (0.0, 1.0),
    "leakage_lifetime": (1.0, np.inf),
    "accuracy_floor": (0.0, 1.0),
}
#: The data behind the figures, by artifact name and then by field.
Arrays = dict[str, dict[str, Any]]


def flip_statistics(
    record: Any,
    *,
    circuit: Any = None,
    twirl: Any = None,
    neighbour: Any = None,
    significance: float = _SIGNIFICANCE,
) -> FlipStatistics:
    """Test one qubit's repeated readouts for memory, and measure its flips and misreads.

    A flip is a readout that differs from the one before it. The memoryless model is a two-state
    hidden Markov chain whose flips and misreads depend on the physical state.

    Args:
        record: Shots by rounds with round 0 first, or a single trace. It holds the levels 0, 1 and
            perhaps 2; or +1 for level 0 and -1 for level 1; or voltages; or IQ points, as complex
            numbers or along a last axis of I and Q. NaN, ``None`` and masked entries are missing.
            In bit strings, counts and a ``BitArray``, the rightmost bit is round 0. A DataFrame
            is read by the names of its columns, such as ``time``, ``I0``, ``Q0``, or ``shot``,
            ``round`` and ``value``. A column that is skipped for its values gives a warning.
        circuit: For each shot, the index of its circuit, which increases with time. Without it,
            rows are taken to be in time order, and counts to have no order.
        twirl: Circuits by rounds, 1 where the qubit was inverted for its readout. Levels 0 and 1 in
            ``record`` have that undone; level 2 and IQ points are as they were measured.
        neighbour: For each shot, the neighbour's Pauli at the end: +1 (ideal) or -1.
        significance: The false-alarm rate of ``markovian``. Limits have confidence one minus it.

    Returns:
        Every result, with bad quality and a reason where the data cannot support it. It prints as
        a table, and its ``figures()`` draws the data.

    Raises:
        TypeError: If an array holds the wrong kind of element.
        ValueError: If an argument has the wrong shape or values.

    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> state = np.cumsum(rng.random((5000, 40)) < 0.01, axis=1) % 2
    >>> stats = flip_statistics(state ^ (rng.random(state.shape) < 0.02))
    >>> print(f"{stats.flip_fidelity.n:.2f} {stats.readout_error.n:.2f}")
    0.98 0.02
    >>> stats.binomial_p_value < 0.01, stats.markovian, stats.change_points
    (True, True, ())
    """
    return statistics_of(of_arguments(record, circuit, twirl, neighbour), significance)


def statistics_of(readouts: Readouts, significance: float = _SIGNIFICANCE) -> FlipStatistics:
    """Analyse one qubit's readouts."""
    if not (isinstance(significance, Real) and 0 < significance < 0.5):
        raise ValueError(f"significance must lie between 0 and 0.5, not {significance!r}.")
    significance = float(significance)
    record = readouts.in_pieces()
    arrays = summarise(readouts, record)
    reason = quality.unusable(readouts, record)
    supported: dict[str, Estimate] = {}
    change_points: tuple[int, ...] = ()
    if reason is None and (record.flip_counts.any() or record.result_counts[2:].any()):
        fits = fit_over_time(record, significance)
        supported = _analyse(fits, arrays, significance, readouts.ordered)
        change_points = fits.change_points
    elif reason is None:
        reason = "No readout flipped, so there is nothing to test or fit."
        supported = _without_flips(record, significance, reason)
    estimates = {name: supported.get(name) or _missing(name, reason) for name in _RESULT_NAMES}
    for name, limits in _POSSIBLE.items():
        estimates[name] = _check_range(estimates[name], *limits)
    if unseen := quality.unseen_state(record):
        for name in (*_FITTED, "accuracy_floor"):
            estimates[name] = replace(estimates[name], reason=estimates[name].reason or unseen)
    if not readouts.ordered:
        for name in ("markov_p_value", "drift_p_value", "markovian", "accuracy_floor"):
            estimates[name].extra["note"] = UNORDERED
        drift = estimates["drift_p_value"]
        if drift.reason is None and drift.value >= significance:
            estimates["drift_p_value"] = replace(drift, reason=f"{UNORDERED.capitalize()}.")
    if record.pieces > 1:
        for name in ("binomial_p_value", "tail_amplitude", "tail_decay", "odd_flip_bias"):
            estimates[name].extra["rounds_per_piece"] = record.depth
    return FlipStatistics(estimates, arrays, change_points)


def _check_range(estimate: Estimate, low: float, high: float) -> Estimate:
    """Make an estimate bad if its value is impossible, or its error spans all that is possible."""
    value, error = estimate.value.n, estimate.value.s
    slack = min(SIGNIFICANT * error, 0.05)
    if estimate.reason or not (value < low - slack or value > high + slack or error > high - low):
        return estimate
    reason = f"{value:.2g} ± {error:.2g} does not fit its possible range, from {low:g} to {high:g}."
    return replace(estimate, reason=reason)


def _missing(name: str, reason: str | None) -> Estimate:
    if name == "markovian":  # No memory was seen; the reason says that none could be.
        return Estimate(True, reason, {"memory": "none"})
    return Estimate(np.nan if name in _TESTS else ufloat(np.nan, np.nan), reason)


def _upper_limit(limit: float, significance: float, **extra: float) -> Estimate:
    """Report zero, with the error that puts ``limit`` at the one-sided ``significance``."""
    value = ufloat(0, limit / stats.norm.isf(significance))
    return Estimate(value, extra={"upper_limit": float(limit), **extra})


def _without_flips(
    record: SingleQubitRecord, significance: float, reason: str
) -> dict[str, Estimate]:
    """Return limits: N pairs of readings show no flip with probability e^(−pN), so p < −ln(α)/N."""
    limit = float(-np.log(significance) / record.counted.sum())
    rate = _upper_limit(limit, significance)
    return {
        "flip_fidelity": Estimate(1 - 2 * rate.value, extra={"lower_limit": 1 - 2 * limit}),
        "readout_error": _upper_limit(limit, significance),
        **{name: Estimate(1.0, reason) for name in _TESTS if name != "markovian"},
    }


def _mean(piecewise: PiecewiseFit, of_stretch: Callable[[StretchFit], np.ndarray]) -> np.ndarray:
    """Average a predicted curve over the stretches, by their shares of the shots."""
    curves = [of_stretch(stretch) for stretch in piecewise.stretches]
    return np.average(curves, axis=0, weights=piecewise.shares)


def _histogram(stretch: StretchFit) -> np.ndarray:
    return count_distribution(stretch.model.chain_of_bits(stretch.fit.parameters), stretch.record)


def _histogram_without_a_leak(stretch: StretchFit) -> np.ndarray:
    """Return the probability that a shot has each flip count and never leaks."""
    record = stretch.record
    qubit = stretch.qubit
    unleaked = (1 - qubit.starts_leaked) * (1 - leak_rate(record, qubit)) ** record.depth
    return unleaked * count_distribution(without_leaks(stretch, stretch.fit.parameters), record)


def _runs(stretch: StretchFit) -> np.ndarray:
    return run_distribution(stretch.model.chain_of_bits(stretch.fit.parameters), stretch.record)


def _analyse(
    fits: FitOverTime, arrays: Arrays, significance: float, ordered: bool
) -> dict[str, Estimate]:
    """Return the estimates, and put the fitted curves and the stretches into ``arrays``."""
    chosen = fits.chosen
    tail = _add_curves(fits, arrays)
    values, of_stretches = measure_results(chosen, tail)
    estimates = {name: Estimate(values[name]) for name in _RESULT_NAMES if name in values}
    for name, rates in BY_STATE.items():
        for rate in rates:
            estimates[name].extra.update({rate: values[rate].n, f"{rate}_error": values[rate].s})
    if not chosen.leaky:
        estimates |= _no_leakage(fits, arrays["flip_histogram"]["markov"], significance)
    else:
        estimates["leakage_rate"].extra["leaked_reads_one"] = values["leaked_reads_one"].n
        estimates["leakage_rate"].extra["fit_p_value"] = chosen.p_value(WITHIN_SHOTS)
        faint = "Too few shots form a decaying tail clear of the memoryless histogram."
        estimates |= {name: _missing(name, faint) for name in _LEAKAGE if name not in estimates}
        if tail:
            estimates["tail_decay"].extra["first_flip_count"] = tail.first
    estimates["accuracy_floor"] = quality.accuracy_floor(estimates, chosen, significance, ordered)
    estimates |= _tests(fits, significance)

    flaws = list(map(quality.flaw_of, chosen.stretches, of_stretches))
    for names, reason in _quality_reasons(fits, estimates, flaws, significance):
        for name in names:
            if estimates[name].reason is None:
                estimates[name] = replace(estimates[name], reason=reason)
    if fits.drifts:
        for name in _FITTED:
            estimates[name].extra["note"] = quality.drift_note(fits.change_points, fits.unit)
    arrays["rates_over_time"] = fits.rates_over_time()
    if len(chosen.stretches) > 1:
        reasons = [
            _stretch_reason(stretch, flaw, significance / len(flaws))
            for stretch, flaw in zip(chosen.stretches, flaws, strict=True)
        ]
    else:
        reasons = [estimates["flip_fidelity"].reason]
    arrays["stretches"] = fits.stretches(of_stretches, reasons)
    return estimates


def _add_curves(fits: FitOverTime, arrays: Arrays) -> Tail | None:
    """Put the fitted histograms and run lengths into ``arrays``; return the tail if one fits."""
    record, chosen = fits.record, fits.chosen
    histogram = arrays["flip_histogram"]
    histogram["markov"] = _mean(fits.memoryless, _histogram)
    runs = arrays["run_lengths"]
    # A shot that first reads 0 has a run of ones between its two flips.
    runs["chain_ones"], runs["chain_zeros"] = _mean(chosen, _runs) * runs["shots"]
    if not chosen.leaky:
        return None
    histogram["leakage"] = _mean(chosen, _histogram)
    body = _mean(chosen, _histogram_without_a_leak)
    tail = fit_tail(record, body)
    if tail:
        histogram["tail"] = body + tail.amplitude * tail.decay ** np.arange(record.depth)
    return tail


def _stretch_reason(
    stretch: StretchFit, flaw: quality.Flaw | None, significance: float
) -> str | None:
    """Return why the rates of one of several stretches are bad, if they are."""
    return (
        quality.too_few_flips(stretch.record)
        or quality.misfit(PiecewiseFit([stretch], stretch.findings), significance)
        or (flaw.reason if flaw else None)
    )


def _no_leakage(fits: FitOverTime, body: np.ndarray, significance: float) -> dict[str, Estimate]:
    """Return upper limits on leakage. Its lifetime is then NaN, but not of bad quality."""
    absent = "No leakage-like tail was seen."
    limits = leakage_limits(fits.record, fits.memoryless, body, significance)
    if limits is None:
        reason = f"{absent} The data are too few or too noisy to set a limit on one."
        return {name: _missing(name, reason) for name in _LEAKAGE}
    estimates = {
        name: Estimate(ufloat(np.nan, np.nan), extra={"note": absent}) for name in _LEAKAGE
    }
    for name, limit in zip(("leakage_rate", "tail_amplitude"), limits, strict=True):
        estimates[name] = _upper_limit(limit, significance, shortest_lifetime=LIMIT_LIFETIME)
    return estimates


def _tests(fits: FitOverTime, significance: float) -> dict[str, Estimate]:
    """Return the p-values and the verdict."""

    def by_test(piecewise: PiecewiseFit, names: Any) -> dict[str, float]:
        made = [name for name in names if piecewise.findings[name].tested]
        return {f"{name}_p_value": float(piecewise.findings[name].p_value) for name in made}

    steady, chosen = fits.steady, fits.chosen
    # Leakage builds up along the rounds, so drift is judged on the chosen chain's residuals. If
    # that chain clearly fails, its third state counts as leakage only where level 2 can be read.
    refuted = chosen.p_value(WITHIN_SHOTS) < min(FALSE_ALARM, significance)
    leaks = chosen.leaky and (chosen.stretches[0].model.resolves_level_2 or not refuted)
    memory = {
        "leakage": leaks,
        "drift": fits.drifts or chosen.p_value(DRIFTS) < significance,
        "other": chosen.p_value(CLUSTERING) < significance or leaks != chosen.leaky,
    }
    kinds = ", ".join(kind for kind in memory if memory[kind]) or "none"
    binomial_p = binomial_p_value(fits.record)
    drifts = by_test(chosen, DRIFTS)
    narrow = "The histogram has too few well-filled bins to test."
    tested = steady.findings["burst"].tested or chosen.leaky
    alike = None if tested else "The shots are too much alike to be tested for memory."
    drift_p = min(max(len(drifts), 1) * min(drifts.values(), default=1.0), 1.0)
    return {
        "binomial_p_value": Estimate(binomial_p, narrow if np.isnan(binomial_p) else None),
        "markov_p_value": Estimate(steady.p_value(), alike, by_test(steady, steady.findings)),
        "drift_p_value": Estimate(drift_p, extra=drifts),
        "markovian": Estimate(steady.p_value() >= significance, alike, {"memory": kinds}),
    }


def _quality_reasons(
    fits: FitOverTime,
    estimates: dict[str, Estimate],
    flaws: list[quality.Flaw | None],
    significance: float,
) -> list[tuple[tuple[str, ...], str]]:
    """List the results that are not to be trusted, and why; the first reason takes precedence."""
    chosen = fits.chosen
    listed = []
    resting_on_the_fit = (*_FITTED, *_LEAKAGE, "accuracy_floor")
    if few := quality.too_few_flips(fits.record):
        # Level 2 needs no flips to be seen.
        tests = (
            ("binomial_p_value",)
            if chosen.leaky and chosen.stretches[0].model.resolves_level_2
            else _TESTS
        )
        listed.append(((*_FITTED, "accuracy_floor", *tests), few))
    causes = []
    if fits.drifts:
        causes.append(quality.drift_note(fits.change_points, fits.unit))
    if misfit := quality.misfit(chosen, significance):
        causes.append(misfit)
        # The limit on leakage attributes every long burst to it, and so holds under drift too.
        holds = not chosen.leaky and chosen.p_value(CLUSTERING) >= significance
        listed.append((_FITTED if holds else (*_FITTED, *_LEAKAGE), misfit))
        if chosen.leaky:
            listed.append((("accuracy_floor",), misfit))
    for flaw in filter(None, flaws):
        # A rejected chain has odd rates, so the reason to report is what rejected it.
        reason = causes[-1] if causes and not fits.change_points else flaw.reason
        verdict = () if fits.change_points else _VERDICT
        listed.append(((*resting_on_the_fit, *verdict) if flaw.fatal else _RATES, reason))
    lifetime = estimates["leakage_lifetime"].value
    if lifetime.s > lifetime.n / 2:
        listed.append((("leakage_lifetime",), "Too few leaks were seen to end."))
    return listed
