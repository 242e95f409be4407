"""The results of a qubit's repeated readouts, each judged by whether the data support it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats
from uncertainties import ufloat

from ..markov.drift import UNORDERED
from ..markov.fitting import Fit
from ..markov.memory import Finding
from ..records import Record
from .counting import count_distribution
from .estimates import leak_rate, measure, without_leaks
from .histogram import LIMIT_LIFETIME, binomial_p_value, fit_tail, leakage_limits
from .readouts import read_input
from .results import Estimate, FlipStatistics
from .selection import agreement, choose_chain, level_of_each
from .summaries import summarise

_RATES = ("flip_fidelity", "readout_error")
_TESTS = ("binomial_p_value", "markov_p_value", "drift_p_value", "markovian")
_LEAKAGE = ("tail_amplitude", "tail_decay", "leakage_rate", "leakage_lifetime")
_NAMES = (*_RATES, *_TESTS, *_LEAKAGE, "odd_flip_bias", "accuracy_floor")
_DRIFTS = ("time_drift", "round_drift")
_LEAST_SHOTS, _LEAST_ROUNDS, _LEAST_FLIPS = 50, 4, 50
_LARGEST_ERROR = 0.02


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
        record: Shots by rounds, round 0 first, with any twirl undone: a bool or integer array, a
            ``BitArray`` or a counts dictionary (the rightmost bit is round 0).
        circuit: For each shot, the index of its circuit, which increases with time. Without it,
            rows are taken to be in time order, and counts to have no order.
        twirl: Circuits by rounds. The physical readout is ``record ^ twirl[circuit]``.
        neighbour: For each shot, the neighbour's Pauli at the end: +1 (ideal) or -1.
        significance: The false-alarm rate of ``markovian``. Limits have confidence one minus it.

    Returns:
        Every result, with bad quality and a reason where the data cannot support it.

    Raises:
        TypeError: If an array holds the wrong kind of element.
        ValueError: If an argument has the wrong shape or values.

    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> state = np.cumsum(rng.random((5000, 40)) < 0.01, axis=1) % 2
    >>> stats = flip_statistics(state ^ (rng.random(state.shape) < 0.02))
    >>> print(f"{stats.flip_fidelity.n:.2f} {stats.readout_error.n:.2f}")
    0.98 0.02
    >>> stats.binomial_p_value < 0.01, stats.markovian
    (True, True)
    """
    if not (isinstance(significance, Real) and 0 < significance < 0.5):
        raise ValueError(f"significance must lie between 0 and 0.5, not {significance!r}.")
    timed = circuit is not None or not isinstance(record, Mapping)
    return statistics_of(*read_input(record, circuit, twirl, neighbour), float(significance), timed)


def statistics_of(
    record: Record, neighbour: np.ndarray | None, significance: float, timed: bool
) -> FlipStatistics:
    """Analyse a record of ``readouts.py``; if ``timed``, its shots' order in time is known."""
    arrays, reason = summarise(record, neighbour), _unusable(record)
    found: dict[str, Estimate] = {}
    if reason is None and record.flip_counts.any():
        found, curves = _analyse(record, significance, timed)
        arrays["flip_histogram"].update(curves)
    elif reason is None:
        reason = "No readout flipped, so there is nothing to test or fit."
        found = _without_flips(record, significance, reason)
    estimates = {name: found.get(name) or _missing(name, reason) for name in _NAMES}
    if not timed:
        for name in ("markov_p_value", "drift_p_value", "markovian", "accuracy_floor"):
            estimates[name].extra["note"] = UNORDERED
        if (drift := estimates["drift_p_value"]).reason is None and drift.value >= significance:
            estimates["drift_p_value"] = replace(drift, reason=f"{UNORDERED.capitalize()}.")
    return FlipStatistics(estimates, arrays)


def _missing(name: str, reason: str | None) -> Estimate:
    if name == "markovian":  # No memory was seen; the reason says that none could be.
        return Estimate(True, reason, {"memory": "none"})
    return Estimate(np.nan if name in _TESTS else ufloat(np.nan, np.nan), reason)


def _unusable(record: Record) -> str | None:
    if len(record.counts) < _LEAST_SHOTS:
        return f"Too few shots: {len(record.counts)}, where at least {_LEAST_SHOTS} are needed."
    if record.depth < _LEAST_ROUNDS:
        return f"Too few rounds: {record.depth}, where at least {_LEAST_ROUNDS} are needed."
    ones = np.mean(record.readings != record.twirl[:, record.circuit])
    if ones == 1 or (0.2 < record.twirl.mean() < 0.8 and min(ones, 1 - ones) < 0.02):
        return f"The qubit is stuck: {max(ones, 1 - ones):.1%} of its readouts are {round(ones)}."
    if agreement(record, 2) < 0.1:
        return "The readouts are close to coin tosses, so flips cannot be told from misreads."
    return None


def _zero(limit: float, significance: float, **extra: float) -> Estimate:
    """Report zero, with the error that puts the upper limit at its one-sided confidence."""
    value = ufloat(0, limit / stats.norm.isf(significance))
    return Estimate(value, extra={"upper_limit": float(limit), **extra})


def _without_flips(record: Record, significance: float, reason: str) -> dict[str, Estimate]:
    limit = float(-np.log(significance) / (len(record.counts) * (record.depth - 1)))
    rate = _zero(limit, significance)
    return {
        "flip_fidelity": Estimate(1 - 2 * rate.value, extra={"lower_limit": 1 - 2 * limit}),
        "readout_error": _zero(limit, significance),
        **{name: Estimate(1.0, reason) for name in _TESTS if name != "markovian"},
    }


def _combined(findings: list[Finding]) -> float:
    """Return the Bonferroni p-value of the tests that could be made."""
    p_values = [finding.p_value for finding in findings if finding.tested]
    return float(min(len(p_values) * min(p_values), 1)) if p_values else 1.0


def _analyse(
    record: Record, significance: float, timed: bool
) -> tuple[dict[str, Estimate], dict[str, Any]]:
    """Return the estimates and the histogram's fitted curves."""
    (null, findings), (fit, left) = choose_chain(record, significance)
    markov_p, level = _combined(list(findings.values())), level_of_each(findings, significance)
    # Leakage builds up along the rounds, so drift is judged by what the chosen chain leaves.
    seen = {name for name, finding in left.items() if finding.p_value < level}
    memory = {"leakage": fit is not null, "drift": seen & {*_DRIFTS}, "other": seen - {*_DRIFTS}}

    curves = {"markov": count_distribution(null.model.chain(null.parameters), record)}
    (qubit,), tail = fit.model.transmons(fit.parameters), None
    if memory["leakage"]:
        body = count_distribution(without_leaks(fit, fit.parameters), record)
        body *= (1 - leak_rate(record, qubit)) ** record.depth
        tail = fit_tail(record, body)
        curves["leakage"] = count_distribution(fit.model.chain(fit.parameters), record)
        if tail is not None:
            curves["tail"] = body + tail[0][0] * tail[0][1] ** np.arange(record.depth)
    found = {name: Estimate(value) for name, value in measure(fit, tail).items()}
    found["readout_error"].extra.update({name: qubit[name] for name in ("misread_0", "misread_1")})
    if memory["leakage"]:
        found["leakage_rate"].extra.update(
            leaked_reads_one=qubit["leaked_reads_1"], fit_p_value=_combined(list(left.values()))
        )
        if tail is not None:
            found["tail_decay"].extra["first_flip_count"] = tail[2]
        absent = "Too few shots form a decaying tail clear of the memoryless histogram."
    else:
        limits = leakage_limits(record, null, curves["markov"], significance)
        absent = "No leakage-like tail was seen."
        if limits is None:
            absent += " The data are too few or too noisy to set a limit on one."
        for name, limit in zip(("leakage_rate", "tail_amplitude"), limits or (), strict=False):
            found[name] = _zero(limit, significance, shortest_lifetime=LIMIT_LIFETIME)
    found |= {name: _missing(name, absent) for name in _LEAKAGE if name not in found}
    found["accuracy_floor"] = _floor(found, left, seen, significance, timed)

    binomial_p = binomial_p_value(record)
    narrow = "The histogram has too few well-filled bins to test."
    found["binomial_p_value"] = Estimate(binomial_p, narrow if np.isnan(binomial_p) else None)
    tested = findings["burst"].tested
    alike = None if tested else "The shots are too much alike to be tested for memory."
    found["markov_p_value"] = Estimate(markov_p, alike, _by_test(findings))
    drifts = {name: left[name] for name in _DRIFTS}
    found["drift_p_value"] = Estimate(_combined(list(drifts.values())), extra=_by_test(drifts))
    markovian = markov_p >= significance
    kinds = ", ".join(kind for kind in memory if memory[kind]) or "none"
    found["markovian"] = Estimate(markovian, alike, {"memory": kinds})

    for names, reason in _doubts(record, fit, found, kinds):
        found |= {n: replace(found[n], reason=reason) for n in names if found[n].reason is None}
    return found, curves


def _by_test(findings: dict[str, Finding]) -> dict[str, float]:
    return {f"{name}_p_value": float(f.p_value) for name, f in findings.items() if f.tested}


def _floor(
    found: dict[str, Estimate],
    findings: dict[str, Finding],
    seen: set[str],
    significance: float,
    timed: bool,
) -> Estimate:
    """Add the fidelity lost to leakage in a round and the r.m.s. variation of the fidelity.

    A flip rate that varies by σ moves the fidelity by 2σ/(1 − 2q)². Its variance has a part from
    each drift, and one between shots: the covariance of a shot's blocks. The value has the parts
    that were ``seen``, and the upper limit all the drift that the data allow. Unless the shots are
    ``timed``, only that covariance limits the drift, and the value too has it at its limit.
    """
    leakage, sigmas = found["leakage_rate"], stats.norm.isf(significance)
    lost = abs(found["flip_fidelity"].value.n) * leakage.value
    variance, most = 0.0, 0.0
    clustering = "burst" if seen & {"burst", "long_range"} == {"burst"} else "long_range"
    for name, power in ((clustering, 1), *((drift, 2) for drift in _DRIFTS)):
        finding = findings[name]
        if not finding.tested or (name == clustering and timed and name not in seen):
            continue
        highest = max(finding.size, 0) + sigmas * finding.error
        most += highest**power
        if name == clustering and not timed:
            variance += ufloat(highest, finding.error)
        elif name in seen and finding.size > 0:
            variance += ufloat(finding.size, finding.error) ** power
    factor = 2 / (1 - 2 * found["readout_error"].value.n) ** 2
    floor = lost + factor * variance**0.5
    if not (timed or findings[clustering].tested):
        return Estimate(floor, "Without the order of the shots, the data set no limit on drift.")
    if leakage.reason is not None:
        return Estimate(floor, leakage.reason)
    limit = lost.n + sigmas * lost.s + factor * most**0.5
    return Estimate(floor, extra={"upper_limit": float(limit)})


def _doubts(
    record: Record, fit: Fit, found: dict[str, Estimate], kinds: str
) -> list[tuple[tuple[str, ...], str]]:
    """List the results that are not to be trusted, and why; the first reason takes precedence."""
    doubts: list[tuple[tuple[str, ...], str]] = []
    (qubit,) = fit.model.transmons(fit.parameters)
    fitted = (*_RATES, "odd_flip_bias", "accuracy_floor")
    if not fit.converged:
        doubts.append(((*fitted, *_LEAKAGE, *_TESTS[1:]), "The fit did not converge."))
    flips = int(record.flip_counts[0].sum())
    if flips < _LEAST_FLIPS:
        reason = f"Too few flips: {flips}, where at least {_LEAST_FLIPS} are needed."
        doubts.append(((*fitted, *_TESTS), reason))
    if "other" in kinds and "leakage" not in kinds:
        reason = "The readouts have memory that neither leakage nor drift explains."
        doubts.append(((*_RATES, "odd_flip_bias"), reason))
    if not record.twirl.any() and abs(qubit["misread_1"] - qubit["misread_0"]) > 0.15:
        reason = "One state reads so erratically that it may be a leaked one; twirl the MCMs."
        verdicts = ("markovian", "markov_p_value") if found["markovian"].value else ()
        doubts.append(((*fitted, *_LEAKAGE, *verdicts), reason))
    # A state that is left at once cannot be told from a misread of the other state.
    pull = sum(qubit[f"decay_{side}"] - qubit[f"excitation_{side}"] for side in ("before", "after"))
    if abs(pull) > 0.3 or max(found[name].value.s for name in _RATES) > _LARGEST_ERROR:
        reason = "One state is held too rarely to measure its flips and misreads; twirl the MCMs."
        doubts.append((_RATES, reason))
    lifetime = found["leakage_lifetime"].value
    if lifetime.s > lifetime.n / 2:
        doubts.append((("leakage_lifetime",), "Too few leaks were seen to end."))
    return doubts
