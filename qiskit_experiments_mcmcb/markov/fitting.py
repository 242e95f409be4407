"""Maximum-likelihood fits of a chain, and the errors of what follows from them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, optimize

from ..records import Record
from . import engine
from .models import ChainModel, ChainParameter, ChainParameters

#: A fit with more rounds than this starts from a pilot fit.
_PILOT_ROUNDS = 150_000
#: The pilot fit takes every sixth circuit, or more of them if they are few.
_PILOT_STRIDE = 6
_MAX_STEPS = 60
#: A fit stops at this squared distance from the maximum, in standard errors.
_TOLERANCE = 0.3
_PILOT_TOLERANCE = 5.0
#: A fit that runs out of steps is on a flat ridge, as of a leaked state that no shot reaches, if
#: its last steps together lowered χ² by less than 1. Any point of that ridge will do.
_STEPS_ON_RIDGE = 10
#: Within this squared distance, BFGS updates correct the curvature.
_NEAR = 1000.0
#: A prior of this width keeps the errors of redundant probabilities finite.
_WIDEST_ERROR = 0.1
#: A probability whose score is this many standard errors from 0 belongs to an error never seen.
_UNSEEN = 3.0
#: The fewest events, and the largest χ², that :meth:`Fit.unconstrained_step` is trusted with.
_MANY_EVENTS = 30.0
_MAX_FREE_STEP = 30.0
#: How often the line search cuts a step to a third before the fit is given up.
_MAX_CUTS = 12
#: Armijo's constant: a step must gain this share of what its slope predicts. One that goes twice
#: too far gains next to nothing, and the fit would oscillate about the maximum.
_LEAST_RISE = 0.1
_COMPLEX_STEP = 1e-30


def _differentiate(
    function: Callable[[ChainParameters], Any], parameters: ChainParameters
) -> list[Any]:
    """Evaluate with a complex step in each parameter in turn, along a new first axis.

    Since f(p + ih) = f(p) + ih f′(p) + O(h²), the real parts are the values and the imaginary ones
    are h times the derivatives. Nothing is subtracted, so h can be small enough to make that exact.
    """
    steps = 1j * _COMPLEX_STEP * np.eye(len(parameters))
    perturbed = {
        name: value + row for (name, value), row in zip(parameters.items(), steps, strict=True)
    }
    return list(function(perturbed))


@dataclass(frozen=True, eq=False)
class Fit:
    """A chain fitted to some records. ``logs`` and ``scores`` have an entry for each record."""

    model: ChainModel
    records: Sequence[Record]
    #: The records as the engine takes them. They are the same with and without a leaked state.
    sequences: Sequence[engine.Sequences]
    parameters: dict[ChainParameter, float]
    #: The log-likelihood of each outcome.
    logs: list[np.ndarray]
    #: Its derivatives, the *scores*. Axes: parameter, outcome.
    scores: list[np.ndarray]
    converged: bool = False

    @cached_property
    def log_likelihood(self) -> float:
        """The log-likelihood of all shots."""
        pairs = zip(self.logs, self.records, strict=True)
        return float(sum(logs @ record.counts for logs, record in pairs))

    @cached_property
    def gradient(self) -> np.ndarray:
        """The sum of all shots' scores."""
        pairs = zip(self.scores, self.records, strict=True)
        return np.sum([scores @ record.counts for scores, record in pairs], axis=0)

    @cached_property
    def score_products(self) -> np.ndarray:
        """Σ s sᵀ over the shots, which is the Fisher information if the chain is right."""
        pairs = zip(self.scores, self.records, strict=True)
        return np.sum([(scores * record.counts) @ scores.T for scores, record in pairs], axis=0)

    @cached_property
    def _unseen(self) -> np.ndarray:
        """Which parameters belong to errors that never happened.

        All N shots then have about the same score s, and (Σs)²/Σs² is near N instead of near 0.
        """
        return self.gradient**2 > _UNSEEN**2 * np.diag(self.score_products)

    @cached_property
    def prior_information(self) -> np.ndarray:
        """The curvature that the pseudocounts give to parameters on which the data say little.

        They add yes·log p + no·log(1 − p) to the log-likelihood, whose second derivative is
        −yes/p² − no/(1 − p)².
        """
        p = np.array(list(self.parameters.values()))
        yes, no = self.model.pseudocounts
        counted = self._unseen | self.model.describes_leaked_state
        return np.diag(counted * (yes / p**2 + no / (1 - p) ** 2) + _WIDEST_ERROR**-2)

    @cached_property
    def covariance(self) -> np.ndarray:
        """The inverse of the Fisher information, without the scatter between twirls.

        That scatter would pass for information, so the scores s are centred on the mean s̄ of their
        circuit's n shots: I = Σ (s − s̄)(s − s̄)ᵀ n/(n − 1), plus the prior's information.
        """
        information = self.score_products + self.prior_information
        for scores, record in zip(self.scores, self.records, strict=True):
            # The same as Σ s sᵀ − Σ s s′ᵀ/(n − 1), over pairs of different shots of a circuit.
            share = np.where(record.shots >= 2, 1 / np.maximum(record.shots - 1, 1), 0)
            totals = record.totals(scores)
            information += (scores * (record.counts * share[record.circuit])) @ scores.T
            information -= (totals * share) @ totals.T
        # The rates span many decades, so the matrix is inverted with a unit diagonal.
        units = np.abs(np.diag(information)) ** -0.5
        scale = np.outer(units, units)
        return np.linalg.inv(information * scale + 1e-12 * np.eye(len(scale))) * scale

    def derived(self, function: Callable[[ChainParameters], Any]) -> tuple[np.ndarray, np.ndarray]:
        """Return some functions of the parameters, and their derivatives by the parameters."""
        perturbed = np.array(np.broadcast_arrays(*_differentiate(function, self.parameters)))
        return perturbed[:, 0].real, perturbed.imag / _COMPLEX_STEP

    def unconstrained_step(self) -> np.ndarray:
        """Return the Newton step to the unconstrained maximum, where rates may be negative.

        A rate that is truly 0 is held at its bound in half of all runs, and so is biased. The step
        undoes that to first order, which needs many events. Their number is (Σu²)²/Σu⁴, with u each
        shot's influence on the rate. A rate that rests on few is hardly biased, and is not freed.
        """
        squares = np.hstack([self.covariance @ scores for scores in self.scores]) ** 2
        counts = np.concatenate([record.counts for record in self.records])
        many = (squares @ counts) ** 2 > _MANY_EVENTS * (squares**2 @ counts)
        free = many & ~self._unseen & ~self.model.describes_leaked_state
        step = self.covariance @ (self.gradient * free)
        trusted = step @ (self.gradient * free) < _MAX_FREE_STEP
        return step * trusted


def fit_chain(
    model: ChainModel,
    records: Sequence[Record],
    guess: ChainParameters,
    extend: Callable[[Fit], tuple[ChainModel, ChainParameters] | None] = lambda _: None,
    tolerance: float = _TOLERANCE,
) -> Fit:
    """Maximise the likelihood, with the model's pseudocounts, from the values in ``guess``.

    ``extend`` may answer a fit with a larger model and a guess of its new parameters, to fit
    instead.
    """
    rounds = sum(record.readings[0].size for record in records)
    stride = min(min(record.num_circuits for record in records) // 3, _PILOT_STRIDE)
    if rounds > _PILOT_ROUNDS and stride > 1:
        thinned = [
            record.recounted(record.counts * (record.circuit % stride == 0)) for record in records
        ]
        pilot = fit_chain(model, thinned, guess, extend, _PILOT_TOLERANCE)
        model, guess = pilot.model, pilot.parameters
    fit = _climb(model, records, guess, tolerance)
    if extension := extend(fit):
        larger_model, new_parameters = extension
        return _climb(larger_model, records, {**new_parameters, **fit.parameters}, tolerance)
    return fit


def _climb(
    model: ChainModel, records: Sequence[Record], guess: ChainParameters, tolerance: float
) -> Fit:
    """Maximise by Newton steps, with the outer products of the scores for the curvature (BHHH).

    That curvature comes free with the gradient, and needs far fewer passes over the data than a
    general optimiser. Secant updates correct it where the chain describes the data badly.

    A step is (Σ s sᵀ)⁻¹ Σ s over the shots' scores s = ∂ log P/∂p, cut back until the likelihood
    rises enough (Armijo's rule).
    """
    sequences = [model.sequences(record) for record in records]
    yes, no = model.pseudocounts

    def evaluate(p: np.ndarray) -> tuple[float, Fit]:
        """Return the log-likelihood with the pseudocounts, and the fit, at the parameters p."""
        parameters = dict(zip(model.names, p.tolist(), strict=True))
        perturbed = _differentiate(model.chain, parameters)
        chain = engine.Chain(*(array[0].real for array in perturbed))
        slopes = engine.Chain(*(array.imag / _COMPLEX_STEP for array in perturbed))
        logs, scores = zip(*(engine.scores(chain, slopes, s) for s in sequences), strict=True)
        fit = Fit(model, records, sequences, parameters, list(logs), list(scores))
        if chain.transitions.min() >= 0 and np.isfinite(fit.log_likelihood):
            return fit.log_likelihood + yes @ np.log(p) + no @ np.log1p(-p), fit
        return -np.inf, fit

    start = {**model.usual_leaked_state, **guess}
    p = np.array([start[name] for name in model.names])
    objective, fit = evaluate(p)
    if not np.isfinite(objective):
        return fit
    secants: list[tuple[np.ndarray, np.ndarray]] = []
    objectives = []
    for _ in range(_MAX_STEPS):
        objectives.append(objective)
        curvature = fit.score_products
        for moved, change in secants[-3:]:
            curvature = _secant_update(curvature, moved, change)
        curvature = curvature + np.diag(yes / p**2 + no / (1 - p) ** 2)
        slope = fit.gradient + yes / p - no / (1 - p)
        step, gain = _bounded_step(p, slope, curvature)
        if gain < tolerance:
            return replace(fit, converged=True)
        for _ in range(_MAX_CUTS):
            trial_objective, trial = evaluate(p + step)
            if trial_objective > objective + _LEAST_RISE * slope @ step:
                break
            step = step / 3
        else:
            return fit
        # Far from the maximum, Σ s sᵀ tracks the changing rates better than secant updates do.
        secants = [*secants, (step, fit.gradient - trial.gradient)] if gain < _NEAR else []
        p = p + step
        objective, fit = trial_objective, trial
    recent_gain = 2 * (objective - objectives[-_STEPS_ON_RIDGE:][0])
    return replace(fit, converged=recent_gain < 1 and gain < _PILOT_TOLERANCE)


def _secant_update(curvature: np.ndarray, moved: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Apply the BFGS formula, unless the curvature was about right or the secant is not convex.

    H → H + y yᵀ/(y·x) − H x xᵀH/(x·H x), for a move x that lowered the gradient by y.
    """
    image = curvature @ moved
    if not 0.02 * (image @ moved) < change @ moved < 0.7 * (image @ moved):
        return curvature
    return (
        curvature
        + np.outer(change, change) / (change @ moved)
        - np.outer(image, image) / (image @ moved)
    )


def _bounded_step(
    p: np.ndarray, gradient: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, float]:
    """Return the Newton step that goes at most 95% of the way to 0 or 1, and its gain in χ².

    The step x maximises 2 g·x − x·H x. With H = RᵀR that is to minimise |R x − R⁻ᵀg|², and with x =
    lowest + y the nearer bounds are y ≥ 0: a non-negative least-squares problem.

    A little damping holds the redundant directions still. Its scale has a floor, so that a
    probability near 0 can grow again.
    """
    max_move = 0.95 * np.minimum(p, 1 - p)
    units = np.where(p < 0.5, 1, -1) * np.maximum(max_move, 1e-3)  # away from the nearer bound
    scaled = curvature * np.outer(units, units)
    root = linalg.cholesky(scaled + np.diag(0.01 + 1e-12 * np.diag(scaled)))
    lowest = -max_move / np.abs(units)
    goal = linalg.solve_triangular(root, gradient * units, trans="T") - root @ lowest
    above_lowest, _ = optimize.nnls(root, goal, maxiter=1000)
    step = units * (above_lowest + lowest)
    gain = 2 * gradient @ step - step @ curvature @ step
    # The farther bounds are kept by shortening the whole step.
    longest = 0.95 * np.where(step > 0, 1 - p, -p)
    return step / max(1, (step / longest).max()), float(gain)
