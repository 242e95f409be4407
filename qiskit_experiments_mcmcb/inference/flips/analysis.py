"""Choose the model that the readouts support, and judge each result."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats
from uncertainties import ufloat

from .chain import FLIP, LEAK, LEAKED_READS_ONE, MISREAD, Blocks, count_distribution
from .estimates import measure
from .fitting import Fit, fit_chain
from .histogram import LIMIT_LIFETIME, binomial_p_value, fit_tail, leakage_limits
from .memory import Finding, look_for_memory
from .readouts import Readouts, read_input, read_neighbour
from .results import Estimate, FlipStatistics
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
    data = read_input(record, circuit, twirl)
    arrays = summarise(data, None if neighbour is None else read_neighbour(neighbour, data.shots))
    reason = _unusable(data)
    if reason is not None:
        found = {}
    elif data.flip_counts.any():
        found, curves = _analyse(data, float(significance))
        arrays["flip_histogram"].update(curves)
    else:
        reason = "No readout flipped, so there is nothing to test or fit."
        found = _without_flips(data, float(significance), reason)
    return FlipStatistics({n: found.get(n) or _missing(n, reason) for n in _NAMES}, arrays)


def _missing(name: str, reason: str | None) -> Estimate:
    if name == "markovian":  # No memory was seen; the reason says that none could be.
        return Estimate(True, reason, {"memory": "none"})
    return Estimate(np.nan if name in _TESTS else ufloat(np.nan, np.nan), reason)


def _agreement(data: Readouts, lag: int) -> float:
    """Return the mean product of the signs read ``lag`` rounds apart."""
    differs = data.bits[:, lag:] != data.bits[:, :-lag]
    return 1 - 2 * np.count_nonzero(differs) / differs.size


def _unusable(data: Readouts) -> str | None:
    if data.shots < _LEAST_SHOTS:
        return f"Too few shots: {data.shots}, where at least {_LEAST_SHOTS} are needed."
    if data.rounds < _LEAST_ROUNDS:
        return f"Too few rounds: {data.rounds}, where at least {_LEAST_ROUNDS} are needed."
    ones = np.count_nonzero(data.bits ^ data.twirls[data.twirl_index]) / data.bits.size
    if ones == 1 or (0.2 < data.twirls.mean() < 0.8 and min(ones, 1 - ones) < 0.02):
        return f"The qubit is stuck: {max(ones, 1 - ones):.1%} of its readouts are {round(ones)}."
    if _agreement(data, 2) < 0.1:
        return "The readouts are close to coin tosses, so flips cannot be told from misreads."
    return None


def _zero(limit: float, significance: float, **extra: float) -> Estimate:
    """Report zero, with the error that puts the upper limit at its one-sided confidence."""
    value = ufloat(0, limit / stats.norm.isf(significance))
    return Estimate(value, extra={"upper_limit": float(limit), **extra})


def _without_flips(data: Readouts, significance: float, reason: str) -> dict[str, Estimate]:
    limit = float(-np.log(significance) / data.flips.size)
    rate = _zero(limit, significance)
    return {
        "flip_fidelity": Estimate(1 - 2 * rate.value, extra={"lower_limit": 1 - 2 * limit}),
        "readout_error": _zero(limit, significance),
        **{name: Estimate(1.0, reason) for name in _TESTS if name != "markovian"},
    }


def _first_guess(data: Readouts) -> np.ndarray:
    """Solve the symmetric chain, whose agreement at lag k is (1 - 2 misread)^2 fidelity^k."""
    near, far = _agreement(data, 1), _agreement(data, 2)
    fidelity = np.copysign(far / max(abs(near), far), near)
    least = 0.02 * min(1 - near, 1)
    flip, misread = (1 - fidelity) / 2, (1 - abs(near) / np.sqrt(far)) / 2
    flip, misread = np.clip(flip, least, 0.99), np.clip(misread, least, 0.4)
    return np.repeat([flip, misread, np.clip(data.bits[:, 0].mean(), 1e-3, 0.999)], [4, 2, 2])


def _combined(findings: list[Finding]) -> float:
    """Return the Bonferroni p-value of the tests that could be made."""
    p_values = [finding.p_value for finding in findings if finding.tested]
    return float(min(len(p_values) * min(p_values), 1)) if p_values else 1.0


def _try_leakage(
    data: Readouts, blocks: Blocks, null: Fit, findings: dict[str, Finding], level: float
) -> tuple[Fit, dict[str, Finding]]:
    """Return the chosen chain and the memory that it leaves unexplained.

    A leaked state is chosen if flips cluster, and it is significant and removes most of that.
    """
    clustered = [n for n in ("burst", "long_range") if findings[n].p_value < level]
    if not clustered or min(findings["burst"].size, findings[clustered[0]].size) <= 0:
        return null, findings
    # One leak adds about twenty to the summed covariance of neighbouring blocks.
    rate = min(findings["burst"].size / (20 * data.bits.size), 0.05)
    guess = np.append(_first_guess(data), [rate, 0.9, 0.5])
    guess[MISREAD] = np.maximum(guess[MISREAD] - 4 * rate, guess[MISREAD] / 10)
    fit = fit_chain(guess, bool(data.twirls.any()), blocks)
    left = look_for_memory(data, blocks, fit.likelihood.forecast)
    gain = 2 * (fit.likelihood.log - null.likelihood.log)
    if (
        gain > stats.chi2.isf(level, 3)
        and left[clustered[0]].size < findings[clustered[0]].size / 2
    ):
        return fit, left
    return null, findings


def _analyse(data: Readouts, significance: float) -> tuple[dict[str, Estimate], dict[str, Any]]:
    """Return the estimates and the histogram's fitted curves."""
    blocks = Blocks.cut(data)
    null = fit_chain(_first_guess(data), bool(data.twirls.any()), blocks)
    findings = look_for_memory(data, blocks, null.likelihood.forecast)
    level = significance / max(sum(finding.tested for finding in findings.values()), 1)
    markov_p, burst = _combined(list(findings.values())), findings["burst"]
    fit, left = _try_leakage(data, blocks, null, findings, level)
    # Leakage builds up along the rounds, so drift is judged by what the chosen chain leaves.
    seen = {name for name, finding in left.items() if finding.p_value < level}
    memory = {"leakage": fit is not null, "drift": seen & {*_DRIFTS}, "other": seen - {*_DRIFTS}}

    curves = {"markov": count_distribution(null.theta, data)}
    tail = None
    if memory["leakage"]:
        body = count_distribution(fit.theta[:LEAK], data) * (1 - fit.theta[LEAK]) ** data.rounds
        tail = fit_tail(data, body)
        curves["leakage"] = count_distribution(fit.theta, data)
        if tail is not None:
            curves["tail"] = body + tail[0][0] * tail[0][1] ** np.arange(data.rounds)
    found = {name: Estimate(value) for name, value in measure(data, fit, tail).items()}
    found["readout_error"].extra.update(
        zip(("misread_0", "misread_1"), fit.theta[MISREAD].tolist(), strict=True)
    )
    if memory["leakage"]:
        found["leakage_rate"].extra.update(
            leaked_reads_one=float(fit.theta[LEAKED_READS_ONE]),
            fit_p_value=_combined(list(left.values())),
        )
        if tail is not None:
            found["tail_decay"].extra["first_flip_count"] = tail[2]
        absent = "Too few shots form a decaying tail clear of the memoryless histogram."
    else:
        limits = leakage_limits(data, null.theta, curves["markov"], significance)
        absent = "No leakage-like tail was seen."
        if limits is None:
            absent += " The data are too few or too noisy to set a limit on one."
        for name, limit in zip(("leakage_rate", "tail_amplitude"), limits or (), strict=False):
            found[name] = _zero(limit, significance, shortest_lifetime=LIMIT_LIFETIME)
    found |= {name: _missing(name, absent) for name in _LEAKAGE if name not in found}
    found["accuracy_floor"] = _floor(found, [left[n] for n in _DRIFTS if n in seen], significance)

    binomial_p = binomial_p_value(data)
    narrow = "The histogram has too few well-filled bins to test."
    found["binomial_p_value"] = Estimate(binomial_p, narrow if np.isnan(binomial_p) else None)
    alike = None if burst.tested else "The shots are too much alike to be tested for memory."
    found["markov_p_value"] = Estimate(markov_p, alike, _by_test(findings))
    drifts = {name: left[name] for name in _DRIFTS}
    found["drift_p_value"] = Estimate(_combined(list(drifts.values())), extra=_by_test(drifts))
    markovian = markov_p >= significance
    kinds = ", ".join(kind for kind in memory if memory[kind]) or "none"
    found["markovian"] = Estimate(markovian, alike, {"memory": kinds})

    for names, reason in _doubts(data, fit, found, kinds):
        found |= {n: replace(found[n], reason=reason) for n in names if found[n].reason is None}
    return found, curves


def _by_test(findings: dict[str, Finding]) -> dict[str, float]:
    return {f"{name}_p_value": float(f.p_value) for name, f in findings.items() if f.tested}


def _floor(found: dict[str, Estimate], drifts: list[Finding], significance: float) -> Estimate:
    """Add the fidelity lost to leakage in a round and the r.m.s. drift of the fidelity."""
    leakage = found["leakage_rate"]
    floor = abs(found["flip_fidelity"].value.n) * leakage.value
    if drifts:
        contrast = (1 - 2 * found["readout_error"].value.n) ** 2
        floor += 2 * sum(ufloat(d.size, d.error) ** 2 for d in drifts) ** 0.5 / contrast
    if leakage.reason is not None:
        return Estimate(floor, leakage.reason)
    limit = floor.n + stats.norm.isf(significance) * floor.s
    return Estimate(floor, extra={"upper_limit": float(limit)})


def _doubts(
    data: Readouts, fit: Fit, found: dict[str, Estimate], kinds: str
) -> list[tuple[tuple[str, ...], str]]:
    """List the results that are not to be trusted, and why; the first reason takes precedence."""
    doubts: list[tuple[tuple[str, ...], str]] = []
    fitted = (*_RATES, "odd_flip_bias", "accuracy_floor")
    if not fit.converged:
        doubts.append(((*fitted, *_LEAKAGE, *_TESTS[1:]), "The fit did not converge."))
    flips = int(data.flip_counts.sum())
    if flips < _LEAST_FLIPS:
        reason = f"Too few flips: {flips}, where at least {_LEAST_FLIPS} are needed."
        doubts.append(((*fitted, *_TESTS), reason))
    if "other" in kinds and "leakage" not in kinds:
        doubts.append((fitted, "The readouts have memory that neither leakage nor drift explains."))
    if not data.twirls.any() and np.ptp(fit.theta[MISREAD]) > 0.15:
        reason = "One state reads so erratically that it may be a leaked one; twirl the MCMs."
        verdicts = ("markovian", "markov_p_value") if found["markovian"].value else ()
        doubts.append(((*fitted, *_LEAKAGE, *verdicts), reason))
    # A state that is left at once cannot be told from a misread of the other state.
    fleeting = abs(np.subtract(*fit.theta[FLIP][:2])) > 0.3
    if fleeting or max(found[name].value.s for name in _RATES) > _LARGEST_ERROR:
        reason = "One state is held too rarely to measure its flips and misreads; twirl the MCMs."
        doubts.append((_RATES, reason))
    lifetime = found["leakage_lifetime"].value
    if lifetime.s > lifetime.n / 2:
        doubts.append((("leakage_lifetime",), "Too few leaks were seen to end."))
    return doubts
