"""Reading the factors of a circuit's noise from the fits of its benchmarks."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Collection, Sequence

from uncertainties import UFloat, ufloat

from ..design.parameters import MCM_LEAKS, Terms, combine
from ..fitted.cycle import FittedRun
from ..linear.quantities import Quantities, correlated
from .matching import Benchmarked
from .propagation import Factor, Term

#: Gives a benchmark's fit.
FitOf = Callable[[Benchmarked], FittedRun]
_USERS_CODE = 4


def noise_factor(term: Term, fit_of: FitOf) -> UFloat:
    """Multiply up what each experiment says about a term, in the gauge that they share."""
    found = [1 + 0 * ufloat(0, 1)]
    for benchmark in dict.fromkeys(factor.benchmark for factor in term.factors):
        fit = fit_of(benchmark)
        factors = [factor for factor in term.factors if factor.benchmark is benchmark]
        excess = [excess_terms(fit, *factor.after_mcm) for factor in factors if factor.after_mcm]
        if terms := combine([*(factor.terms for factor in factors), *excess]):
            estimate = estimated(fit, [terms], factors).exp()
            found += correlated(estimate.values, estimate.influence, fit.consistent.units)
    warn_of_unlearned(term.unknown, term.delayed)
    return math.prod(found)


def excess_terms(fit: FittedRun, measured: tuple[int, ...], beta: int) -> Terms:
    """Return a gate's excess on β after an MCM, and warn if a significant one was not measured."""
    terms, lacking = fit.consistent.excess_terms(measured, beta)
    if lacking:
        warnings.warn(
            "A gate that follows an MCM has an excess error, which was not measured for this "
            "observable and is not corrected. Learn the model with a settling_time.",
            stacklevel=_USERS_CODE,
        )
    return terms


def estimated(fit: FittedRun, rows: Sequence[Terms], factors: Sequence[Factor]) -> Quantities:
    """Evaluate some sums of ``factors``; raise if one is not determined, and warn if in doubt."""
    system = fit.consistent.anchored
    estimates = system.evaluate(rows)
    if not estimates.determined.all():
        raise _undetermined(fit, factors)
    if (suspect := estimates.rests_on_suspects).any():
        problem = system.suspects(estimates.suspect_influence[suspect.argmax()])[0].problem
        warnings.warn(f"This prediction is in doubt: {problem}.", stacklevel=_USERS_CODE)
    return estimates


def warn_of_unlearned(waiting: Collection[int], delayed: Collection[int]) -> None:
    """Name the qubits that hold the observable through an MCM or a delay of unknown noise."""
    if waiting:
        warnings.warn(
            f"Qubit(s) {sorted(waiting)} hold the observable while they wait for an MCM, and that "
            "noise is not corrected. Add an MCMCycleBenchmark that includes them.",
            stacklevel=_USERS_CODE,
        )
    if delayed:
        warnings.warn(
            f"Qubit(s) {sorted(delayed)} hold the observable through a delay, whose noise is not "
            "corrected. Only a wait after each MCM can be learned, as the option settling_time.",
            stacklevel=_USERS_CODE,
        )


def _undetermined(fit: FittedRun, factors: Sequence[Factor]) -> ValueError:
    where, unseen = "this circuit", []
    known = fit.consistent.free.columns
    for factor in factors:
        # Leaks that were never seen are taken to be 0.
        if missing := [p for p in factor.terms if p not in known and p.kind not in MCM_LEAKS]:
            where, unseen = f"the circuit's {factor.where}", missing
    names = list(map(fit.design.describe, unseen[:5]))
    return ValueError(
        f"The data do not determine the noise of {where} on this observable. Never measured: "
        f"{names or 'this combination of parameters'}. A gate needs all its paulis, and an MCM "
        "with a neighbour in X or Y needs the experiment option calibrate_all_bases=True."
    )
