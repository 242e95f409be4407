"""Tests of whether a fitted Markov chain describes its records."""

from __future__ import annotations

import numpy as np

from ..design.design import Design
from .decays import Decays, path_pattern
from .likelihood import ChainFit
from .observations import Observations
from .records import Shots

#: Standard errors beyond which a test fails. A run makes about a hundred such tests.
_THRESHOLD = 4.5
#: The share of one shot's variance that may be due to its twirl.
_MAX_TWIRL_SHARE = 0.03


def misfit(design: Design, fit: ChainFit, rows: Observations, decays: Decays) -> str | None:
    """Say why a chain does not describe its records, if it does not."""
    qubits = [design.qubits[q] for q in fit.region.qubits]
    for j in range(fit.region.num_measured):
        if (ratio := _burst_excess(fit, j)) is not None:
            return (
                f"qubit {qubits[j]} has {ratio:.1f} times the bursts of flips that a Markov chain "
                "allows, as from leakage"
            )
    rates = slice(fit.chain.size - 1 + fit.region.num_measured)
    if _drifts(fit, rates):
        return f"the noise of qubits {qubits} drifts during the run"
    if _varies_with_twirl(fit, rates):
        return (
            f"the noise of qubits {qubits} varies strongly between twirls, as from coherent error"
        )
    if design.twirled and (label := _disagreement(fit, rows, decays)):
        return f"the likelihood and the decay of {label} disagree"
    return None


def _burst_excess(fit: ChainFit, j: int) -> float | None:
    """Compare how often a qubit flips three times running with how often the chain says."""
    rounds, prepare, _ = (part[0, :, 0] for part in fit.chain.matrices(fit.theta[None]))
    observed = expected = variance = 0.0
    for group in fit.groups:
        if group.depth >= 4:
            readings = group.rounds[group.setting.measured.index(fit.region.qubits[j])]
            flips = readings[:, 1:] ^ readings[:, :-1]
            bursts = np.packbits(flips[:, 2:] & flips[:, 1:-1] & flips[:, :-2], axis=1)
            seen = group.totals(np.bitwise_count(bursts).sum(axis=1))
            mean = group.totals(np.ones(1)) * _expected_bursts(fit, group, j, rounds, prepare[0])
            observed, expected = observed + seen.sum(), expected + mean.sum()
            variance += len(seen) * np.var(seen - mean, ddof=1)
    # The margin allows for the fitted parameters, on which the rate of bursts depends steeply.
    margin = 0.1 * expected + _THRESHOLD * np.sqrt(max(variance, 2 * expected, 1))
    return observed / max(expected, 1) if observed - expected > margin else None


def _expected_bursts(
    fit: ChainFit, group: Shots, j: int, rounds: np.ndarray, prepare: np.ndarray
) -> np.ndarray:
    """Return the mean number of windows that read 0101 or 1010 in a shot of each circuit."""
    m = fit.region.num_measured
    slots = [group.setting.measured.index(q) for q in fit.region.qubits[:m]]
    twirls = sum(group.twirl[slot].astype(int) << k for k, slot in enumerate(slots))
    by_reading = np.zeros((2, 2**m, *rounds.shape[1:]))
    for digit, matrix in enumerate(rounds):
        twirl = sum((digit >> 2 * k + 1 & 1) << k for k in range(m))
        by_reading[digit >> 2 * j & 1, twirl] += matrix
    windows = np.zeros((*[2**m] * 4, len(prepare)))
    for a, b in (by_reading, by_reading[::-1]):
        windows += np.einsum("zde,yef,xfg,wgh->wxyzh", b, a, b, a)
    state = np.tile(np.diag(prepare), (len(group.starts), 1))
    total, unread = np.zeros(len(state)), by_reading.sum(axis=0)
    for i in range(group.depth - 3):
        window = np.transpose(twirls)[i : i + 4]
        total += np.einsum("ca,ca->c", windows[tuple(window)], state)
        state = np.einsum("cab,cb->ca", unread[window[0]], state)
    return total


def _centred_shares(fit: ChainFit, rates: slice) -> np.ndarray:
    return np.hstack([s[rates] - s[rates].mean(axis=1, keepdims=True) for s in fit.shares])


def _drifts(fit: ChainFit, rates: slice) -> bool:
    """Look for a linear or a quadratic trend of any rate over the order of execution."""
    shares, times = _centred_shares(fit, rates), np.concatenate([g.times for g in fit.groups])
    linear = (times - times.mean()) / times.std()
    trends = np.array([linear, linear**2 - 1]).T
    return bool(((shares @ trends) ** 2 > _THRESHOLD**2 * (shares**2 @ trends**2)).any())


def _varies_with_twirl(fit: ChainFit, rates: slice) -> bool:
    shares = _centred_shares(fit, rates)
    ratio = ((shares**2).sum(axis=1) / np.diag(fit.covariance)[rates]).max()
    shots = sum(group.counts.sum() for group in fit.groups) / shares.shape[1]
    return bool(ratio > max(3, 1 + _MAX_TWIRL_SHARE * shots))


def _disagreement(fit: ChainFit, rows: Observations, decays: Decays) -> str | None:
    """Return the name of a decay whose rate is not the one that the chain implies."""
    region, m = fit.region, fit.region.num_measured
    _, g, v, e = np.abs(fit.theta[fit.chain.size - 1 :][: 4 * m]).reshape(4, m)
    second_order = ((g + v) * (g + v + e)).sum()
    for k, path in enumerate(decays.paths):
        if decays.usable[k] and not path_pattern(path) & ~region.pattern:
            weights = np.zeros(len(rows))
            for hop in path.hops:
                weights[region.parity(hop.held) - 1] += bool(hop.held)
                weights[-2 * m : -m] += [region.parity(hop.toggle) >> j & 1 for j in range(m)]
            weights /= len(path.hops)
            gap = abs(weights @ rows.values - decays.log_rates[k])
            spread = np.linalg.norm(weights @ rows.influence - decays.influence[k])
            if gap > second_order + _THRESHOLD * max(spread, np.sqrt(decays.variance[k])):
                return decays.sources[k].label
    return None
