"""Turn fitted chains into measured values with correlated errors."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from uncertainties import correlated_values

from ..markov.engine import Chain
from ..markov.matrices import after_projection, before_projection
from ..markov.models import FLIPS_AFTER, FLIPS_BEFORE, ChainParameter, ChainParameters
from ..noise.mcm import McmNoise
from ..records import SingleQubitRecord
from .histogram import Tail, odd_probability, sample_twirls
from .selection import PiecewiseFit, StretchFit

_FLIPS = {ChainParameter(name) for name in FLIPS_BEFORE + FLIPS_AFTER}


def without_leaks(stretch: StretchFit, parameters: ChainParameters) -> Chain:
    """Return the two-state chain of bits with the same flips and misreads."""
    return replace(stretch.model, levels=(2,)).chain_of_bits(parameters)


def leak_rate(record: SingleQubitRecord, qubit: McmNoise) -> Any:
    """Return the leaks per round, with each state weighted by the time that the qubit is in it."""
    in_0, in_1 = (1, 1) if record.twirl.any() else record.result_counts[:2] + 1e-9
    return (in_0 * qubit.leakage_from_0 + in_1 * qubit.leakage_from_1) / (in_0 + in_1)


def measure_results(
    chosen: PiecewiseFit, tail: Tail | None
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Return ``ufloat`` values by name: the means over the record, and those of each stretch."""
    of_stretches = [
        _measure_stretch(stretch, tail, share)
        for stretch, share in zip(chosen.stretches, chosen.shares, strict=True)
    ]
    means = {}
    for name in of_stretches[0]:
        weights = chosen.shares
        if name in ("leakage_lifetime", "leaked_reads_one"):  # these are means over the leaks
            weights = weights * [values["leakage_rate"].n for values in of_stretches]
        pairs = zip(weights / weights.sum(), of_stretches, strict=True)
        means[name] = sum(float(weight) * values[name] for weight, values in pairs)
    return means, of_stretches


def _measure_stretch(stretch: StretchFit, tail: Tail | None, share: float) -> dict[str, Any]:
    """Measure one stretch. The tail is fitted to the whole record, of which it is this ``share``.

    A shot with the score s has the influence (∂f/∂p) I⁻¹ s on a function f of the chain's
    parameters.

    The odd bias is the share of shots whose first and last readings differ, less the chain's
    prediction P. If the circuits' flip rates have the relative variance V, the mean of P moves by
    the ``shift`` V P″/2, with P″ its second derivative by a common factor on the flip rates.
    """
    record, model, fit = stretch.record, stretch.model, stretch.fit
    twirls = sample_twirls(record)
    confusion = record.symbols.confusion

    def functions(parameters: ChainParameters) -> dict[str, Any]:
        qubit = model.qubit(parameters)
        flips = before_projection(qubit, levels=2) @ after_projection(qubit, levels=2)
        assigned = confusion @ model.readout(qubit)  # axes: assigned level, level
        results = {
            "odd_flip_bias": -odd_probability(without_leaks(stretch, parameters), twirls).mean(-1),
            "flip_fidelity": qubit.fidelity_before * qubit.fidelity_after,
            "flip_from_0": flips[..., 1, 0],
            "flip_from_1": flips[..., 0, 1],
            "misread_0": 1 - assigned[..., 0, 0],
            "misread_1": 1 - assigned[..., 1, 1],
        }
        if model.leaky:
            results["leakage_rate"] = leak_rate(record, qubit)
            results["leakage_lifetime"] = 1 / (1 - qubit.leakage_stay)
            results["leaked_reads_one"] = assigned[..., 1, 2]
        return results

    names = list(functions(fit.parameters))
    values, slopes = fit.derived(lambda parameters: functions(parameters).values())
    response = slopes @ fit.covariance
    influence = response @ fit.scores[0]  # axes: result, shot
    # The covariance that the scatter of the shots does not show. Axes: result, result.
    extra_covariance = response @ fit.prior_information @ response.T
    bias = names.index("odd_flip_bias")
    fidelity = names.index("flip_fidelity")
    # The overlap of IQ clouds has about a counting error, which is common to both misreads.
    misreads = [names.index("misread_0"), names.index("misread_1")]
    overlaps = 1 - np.diag(confusion)[:2]
    extra_covariance[np.ix_(misreads, misreads)] += overlaps @ (1 / (1 + record.result_counts[:2]))

    # The bias also depends on the data directly, and its value needs every twirl.
    odd = odd_probability(without_leaks(stretch, fit.parameters), record.twirl[0])
    excess = (record.readings[0, :, 0] != record.readings[0, :, -1]) - odd[record.circuit]
    # The odd fraction is concave in the flip rate, so unequal circuits lower it without memory.
    spread = _rate_spread(stretch)
    shift = _odd_curvature(stretch, twirls) * spread
    if model.twirled:
        excess -= shift
        # For the terms beyond second order.
        extra_covariance[bias, bias] += (shift.mean() / 4) ** 2
    else:
        # Fast circuits spend longer in 1 and weigh more in its fitted rate. That absorbs an
        # unknown part of the shift and biases the fidelity, so both errors are widened.
        extra_covariance[bias, bias] += shift.mean() ** 2
        extra_covariance[fidelity, fidelity] += (spread.mean() * (1 - values[fidelity]) / 2) ** 2
    both_ends = np.ones(len(excess), bool)
    if record.present is not None:
        both_ends = record.present[:, 0] & record.present[:, -1]
    shots = max(int(both_ends.sum()), 1)
    values[bias] = excess @ both_ends / shots
    influence[bias] += (excess - values[bias]) * both_ends / shots
    extra_covariance[bias, bias] += shots**-2.0  # It cannot be resolved more finely than one shot.
    if tail is not None:
        names += ["tail_amplitude", "tail_decay"]
        values = np.append(values, [tail.amplitude, tail.decay])
        influence = np.vstack([influence, tail.influence[record.flip_counts[0]].T / share])
        extra_covariance = np.pad(extra_covariance, (0, 2))
    covariance = record.covariance(influence) + extra_covariance + 1e-30 * np.eye(len(names))
    measured = dict(zip(names, correlated_values(values, covariance), strict=True))
    # The mean misread rate is q₁ of Eq. (C2) of the paper.
    return {**measured, "readout_error": (measured["misread_0"] + measured["misread_1"]) / 2}


def _rate_spread(stretch: StretchFit) -> np.ndarray:
    """Return each shot's estimate of the relative variance of the flip rate between groups.

    It is the covariance of the scores of different shots in one group, over the squared
    information in a shot. For if a group's rates are 1 + ε times the fitted ones, its shots' scores
    for that scale have the mean Iε, and so any two of them have the covariance I² Var ε.
    """
    fit = stretch.fit
    group = stretch.record.group
    # The score for scaling all flip rates is Σ p ∂log P/∂p.
    flip_rates = np.array([p if name in _FLIPS else 0.0 for name, p in fit.parameters.items()])
    scores = flip_rates @ fit.scores[0]
    scores -= scores.mean()
    others = np.maximum(np.bincount(group) - 1, 1)[group]
    shared = scores * (np.bincount(group, scores)[group] - scores) / others
    information = scores.var() - shared.mean()
    if information * others.mean() < 1:  # The groups' own rates are not resolved.
        return np.zeros(len(group))
    return shared / information**2


def _odd_curvature(stretch: StretchFit, twirls: np.ndarray) -> float:
    """Return half the second derivative of the odd fraction by the scale of the flip rates."""
    step = 0.01
    scales = 1 + step * np.array([-1, 0, 1])
    scaled = {
        name: p * (scales if name in _FLIPS else np.ones(3))
        for name, p in stretch.fit.parameters.items()
    }
    low, middle, high = odd_probability(without_leaks(stretch, scaled), twirls).mean(axis=-1)
    return (low - 2 * middle + high) / (2 * step**2)
