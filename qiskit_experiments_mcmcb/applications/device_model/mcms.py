"""The noise of MCMs: flips and relaxation, misreads, leaks, and errors on the qubits beside."""

from __future__ import annotations

import math
from collections import defaultdict
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from ...design import paulis
from ...design.design import Design
from ...design.parameters import Kind, Parameter, mcm_leaks
from ...fitted.cycle import FittedRun
from ...fitted.markovianity import TestedQubit
from ...noise.mcm import McmNoise
from ...significance import SIGNIFICANT, WORTH_MODELLING
from ...solution.equations import mcm_paulis
from .disturbance import add_excess, add_joint_misreads
from .estimates import Doubts, McmEstimates, QubitEstimates, Waiting
from .rates import LETTERS, clashes_of, fitted_rates, logs_of, values_of

#: The results whose quality the model of an MCM depends on.
_OF_AN_MCM = ("mcm_fidelity", "readout_error", "post_measurement_excitation")


class _Flips(NamedTuple):
    """A measured qubit's own δ_Z, and the fidelity of its joint flips after the projection."""

    alone: float = np.nan
    together_after: float = 1.0


def add_mcms(fit: FittedRun, of_gates: QubitEstimates, found: McmEstimates, doubts: Doubts) -> None:
    """Add the estimates of each MCM of a cycle benchmark."""
    for row in fit.results.named(*_OF_AN_MCM):
        if row.reason:
            doubts.append(f"the MCM on {list(row.qubits)} has a bad result: {row.reason}")
    for measured in fit.evidence.layers:
        by_block = defaultdict(list)
        for pauli in mcm_paulis(fit.solution.main, measured):
            by_block[fit.design.block_of(pauli)].append(pauli)
        flips: dict[int, _Flips] = {}
        shared = _add_coupled_pairs(fit, measured, found)
        for observed in by_block.values():
            flips |= _add_block(fit, measured, observed, of_gates, found, shared)
        read_together = add_joint_misreads(fit, measured, found)
        for place in measured:
            found.qubits.add(
                fit.design.qubits[place],
                **_flips_by_side(fit, measured, place, flips.get(place, _Flips())),
                **_misreads(fit, measured, place, read_together[place]),
                **_leaks(fit, measured, place),
            )
    add_excess(fit, found, doubts)


def _add_coupled_pairs(
    fit: FittedRun, measured: tuple[int, ...], found: McmEstimates
) -> dict[int, float]:
    """Add a sparse model's significant errors on two qubits; return their part of each log δ_P.

    An error E F of the rate r takes 2r from the log δ of each letter that clashes with its own.
    It commutes with a Pauli that has both such letters, and so adds 4r to that pair's term.
    """
    shared: dict[int, float] = defaultdict(float)
    for pair in fit.design.mcm_pairs:
        letters = [(paulis.Z,) if q in measured else LETTERS for q in pair]
        flipping = [(paulis.X,) if q in measured else LETTERS for q in pair]
        observed, errors = (list(product(*alphabets)) for alphabets in (letters, flipping))
        on_pair = (paulis.embed(a + 4 * b, pair) for a, b in observed)
        parameters = (Parameter(Kind.MCM_PAIR, measured, pauli=pauli) for pauli in on_pair)
        logs, sigmas = logs_of(fit.solution.main, parameters)
        if np.isnan(logs).any() or not (logs > WORTH_MODELLING * sigmas).any():
            continue
        first, second = (
            clashes_of([p[side] for p in observed], [e[side] for e in errors]) for side in (0, 1)
        )
        rates = np.zeros(16)
        rates[[a + 4 * b for a, b in errors]] = fitted_rates(first * second, -logs / 2, sigmas)
        owner = next((q for q in pair if q in measured), _nearest(measured, pair))
        found.joint_before[fit.design.qubits[owner], fit.design.physical(pair)].append(rates)
        for side, q in enumerate(pair):
            singles = [paulis.single(letter, side) for letter in LETTERS]
            for letter, loss in zip(
                LETTERS, 2 * clashes_of(singles, range(16)) @ rates, strict=True
            ):
                shared[paulis.single(letter, q)] -= loss
    return shared


def _nearest(measured: tuple[int, ...], pair: tuple[int, ...]) -> int:
    """Choose the MCM that is to bring the errors of two waiting qubits."""
    return min(measured, key=lambda q: abs(q - pair[0]))


def _add_block(
    fit: FittedRun,
    measured: tuple[int, ...],
    observed: list[int],
    of_gates: QubitEstimates,
    found: McmEstimates,
    shared: dict[int, float],
) -> dict[int, _Flips]:
    """Add the errors that explain the δ_P of one block, and return each measured qubit's flips.

    ``shared`` has the part of each log δ_P that is from errors together with another block.
    """
    design = fit.design
    logs, errors = logs_of(
        fit.solution.main, (Parameter(Kind.MCM, measured, pauli=p) for p in observed)
    )
    known = ~np.isnan(logs)
    if not known.any():
        return {}
    observed = list(compress(observed, known))
    logs, errors = logs[known], errors[known]
    for k, pauli in enumerate(observed):
        qubits = design.physical(paulis.qubits_of(pauli))
        logs[k] -= shared.get(pauli, 0) + sum(
            math.log(of_gates.layer_fidelity(qubit)) for qubit in qubits
        )
    places = sorted({q for pauli in observed for q in paulis.qubits_of(pauli)})
    rate_of = _error_rates(measured, places, observed, logs, errors)
    together_after = _add_joint_errors(fit, measured, places, rate_of, found)

    read = [q for q in places if q in measured]
    neighbour = design.qubits[read[0]] if len(read) == 1 else None
    for q in (q for q in places if q not in measured):
        rates = np.array([0, *(rate_of[paulis.single(letter, q)] for letter in LETTERS)])
        if not any(paulis.letter(paulis.x_part(pauli), q) for pauli in observed):
            rates[paulis.Z] = np.nan
        found.waiting[design.qubits[q]].append(Waiting(rates, float(np.median(errors)), neighbour))
    return {
        q: _Flips(math.exp(-2 * rate_of[paulis.single(paulis.X, q)]), together_after[q])
        for q in read
    }


def _error_rates(
    measured: tuple[int, ...],
    places: list[int],
    observed: list[int],
    logs: np.ndarray,
    errors: np.ndarray,
) -> dict[int, float]:
    """Solve log δ_P = −2 Σ r_E, over the errors E on one or two qubits that anticommute with P.

    A phase error on a measured qubit does nothing. An error on two qubits has a measured one, and
    is kept only if errors on one cannot explain the data.
    """
    singles = [
        paulis.single(letter, q)
        for q in places
        for letter in ((paulis.X,) if q in measured else LETTERS)
    ]
    pairs = [a | b for a in singles for b in singles if paulis.support(a) < paulis.support(b)]
    pairs = [pair for pair in pairs if paulis.support(pair) & paulis.pattern(measured)]
    clashes = clashes_of(observed, singles + pairs)
    rates = np.append(fitted_rates(clashes[:, : len(singles)], logs, errors), np.zeros(len(pairs)))
    if (np.abs(2 * clashes @ rates + logs) > WORTH_MODELLING * errors + 1e-12).any():
        rates = fitted_rates(clashes, logs, errors)
    return dict(zip(singles + pairs, rates.tolist(), strict=True))


def _add_joint_errors(
    fit: FittedRun,
    measured: tuple[int, ...],
    places: list[int],
    rate_of: dict[int, float],
    found: McmEstimates,
) -> dict[int, float]:
    """Add the errors on two qubits, and return each qubit's fidelity of the later ones."""
    by_pair: dict[tuple[int, ...], np.ndarray] = defaultdict(lambda: np.zeros(16))
    for error, rate in rate_of.items():
        if len(pair := tuple(paulis.qubits_of(error))) == 2:
            by_pair[pair][paulis.restrict(error, pair)] = rate
    together_after = dict.fromkeys(places, 1.0)
    for pair, rates in by_pair.items():
        after = np.zeros(16)
        if len(places) == 2:
            after = _joint_flips_after(fit, measured, pair, rates)
            together_after = dict.fromkeys(pair, math.exp(-2 * after.sum()))
        owner = fit.design.qubits[next(q for q in pair if q in measured)]
        found.joint_before[owner, fit.design.physical(pair)].append(rates - after)
        found.joint_after[owner, fit.design.physical(pair)].append(after)
    return together_after


def _joint_flips_after(
    fit: FittedRun, measured: tuple[int, ...], pair: tuple[int, ...], rates: np.ndarray
) -> np.ndarray:
    """Return as much of a pair's joint ``rates`` as has to come after the projection.

    Joint flips of the rate r there raise log post by 2r. Nothing else can raise it above the
    relaxation's, so they are the least that does.
    """
    flips_both = np.array([paulis.x_part(pauli) == paulis.everywhere(2) for pauli in range(16)])
    total = rates[flips_both].sum()
    if not (total and fit.solution.assumption.uses_relaxation):
        return np.zeros(16)
    posts = [Parameter(Kind.POST, measured, q) for q in pair if q in measured]
    assumed, _ = logs_of(fit.solution.main, posts)
    relaxed, _ = logs_of(fit.equations.relaxed, posts)
    share = np.clip(np.nan_to_num(assumed - relaxed).max() / 2 / total, 0, 1)
    return np.where(flips_both, share * rates, 0)


def _flips_by_side(
    fit: FittedRun, measured: tuple[int, ...], place: int, flips: _Flips
) -> dict[str, float]:
    """Share a qubit's δ_Z out to the two sides of the projection.

    The side after it has the fidelity post, without the joint flips, and that before it has
    δ_Z/(post · cos θ).
    """
    delta = min(flips.alone / math.cos(fit.design.angle), 1)
    if np.isnan(delta):
        return {}
    sides = [Parameter(Kind.POST, measured, place), Parameter(Kind.PRE, measured, place)]
    (log_post, _), _ = logs_of(fit.solution.main, sides)
    post = np.clip(np.nan_to_num(np.exp(log_post) * flips.together_after, nan=1), delta, 1)
    log_survivals, _ = logs_of(fit.equations.relaxed, sides)
    survival_after, survival_before = np.exp(np.nan_to_num(log_survivals))
    return {
        **_side("before", delta / post, survival_before),
        **_side("after", post, survival_after),
    }


def _side(side: str, fidelity: float, survival: float) -> dict[str, float]:
    """Split the fidelity (1 − 2 flip)(1 − relaxation) of one side of the projection.

    ``survival`` is the measured 1 − relaxation, which is over 1 if excitation outweighs it.
    """
    asymmetry = min(abs(1 - survival), 1 - fidelity)
    return {
        f"flip_{side}": (1 - fidelity / (1 - asymmetry)) / 2,
        f"relaxation_{side}": asymmetry if survival < 1 else 0.0,
        f"excitation_{side}": asymmetry if survival > 1 else 0.0,
    }


def _misreads(
    fit: FittedRun, measured: tuple[int, ...], place: int, read_together: float
) -> dict[str, float]:
    """Split a qubit's contrast as its chain does, without the factor of joint misreads."""
    (log_contrast,), _ = logs_of(fit.solution.main, [Parameter(Kind.MISREAD, measured, place)])
    wrong = 1 - np.exp(log_contrast) / read_together
    chains = (fit.evidence.chain_noise(measured, place, with_gate) for with_gate in (False, True))
    asymmetry = np.clip(next(filter(None, chains), McmNoise()).misread_asymmetry, -wrong, wrong)
    return {"misread_0": (wrong - asymmetry) / 2, "misread_1": (wrong + asymmetry) / 2}


def _leaks(fit: FittedRun, measured: tuple[int, ...], place: int) -> dict[str, float]:
    """Return a qubit's leaks, which are 0 unless their sum is significant, and how they end."""
    parameters = mcm_leaks(measured, place)
    logs, _ = logs_of(fit.equations.leakage, parameters)
    (total,), (error,) = values_of(fit.equations.leakage, [dict.fromkeys(parameters, 1)])
    from_0, from_1 = -np.expm1(logs) * (-total > SIGNIFICANT * error)
    found = {"leakage_from_0": from_0, "leakage_from_1": from_1}
    returns = fit.equations.measured_return(measured, place)
    with_gate = returns is not None and returns.kind is Kind.RETURN_WITH_GATE
    if returns and (noise := fit.evidence.chain_noise(measured, place, with_gate)):
        found["leakage_stay"] = noise.leakage_stay
        found["leakage_returns_to_1"] = noise.leakage_returns_to_1
        found["leaked_reads_1"] = noise.leaked_reads_1
    return found


def add_tested_qubit(
    design: Design, tested: TestedQubit, found: McmEstimates, doubts: Doubts
) -> None:
    """Add the rates of a Markovianity test's chain, with all flips put before the projection."""
    estimates = tested.statistics.estimates
    flips, misreads, leak = (
        estimates["flip_fidelity"],
        estimates["readout_error"],
        estimates["leakage_rate"],
    )
    if flips.reason:
        reason = flips.reason.rstrip(".")
        doubts.append(f"the Markovianity test on qubit {tested.qubit} has bad rates: {reason}")
    turned = math.sin(design.angle / 2) ** 2
    found.qubits.add(
        tested.qubit,
        excitation_before=flips.extra.get("flip_from_0", np.nan) - turned,
        relaxation_before=flips.extra.get("flip_from_1", np.nan) - turned,
        misread_0=misreads.extra.get("misread_0", np.nan),
        misread_1=misreads.extra.get("misread_1", np.nan),
        leakage_per_mcm=leak.value.n,
        leakage_stay=1 - 1 / estimates["leakage_lifetime"].value.n,
        leaked_reads_1=leak.extra.get("leaked_reads_one", np.nan),
    )
