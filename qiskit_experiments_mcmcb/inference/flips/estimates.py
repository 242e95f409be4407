"""Turn a fitted chain into measured values with correlated errors."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from uncertainties import correlated_values

from ..markov.engine import Chain
from ..markov.fitting import Fit
from ..markov.models import Parameters, Transmon
from ..records import Record
from .counting import odd_probability, sample_twirls

_FLIPS = ("excitation_before_0", "decay_before_0", "excitation_after_0", "decay_after_0")


def without_leaks(fit: Fit, parameters: Parameters) -> Chain:
    """Return the two-state chain with the same flips and misreads."""
    return replace(fit.model, levels=(2,)).chain(parameters)


def leak_rate(record: Record, qubit: Transmon) -> Any:
    """Return the leaks per round, with each state weighted by the time that the qubit is in it."""
    in_1 = 0.5 if record.twirl.any() else record.readings.mean()
    return (1 - in_1) * qubit["leak_from_0"] + in_1 * qubit["leak_from_1"]


def measure(fit: Fit, tail: tuple[np.ndarray, np.ndarray, int] | None) -> dict[str, Any]:
    """Return a ``ufloat`` by result name for all that ``fit`` and ``tail`` determine."""
    (record,), shots = fit.records, len(fit.records[0].counts)
    twirled, twirls = record.twirl.any(), sample_twirls(record)

    def functions(parameters: Parameters) -> dict[str, Any]:
        (qubit,) = fit.model.transmons(parameters)
        found = {
            "odd_flip_bias": -odd_probability(without_leaks(fit, parameters), twirls).mean(axis=-1),
            "flip_fidelity": qubit.fidelity("before") * qubit.fidelity("after"),
            "readout_error": (qubit["misread_0"] + qubit["misread_1"]) / 2,
        }
        if qubit.levels == 3:
            found["leakage_rate"] = leak_rate(record, qubit)
            found["leakage_lifetime"] = 1 / qubit["return"]
        return found

    names = list(functions(fit.parameters))
    values, slopes = fit.derived(lambda parameters: functions(parameters).values())
    response = slopes @ fit.covariance
    pulls, allowance = response @ fit.scores[0], response @ fit.prior_information @ response.T

    # The bias also depends on the data directly, and its value needs every twirl.
    odd = odd_probability(without_leaks(fit, fit.parameters), record.twirl[0])
    excess = record.flip_counts[0] % 2 - odd[record.circuit]
    # The odd fraction is concave in the flip rate, so unequal circuits lower it without memory.
    spread = _rate_spread(fit)
    shift = _odd_curvature(fit, twirls) * spread
    if twirled:
        excess -= shift
        allowance[0, 0] += (shift.mean() / 4) ** 2  # For the terms beyond second order.
    else:
        # Fast circuits spend longer in 1 and weigh more in its fitted rate. That absorbs an
        # unknown part of the shift and biases the fidelity, so both errors are widened.
        allowance[0, 0] += shift.mean() ** 2
        allowance[1, 1] += (spread.mean() * (1 - values[1]) / 2) ** 2
    values[0] = excess.mean()
    pulls[0] += excess / shots
    allowance[0, 0] += shots**-2.0  # It cannot be resolved more finely than one shot.
    if tail is not None:
        names += ["tail_amplitude", "tail_decay"]
        values, pulls = np.append(values, tail[0]), np.vstack([pulls, tail[1].T])
        allowance = np.pad(allowance, (0, 2))
    covariance = record.covariance(pulls) + allowance
    return dict(zip(names, correlated_values(values, covariance), strict=True))


def _rate_spread(fit: Fit) -> np.ndarray:
    """Return each shot's estimate of the relative variance of the flip rate between groups.

    It is the covariance of the scores of different shots in one group, over the squared
    information in a shot.
    """
    group = fit.records[0].time[fit.records[0].circuit]
    scores = np.array([p * (name in _FLIPS) for name, p in fit.parameters.items()]) @ fit.scores[0]
    scores -= scores.mean()
    others = np.maximum(np.bincount(group) - 1, 1)[group]
    shared = scores * (np.bincount(group, scores)[group] - scores) / others
    information = scores.var() - shared.mean()
    if information * others.mean() < 1:  # The groups' own rates are not resolved.
        return np.zeros(len(group))
    return shared / information**2


def _odd_curvature(fit: Fit, twirls: np.ndarray) -> float:
    """Return half the second derivative of the odd fraction by the scale of the flip rates."""
    step = 0.01
    scales = 1 + step * np.array([-1, 0, 1])
    scaled = {name: p * scales ** (name in _FLIPS) for name, p in fit.parameters.items()}
    low, middle, high = odd_probability(without_leaks(fit, scaled), twirls).mean(axis=-1)
    return (low - 2 * middle + high) / (2 * step**2)
