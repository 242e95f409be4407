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
from ..records import LoneRecord
from ..significance import FALSE_ALARM, SIGNIFICANT
from . import doubts
from .counting import count_distribution, run_distribution
from .estimates import leak_rate, measure, without_leaks
from .floor import accuracy_floor
from .histogram import LIMIT_LIFETIME, Tail, binomial_p_value, fit_tail, leakage_limits
from .history import History, fit_history
from .readouts import Readouts, of_arguments
from .results import Estimate, FlipStatistics
from .selection import CLUSTERING, DRIFTS, WITHIN_SHOTS, Description, Stretch
from .summaries import summarise

_RATES = ("flip_fidelity", "readout_error")
#: The physical rates that each of the ``_RATES`` lists in its ``extra``.
_BY_STATE = {
    "flip_fidelity": ("flip_from_0", "flip_from_1"),
    "readout_error": ("misread_0", "misread_1"),
}
_VERDICT = ("markov_p_value", "markovian")
_TESTS = ("binomial_p_value", "markov_p_value", "drift_p_value", "markovian")
_LEAKAGE = ("tail_amplitude", "tail_decay", "leakage_rate", "leakage_lifetime")
_RESULT_NAMES = (*_RATES, *_TESTS, *_LEAKAGE, "odd_flip_bias", "accuracy_floor")
_FITTED = (*_RATES, "odd_flip_bias")
_POSSIBLE = {
    "flip_fidelity": (-1.0, 1.0),
    "readout_error": (0.0, 0.5),
    "leakage_rate": (0.0, 1.0),
    "leakage_lifetime": (1.0, np.inf),
    "accuracy_floor": (0.0, 1.0),
}
Arrays = dict[str, dict[str, Any]]


def flip_statistics(
    record: Any,
    *,
    circuit: Any = None,
    twirl: Any = None,
    neighbour: Any = None,
    significance: float = 0.01,
) -> FlipStatistics:
    """Test one qubit's repeated readouts for memory, and measure its flips and misreads.

    A flip is a readout that differs from the one before it. The memoryless model is a two-state
    hidden Markov chain whose flips and misreads depend on the physical state.

    Args:
        record: Shots by rounds with round 0 first, or a single trace. It holds the levels 0, 1 and
            perhaps 2; or +1 for level 0 and -1 for level 1; or voltages; or IQ points, as complex
            numbers or along a last axis of I and Q. NaN, ``None`` and masked entries are missing.
            In bit strings, counts and a ``BitArray``, the rightmost bit is round 0.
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
    if not (isinstance(significance, Real) and 0 < significance < 0.5):
        raise ValueError(f"significance must lie between 0 and 0.5, not {significance!r}.")
    return statistics_of(of_arguments(record, circuit, twirl, neighbour), float(significance))


def statistics_of(readouts: Readouts, significance: float) -> FlipStatistics:
    """Analyse one qubit's readouts."""
    record = readouts.in_pieces()
    arrays = summarise(readouts, record)
    reason = doubts.unusable(readouts, record)
    supported: dict[str, Estimate] = {}
    change_points: tuple[int, ...] = ()
    if reason is None and (record.flip_counts.any() or record.result_counts[2:].any()):
        history = fit_history(record, significance)
        supported = _analyse(history, arrays, significance, readouts.timed)
        change_points = history.change_points
    elif reason is None:
        reason = "No readout flipped, so there is nothing to test or fit."
        supported = _without_flips(record, significance, reason)
    estimates = {name: supported.get(name) or _missing(name, reason) for name in _RESULT_NAMES}
    for name, limits in _POSSIBLE.items():
        estimates[name] = _within(estimates[name], *limits)
    if not readouts.timed:
        for name in ("markov_p_value", "drift_p_value", "markovian", "accuracy_floor"):
            estimates[name].extra["note"] = UNORDERED
        drift = estimates["drift_p_value"]
        if drift.reason is None and drift.value >= significance:
            estimates["drift_p_value"] = replace(drift, reason=f"{UNORDERED.capitalize()}.")
    if record.pieces > 1:
        for name in ("binomial_p_value", "tail_amplitude", "tail_decay", "odd_flip_bias"):
            estimates[name].extra["rounds_per_piece"] = record.depth
    return FlipStatistics(estimates, arrays, change_points)


def _within(estimate: Estimate, low: float, high: float) -> Estimate:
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


def _zero(limit: float, significance: float, **extra: float) -> Estimate:
    """Report zero, with the error that puts the upper limit at its one-sided confidence."""
    value = ufloat(0, limit / stats.norm.isf(significance))
    return Estimate(value, extra={"upper_limit": float(limit), **extra})


def _without_flips(record: LoneRecord, significance: float, reason: str) -> dict[str, Estimate]:
    """Return limits. N chances show no flip with the probability e^(−pN), so p < −log(α)/N."""
    limit = float(-np.log(significance) / record.counted.sum())
    rate = _zero(limit, significance)
    return {
        "flip_fidelity": Estimate(1 - 2 * rate.value, extra={"lower_limit": 1 - 2 * limit}),
        "readout_error": _zero(limit, significance),
        **{name: Estimate(1.0, reason) for name in _TESTS if name != "markovian"},
    }


def _mean(description: Description, of_stretch: Callable[[Stretch], np.ndarray]) -> np.ndarray:
    curves = [of_stretch(stretch) for stretch in description.stretches]
    return np.average(curves, axis=0, weights=description.shares)


def _histogram(stretch: Stretch) -> np.ndarray:
    return count_distribution(stretch.model.chain_of_bits(stretch.fit.parameters), stretch.record)


def _histogram_without_a_leak(stretch: Stretch) -> np.ndarray:
    """Return the probability that a shot has each flip count and never leaks."""
    record = stretch.record
    qubit = stretch.qubit
    unleaked = (1 - qubit.starts_leaked) * (1 - leak_rate(record, qubit)) ** record.depth
    return unleaked * count_distribution(without_leaks(stretch, stretch.fit.parameters), record)


def _runs(stretch: Stretch) -> np.ndarray:
    return run_distribution(stretch.model.chain_of_bits(stretch.fit.parameters), stretch.record)


def _analyse(
    history: History, arrays: Arrays, significance: float, timed: bool
) -> dict[str, Estimate]:
    """Return the estimates, and put the fitted curves and the stretches into ``arrays``."""
    chosen = history.chosen
    tail = _add_curves(history, arrays)
    values, of_stretches = measure(chosen, tail)
    estimates = {name: Estimate(values[name]) for name in _RESULT_NAMES if name in values}
    for name, rates in _BY_STATE.items():
        for rate in rates:
            estimates[name].extra.update({rate: values[rate].n, f"{rate}_error": values[rate].s})
    if not chosen.leaky:
        estimates |= _no_leakage(history, arrays["flip_histogram"]["markov"], significance)
    else:
        estimates["leakage_rate"].extra["leaked_reads_one"] = values["leaked_reads_one"].n
        estimates["leakage_rate"].extra["fit_p_value"] = chosen.p_value(WITHIN_SHOTS)
        faint = "Too few shots form a decaying tail clear of the memoryless histogram."
        estimates |= {name: _missing(name, faint) for name in _LEAKAGE if name not in estimates}
        if tail:
            estimates["tail_decay"].extra["first_flip_count"] = tail.first
    estimates["accuracy_floor"] = accuracy_floor(estimates, chosen, significance, timed)
    estimates |= _tests(history, significance)

    flaws = list(map(doubts.flaw_of, chosen.stretches, of_stretches))
    for names, reason in _doubts(history, estimates, flaws, significance):
        for name in names:
            if estimates[name].reason is None:
                estimates[name] = replace(estimates[name], reason=reason)
    if history.drifts:
        for name in _FITTED:
            estimates[name].extra["note"] = doubts.unsteady(history.change_points, history.unit)
    arrays["rates_over_time"] = history.rates_over_time()
    if len(chosen.stretches) > 1:
        reasons = [
            _stretch_reason(stretch, flaw, significance / len(flaws))
            for stretch, flaw in zip(chosen.stretches, flaws, strict=True)
        ]
    else:
        reasons = [estimates["flip_fidelity"].reason]
    arrays["stretches"] = history.stretches(of_stretches, reasons)
    return estimates


def _add_curves(history: History, arrays: Arrays) -> Tail | None:
    """Put the fitted histograms and run lengths into ``arrays``; return the tail if one fits."""
    record, chosen = history.record, history.chosen
    histogram = arrays["flip_histogram"]
    histogram["markov"] = _mean(history.memoryless, _histogram)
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


def _stretch_reason(stretch: Stretch, flaw: doubts.Flaw | None, significance: float) -> str | None:
    """Return why the rates of one of several stretches are bad, if they are."""
    return (
        doubts.too_few_flips(stretch.record)
        or doubts.misfit(Description([stretch], stretch.findings), significance)
        or (flaw.reason if flaw else None)
    )


def _no_leakage(history: History, body: np.ndarray, significance: float) -> dict[str, Estimate]:
    """Return the limits on leakage. Without a leak there is no lifetime, and that is no fault."""
    absent = "No leakage-like tail was seen."
    limits = leakage_limits(history.record, history.memoryless, body, significance)
    if limits is None:
        reason = f"{absent} The data are too few or too noisy to set a limit on one."
        return {name: _missing(name, reason) for name in _LEAKAGE}
    estimates = {
        name: Estimate(ufloat(np.nan, np.nan), extra={"note": absent}) for name in _LEAKAGE
    }
    for name, limit in zip(("leakage_rate", "tail_amplitude"), limits, strict=True):
        estimates[name] = _zero(limit, significance, shortest_lifetime=LIMIT_LIFETIME)
    return estimates


def _tests(history: History, significance: float) -> dict[str, Estimate]:
    """Return the p-values and the verdict."""

    def by_test(description: Description, names: Any) -> dict[str, float]:
        made = [name for name in names if description.findings[name].tested]
        return {f"{name}_p_value": float(description.findings[name].p_value) for name in made}

    steady, chosen = history.steady, history.chosen
    # Leakage builds up along the rounds, so drift is judged by what the chosen chain leaves.
    # A leaked state that is never read as such, in a chain that clearly fails, may be anything.
    refuted = chosen.p_value(WITHIN_SHOTS) < min(FALSE_ALARM, significance)
    leaks = chosen.leaky and (chosen.stretches[0].model.sees_2 or not refuted)
    memory = {
        "leakage": leaks,
        "drift": history.drifts or chosen.p_value(DRIFTS) < significance,
        "other": chosen.p_value(CLUSTERING) < significance or leaks != chosen.leaky,
    }
    kinds = ", ".join(kind for kind in memory if memory[kind]) or "none"
    binomial_p = binomial_p_value(history.record)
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


def _doubts(
    history: History,
    estimates: dict[str, Estimate],
    flaws: list[doubts.Flaw | None],
    significance: float,
) -> list[tuple[tuple[str, ...], str]]:
    """List the results that are not to be trusted, and why; the first reason takes precedence."""
    chosen = history.chosen
    listed = []
    resting_on_the_fit = (*_FITTED, *_LEAKAGE, "accuracy_floor")
    if few := doubts.too_few_flips(history.record):
        # Level 2 needs no flips to be seen.
        tests = (
            ("binomial_p_value",) if chosen.leaky and chosen.stretches[0].model.sees_2 else _TESTS
        )
        listed.append(((*_FITTED, "accuracy_floor", *tests), few))
    causes = []
    if history.drifts:
        causes.append(doubts.unsteady(history.change_points, history.unit))
    if misfit := doubts.misfit(chosen, significance):
        causes.append(misfit)
        # A limit on leakage blames it for every long burst, so a drift leaves that limit valid.
        holds = not chosen.leaky and chosen.p_value(CLUSTERING) >= significance
        listed.append((_FITTED if holds else (*_FITTED, *_LEAKAGE), misfit))
        if chosen.leaky:
            listed.append((("accuracy_floor",), misfit))
    for flaw in filter(None, flaws):
        # A chain that is rejected gets strange rates, and the cause is what rejected it.
        reason = causes[-1] if causes and not history.change_points else flaw.reason
        verdict = () if history.change_points else _VERDICT
        listed.append(((*resting_on_the_fit, *verdict) if flaw.nonsense else _RATES, reason))
    lifetime = estimates["leakage_lifetime"].value
    if lifetime.s > lifetime.n / 2:
        listed.append((("leakage_lifetime",), "Too few leaks were seen to end."))
    return listed
