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
from ..significance import FALSE_ALARM
from . import doubts
from .counting import count_distribution, run_distribution
from .estimates import leak_rate, measure, without_leaks
from .floor import accuracy_floor
from .histogram import LIMIT_LIFETIME, binomial_p_value, fit_tail, leakage_limits
from .history import History, fit_history
from .readouts import Readouts, of_arguments
from .results import Estimate, FlipStatistics
from .selection import CLUSTERING, DRIFTS, WITHIN_SHOTS, Description, Stretch
from .summaries import summarise

_RATES = ("flip_fidelity", "readout_error")
_VERDICT = ("markov_p_value", "markovian")
_TESTS = ("binomial_p_value", "markov_p_value", "drift_p_value", "markovian")
_LEAKAGE = ("tail_amplitude", "tail_decay", "leakage_rate", "leakage_lifetime")
_RESULT_NAMES = (*_RATES, *_TESTS, *_LEAKAGE, "odd_flip_bias", "accuracy_floor")
_FITTED = (*_RATES, "odd_flip_bias")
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
            perhaps 2; or +1 for level 0 and -1 for level 1; or IQ points, as complex numbers or
            along a last axis of I and Q. NaN, ``None`` and masked entries are missing. In bit
            strings, counts and a ``BitArray``, the rightmost bit is round 0.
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
    arrays, reason = summarise(readouts, record), doubts.unusable(readouts, record)
    found: dict[str, Estimate] = {}
    change_points: tuple[int, ...] = ()
    if reason is None and (record.flip_counts.any() or record.result_counts[2:].any()):
        history = fit_history(record, significance)
        found = _analyse(history, arrays, significance, readouts.timed)
        change_points = history.change_points
    elif reason is None:
        reason = "No readout flipped, so there is nothing to test or fit."
        found = _without_flips(record, significance, reason)
    estimates = {name: found.get(name) or _missing(name, reason) for name in _RESULT_NAMES}
    if not readouts.timed:
        for name in ("markov_p_value", "drift_p_value", "markovian", "accuracy_floor"):
            estimates[name].extra["note"] = UNORDERED
        if (drift := estimates["drift_p_value"]).reason is None and drift.value >= significance:
            estimates["drift_p_value"] = replace(drift, reason=f"{UNORDERED.capitalize()}.")
    if record.pieces > 1:
        for name in ("binomial_p_value", "tail_amplitude", "tail_decay", "odd_flip_bias"):
            estimates[name].extra["rounds_per_piece"] = record.depth
    return FlipStatistics(estimates, arrays, change_points)


def _missing(name: str, reason: str | None) -> Estimate:
    if name == "markovian":  # No memory was seen; the reason says that none could be.
        return Estimate(True, reason, {"memory": "none"})
    return Estimate(np.nan if name in _TESTS else ufloat(np.nan, np.nan), reason)


def _zero(limit: float, significance: float, **extra: float) -> Estimate:
    """Report zero, with the error that puts the upper limit at its one-sided confidence."""
    value = ufloat(0, limit / stats.norm.isf(significance))
    return Estimate(value, extra={"upper_limit": float(limit), **extra})


def _without_flips(record: LoneRecord, significance: float, reason: str) -> dict[str, Estimate]:
    limit = float(-np.log(significance) / record.counted.sum())
    rate = _zero(limit, significance)
    return {
        "flip_fidelity": Estimate(1 - 2 * rate.value, extra={"lower_limit": 1 - 2 * limit}),
        "readout_error": _zero(limit, significance),
        **{name: Estimate(1.0, reason) for name in _TESTS if name != "markovian"},
    }


def _mean(description: Description, of_stretch: Callable[[Stretch], np.ndarray]) -> np.ndarray:
    return np.average([of_stretch(s) for s in description.stretches], 0, description.shares)


def _histogram(stretch: Stretch) -> np.ndarray:
    return count_distribution(stretch.model.chain_of_bits(stretch.fit.parameters), stretch.record)


def _histogram_without_a_leak(stretch: Stretch) -> np.ndarray:
    record, parameters = stretch.record, stretch.fit.parameters
    qubit = stretch.qubit
    unleaked = (1 - qubit.starts_leaked) * (1 - leak_rate(record, qubit)) ** record.depth
    return unleaked * count_distribution(without_leaks(stretch, parameters), record)


def _runs(stretch: Stretch) -> np.ndarray:
    return run_distribution(stretch.model.chain_of_bits(stretch.fit.parameters), stretch.record)


def _analyse(
    history: History, arrays: Arrays, significance: float, timed: bool
) -> dict[str, Estimate]:
    """Return the estimates, and put the fitted curves and the stretches into ``arrays``."""
    record, chosen, curves, tail = history.record, history.chosen, arrays["flip_histogram"], None
    curves["markov"] = _mean(history.memoryless, _histogram)
    arrays["run_lengths"]["chain_ones"], arrays["run_lengths"]["chain_zeros"] = (
        _mean(chosen, _runs) * arrays["run_lengths"]["shots"]
    )
    if chosen.leaky:
        curves["leakage"], body = (
            _mean(chosen, _histogram),
            _mean(chosen, _histogram_without_a_leak),
        )
        if tail := fit_tail(record, body):
            curves["tail"] = body + tail.amplitude * tail.decay ** np.arange(record.depth)
    values, of_stretches = measure(chosen, tail)
    found = {name: Estimate(values[name]) for name in _RESULT_NAMES if name in values}
    for name, parts in zip(_RATES, ("flip_from", "misread"), strict=True):
        for part in (f"{parts}_0", f"{parts}_1"):
            found[name].extra.update({part: values[part].n, f"{part}_error": values[part].s})
    if not chosen.leaky:
        found |= _no_leakage(history, curves["markov"], significance)
    else:
        found["leakage_rate"].extra["leaked_reads_one"] = values["leaked_reads_one"].n
        found["leakage_rate"].extra["fit_p_value"] = chosen.p_value(WITHIN_SHOTS)
        faint = "Too few shots form a decaying tail clear of the memoryless histogram."
        found |= {name: _missing(name, faint) for name in _LEAKAGE if name not in found}
        if tail:
            found["tail_decay"].extra["first_flip_count"] = tail.first
    found["accuracy_floor"] = accuracy_floor(found, chosen, significance, timed)
    found |= _tests(history, significance)

    flaws = list(map(doubts.flaw_of, chosen.stretches, of_stretches))
    for names, reason in _doubts(history, found, flaws, significance):
        found |= {n: replace(found[n], reason=reason) for n in names if found[n].reason is None}
    for name in _FITTED if history.drifts else ():
        found[name].extra["note"] = doubts.unsteady(history.change_points, history.unit)
    arrays["rates_over_time"] = history.rates_over_time()
    reasons = [
        doubts.too_few_flips(stretch.record)
        or doubts.misfit(Description([stretch], stretch.findings), significance / len(flaws))
        or (flaw.reason if flaw else None)
        for stretch, flaw in zip(chosen.stretches, flaws, strict=True)
    ]
    only = [found["flip_fidelity"].reason]
    arrays["stretches"] = history.stretches(of_stretches, reasons if len(flaws) > 1 else only)
    return found


def _no_leakage(history: History, body: np.ndarray, significance: float) -> dict[str, Estimate]:
    """Return the limits on leakage. Without a leak there is no lifetime, and that is no fault."""
    absent = "No leakage-like tail was seen."
    limits = leakage_limits(history.record, history.memoryless, body, significance)
    if limits is None:
        reason = f"{absent} The data are too few or too noisy to set a limit on one."
        return {name: _missing(name, reason) for name in _LEAKAGE}
    found = {name: Estimate(ufloat(np.nan, np.nan), extra={"note": absent}) for name in _LEAKAGE}
    for name, limit in zip(("leakage_rate", "tail_amplitude"), limits, strict=True):
        found[name] = _zero(limit, significance, shortest_lifetime=LIMIT_LIFETIME)
    return found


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
    binomial_p, drifts = binomial_p_value(history.record), by_test(chosen, DRIFTS)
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
    found: dict[str, Estimate],
    flaws: list[doubts.Flaw | None],
    significance: float,
) -> list[tuple[tuple[str, ...], str]]:
    """List the results that are not to be trusted, and why; the first reason takes precedence."""
    chosen, listed = history.chosen, []
    resting_on_the_fit = (*_FITTED, *_LEAKAGE, "accuracy_floor")
    if few := doubts.too_few_flips(history.record):
        # Level 2 needs no flips to be seen.
        tests = _TESTS[:1] if chosen.leaky and chosen.stretches[0].model.sees_2 else _TESTS
        listed.append(((*_FITTED, "accuracy_floor", *tests), few))
    causes = []
    if history.drifts:
        causes.append(doubts.unsteady(history.change_points, history.unit))
    if misfit := doubts.misfit(chosen, significance):
        causes.append(misfit)
        # A limit on leakage blames it for every long burst, so a drift leaves that limit valid.
        holds = not chosen.leaky and chosen.p_value(CLUSTERING) >= significance
        listed.append((_FITTED if holds else (*_FITTED, *_LEAKAGE), misfit))
        listed += [(("accuracy_floor",), misfit)] * chosen.leaky
    for flaw in filter(None, flaws):
        # A chain that is rejected gets strange rates, and the cause is what rejected it.
        reason = causes[-1] if causes and not history.change_points else flaw.reason
        verdict = () if history.change_points else _VERDICT
        listed.append(((*resting_on_the_fit, *verdict) if flaw.nonsense else _RATES, reason))
    lifetime = found["leakage_lifetime"].value
    if lifetime.s > lifetime.n / 2:
        listed.append((("leakage_lifetime",), "Too few leaks were seen to end."))
    return listed
