"""The noise of MCMs: flips, relaxation, misreads, leakage, and errors on neighbouring qubits.

The paper's noisy MCM, Eq. (11)-(13), has flips before and after the projection, a Pauli channel on
the other qubits, and misreads. This module turns the fitted fidelities δ_P into the rates of those
errors. It adds correlated misreads, and the excess error of the gate that follows an MCM.
"""

from __future__ import annotations

import math
from collections import defaultdict
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from ...clifford import paulis
from ...design.design import Design
from ...design.parameters import Kind, Parameter, mcm_leaks
from ...fitted import FittedRun, TestedQubit
from ...noise.channels import anticommutation
from ...noise.mcm import McmNoise
from ...significance import SIGNIFICANT, WORTH_MODELLING
from .estimates import (
    LETTERS,
    Caveats,
    McmEstimates,
    QubitEstimates,
    Waiting,
    fitted_rates,
    logs_of,
    values_of,
)
from .gates import at_each_gate

#: The results whose quality the model of an MCM depends on.
_MCM_RESULTS = ("mcm_fidelity", "readout_error", "post_measurement_excitation")


class _Flips(NamedTuple):
    """The δ_Z of a qubit's own flips, and the fidelity of two-qubit flips after the projection."""

    own: float = np.nan
    joint_after: float = 1.0


def add_mcms(
    fit: FittedRun, gate_estimates: QubitEstimates, found: McmEstimates, caveats: Caveats
) -> None:
    """Add the estimates of each MCM of a cycle benchmark."""
    for row in fit.results.named(*_MCM_RESULTS):
        if row.reason:
            caveats.append(f"the MCM on {list(row.qubits)} has a bad result: {row.reason}")
    for measured in fit.evidence.layers:
        flips = add_pauli_errors(fit, measured, (Kind.MCM, Kind.MCM_PAIR), gate_estimates, found)
        joint_contrast = add_joint_misreads(fit, measured, found)
        for index in measured:
            found.qubits.add(
                fit.design.qubits[index],
                **_flips_by_side(fit, measured, index, flips.get(index, _Flips())),
                **_misreads(fit, measured, index, joint_contrast[index]),
                **_leaks(fit, measured, index),
            )
    add_excess(fit, found, caveats)


def add_pauli_errors(
    fit: FittedRun,
    measured: tuple[int, ...],
    kinds: tuple[Kind, Kind],
    gate_estimates: QubitEstimates,
    found: McmEstimates,
) -> dict[int, _Flips]:
    """Add the errors behind the δ_P of an MCM or of a reset; return each measured qubit's flips.

    ``kinds`` are those of its parameters on one subsystem, and on a coupled pair.
    """
    of_subsystems, of_pairs = kinds
    by_subsystem = defaultdict(list)
    for parameter in fit.solution.main.columns:
        if (parameter.kind, parameter.measured) == (of_subsystems, measured):
            by_subsystem[fit.design.subsystem_of(parameter.pauli)].append(parameter)
    flips: dict[int, _Flips] = {}
    from_pairs = _add_coupled_pairs(fit, measured, of_pairs, found)
    for parameters in by_subsystem.values():
        flips |= _add_subsystem(fit, measured, parameters, gate_estimates, found, from_pairs)
    return flips


def _add_coupled_pairs(
    fit: FittedRun, measured: tuple[int, ...], kind: Kind, found: McmEstimates
) -> dict[int, float]:
    """Add a sparse model's significant errors on two qubits; return their part of each log δ_P.

    An error E⊗F of rate r lowers log δ by 2r for a single-qubit Pauli P that anticommutes with E,
    and for a Q that anticommutes with F. But it commutes with P⊗Q, so it adds 4r to the pair's
    parameter log δ_PQ − log δ_P − log δ_Q.
    """
    from_pairs: dict[int, float] = defaultdict(float)
    for pair in fit.design.mcm_pairs:
        letters = [(paulis.Z,) if q in measured else LETTERS for q in pair]
        flipping = [(paulis.X,) if q in measured else LETTERS for q in pair]
        observed, errors = (list(product(*alphabets)) for alphabets in (letters, flipping))
        on_pair = (paulis.embed(a + 4 * b, pair) for a, b in observed)
        parameters = (Parameter(kind, measured, pauli=pauli) for pauli in on_pair)
        logs, sigmas = logs_of(fit.solution.main, parameters)
        if np.isnan(logs).any() or not (logs > WORTH_MODELLING * sigmas).any():
            continue
        first, second = (
            anticommutation([p[side] for p in observed], [e[side] for e in errors])
            for side in (0, 1)
        )
        rates = np.zeros(16)
        rates[[a + 4 * b for a, b in errors]] = fitted_rates(first * second, -logs / 2, sigmas)
        owner = next((q for q in pair if q in measured), _nearest(measured, pair))
        found.joint_before[fit.design.qubits[owner], fit.design.physical(pair)].append(rates)
        for side, q in enumerate(pair):
            singles = [paulis.single(letter, side) for letter in LETTERS]
            for letter, loss in zip(
                LETTERS, 2 * anticommutation(singles, range(16)) @ rates, strict=True
            ):
                from_pairs[paulis.single(letter, q)] -= loss
    return from_pairs


def _nearest(measured: tuple[int, ...], pair: tuple[int, ...]) -> int:
    """Choose the measured qubit to whose MCM the errors of two waiting qubits are assigned."""
    return min(measured, key=lambda q: abs(q - pair[0]))


def _add_subsystem(
    fit: FittedRun,
    measured: tuple[int, ...],
    parameters: list[Parameter],
    gate_estimates: QubitEstimates,
    found: McmEstimates,
    from_pairs: dict[int, float],
) -> dict[int, _Flips]:
    """Add the errors that explain one subsystem's δ_P, and return each measured qubit's flips.

    ``from_pairs`` is the part of each log δ_P that two-qubit errors across subsystems already
    explain. It is subtracted first, as is the error of the single-qubit pulses.
    """
    design = fit.design
    logs, errors = logs_of(fit.solution.main, parameters)
    known = ~np.isnan(logs)
    if not known.any():
        return {}
    observed = [parameter.pauli for parameter in compress(parameters, known)]
    logs, errors = logs[known], errors[known]
    for k, pauli in enumerate(observed):
        qubits = design.physical(paulis.qubits_of(pauli))
        logs[k] -= from_pairs.get(pauli, 0) + sum(
            math.log(gate_estimates.layer_fidelity(qubit)) for qubit in qubits
        )
    indices = sorted({q for pauli in observed for q in paulis.qubits_of(pauli)})
    rate_of = _error_rates(measured, indices, observed, logs, errors)
    joint_after = _add_joint_errors(fit, measured, indices, rate_of, found)

    read = [q for q in indices if q in measured]
    neighbour = design.qubits[read[0]] if len(read) == 1 else None
    for q in (q for q in indices if q not in measured):
        rates = np.array([0, *(rate_of[paulis.single(letter, q)] for letter in LETTERS)])
        if not any(paulis.letter(paulis.x_part(pauli), q) for pauli in observed):
            rates[paulis.Z] = np.nan
        found.waiting[design.qubits[q]].append(
            Waiting(
                rates, float(np.median(errors)), neighbour, frozenset(design.physical(measured))
            )
        )
    return {
        q: _Flips(math.exp(-2 * rate_of[paulis.single(paulis.X, q)]), joint_after[q]) for q in read
    }


def _error_rates(
    measured: tuple[int, ...],
    indices: list[int],
    observed: list[int],
    logs: np.ndarray,
    errors: np.ndarray,
) -> dict[int, float]:
    """Solve log δ_P = −2 Σ r_E, over the errors E on one or two qubits that anticommute with P.

    A phase error on a measured qubit has no effect, so only X is fitted there. Two-qubit errors
    must involve a measured qubit, and are used only if single-qubit errors cannot explain the data.
    """
    singles = [
        paulis.single(letter, q)
        for q in indices
        for letter in ((paulis.X,) if q in measured else LETTERS)
    ]
    pairs = [a | b for a in singles for b in singles if paulis.support(a) < paulis.support(b)]
    pairs = [pair for pair in pairs if paulis.support(pair) & paulis.pattern(measured)]
    anticommuting = anticommutation(observed, singles + pairs)
    rates = np.append(
        fitted_rates(anticommuting[:, : len(singles)], logs, errors), np.zeros(len(pairs))
    )
    if (np.abs(2 * anticommuting @ rates + logs) > WORTH_MODELLING * errors + 1e-12).any():
        rates = fitted_rates(anticommuting, logs, errors)
    return dict(zip(singles + pairs, rates.tolist(), strict=True))


def _add_joint_errors(
    fit: FittedRun,
    measured: tuple[int, ...],
    indices: list[int],
    rate_of: dict[int, float],
    found: McmEstimates,
) -> dict[int, float]:
    """Add the two-qubit errors; return each qubit's fidelity of those after the projection."""
    by_pair: dict[tuple[int, ...], np.ndarray] = defaultdict(lambda: np.zeros(16))
    for error, rate in rate_of.items():
        if len(pair := tuple(paulis.qubits_of(error))) == 2:
            by_pair[pair][paulis.restrict(error, pair)] = rate
    joint_after = dict.fromkeys(indices, 1.0)
    for pair, rates in by_pair.items():
        after = np.zeros(16)
        if len(indices) == 2:
            after = _joint_flips_after(fit, measured, pair, rates)
            joint_after = dict.fromkeys(pair, math.exp(-2 * after.sum()))
        owner = fit.design.qubits[next(q for q in pair if q in measured)]
        found.joint_before[owner, fit.design.physical(pair)].append(rates - after)
        found.joint_after[owner, fit.design.physical(pair)].append(after)
    return joint_after


def _joint_flips_after(
    fit: FittedRun, measured: tuple[int, ...], pair: tuple[int, ...], rates: np.ndarray
) -> np.ndarray:
    """Return the part of a pair's two-qubit error ``rates`` that must follow the projection.

    Flips of both qubits at rate r after the projection raise the log post-projection fidelity by
    2r, and nothing else can raise it above the value that relaxation alone gives. So r is taken as
    half of the amount by which the assumed value exceeds that one.
    """
    flips_both = np.array([paulis.x_part(pauli) == paulis.everywhere(2) for pauli in range(16)])
    total = rates[flips_both].sum()
    if not (total and fit.solution.assumption.uses_relaxation):
        return np.zeros(16)
    post_fidelities = [Parameter(Kind.POST, measured, q) for q in pair if q in measured]
    assumed, _ = logs_of(fit.solution.main, post_fidelities)
    relaxed, _ = logs_of(fit.equations.relaxed, post_fidelities)
    share = np.clip(np.nan_to_num(assumed - relaxed).max() / 2 / total, 0, 1)
    return np.where(flips_both, share * rates, 0)


def _flips_by_side(
    fit: FittedRun, measured: tuple[int, ...], index: int, flips: _Flips
) -> dict[str, float]:
    """Divide a qubit's δ_Z between the errors before the projection and those after it.

    The errors after it have the post-projection fidelity λ_post, once two-qubit flips are taken
    out. That leaves δ_Z/(λ_post cos θ) for those before it, with the rotation angle θ. For example,
    δ_Z = 0.990 and λ_post = 0.996 leave 0.994 at θ = 0.
    """
    delta = min(flips.own / math.cos(fit.design.angle), 1)
    if np.isnan(delta):
        return {}
    sides = [Parameter(Kind.POST, measured, index), Parameter(Kind.PRE, measured, index)]
    (log_post, _), _ = logs_of(fit.solution.main, sides)
    post_fidelity = np.clip(np.nan_to_num(np.exp(log_post) * flips.joint_after, nan=1), delta, 1)
    log_survivals, _ = logs_of(fit.equations.relaxed, sides)
    survival_after, survival_before = np.exp(np.nan_to_num(log_survivals))
    return {
        **_side("before", delta / post_fidelity, survival_before),
        **_side("after", post_fidelity, survival_after),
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
    fit: FittedRun, measured: tuple[int, ...], index: int, joint_contrast: float
) -> dict[str, float]:
    """Split a qubit's own misreads into 0 → 1 and 1 → 0, with its Markov chain's asymmetry."""
    (log_contrast,), _ = logs_of(fit.solution.main, [Parameter(Kind.MISREAD, measured, index)])
    misread_sum = 1 - np.exp(log_contrast) / joint_contrast
    chains = (fit.evidence.chain_noise(measured, index, with_gate) for with_gate in (False, True))
    asymmetry = np.clip(
        next(filter(None, chains), McmNoise()).misread_asymmetry, -misread_sum, misread_sum
    )
    return {"misread_0": (misread_sum - asymmetry) / 2, "misread_1": (misread_sum + asymmetry) / 2}


def _leaks(fit: FittedRun, measured: tuple[int, ...], index: int) -> dict[str, float]:
    """Return a qubit's leakage from 0 and 1 (0 if not significant), and how it then behaves."""
    parameters = mcm_leaks(measured, index)
    logs, _ = logs_of(fit.equations.leakage, parameters)
    (total,), (error,) = values_of(fit.equations.leakage, [dict.fromkeys(parameters, 1)])
    from_0, from_1 = -np.expm1(logs) * (-total > SIGNIFICANT * error)
    found = {"leakage_from_0": from_0, "leakage_from_1": from_1}
    returns = fit.equations.measured_return(measured, index)
    with_gate = returns is not None and returns.kind is Kind.RETURN_WITH_GATE
    if returns and (noise := fit.evidence.chain_noise(measured, index, with_gate)):
        found["leakage_stay"] = noise.leakage_stay
        found["leakage_returns_to_1"] = noise.leakage_returns_to_1
        found["leaked_reads_1"] = noise.leaked_reads_1
    return found


def add_tested_qubit(
    design: Design, tested: TestedQubit, found: McmEstimates, caveats: Caveats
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
        caveats.append(f"the Markovianity test on qubit {tested.qubit} has bad rates: {reason}")
    flip_by_rotation = math.sin(design.angle / 2) ** 2
    found.qubits.add(
        tested.qubit,
        excitation_before=flips.extra.get("flip_from_0", np.nan) - flip_by_rotation,
        relaxation_before=flips.extra.get("flip_from_1", np.nan) - flip_by_rotation,
        misread_0=misreads.extra.get("misread_0", np.nan),
        misread_1=misreads.extra.get("misread_1", np.nan),
        leakage_per_mcm=leak.value.n,
        leakage_stay=1 - 1 / estimates["leakage_lifetime"].value.n,
        leaked_reads_1=leak.extra.get("leaked_reads_one", np.nan),
    )


def add_joint_misreads(
    fit: FittedRun, measured: tuple[int, ...], found: McmEstimates
) -> dict[int, float]:
    """Add significant joint misreads m, and return their factor 1 − 2m in each contrast."""
    misreads = [p for p in fit.equations.parameters(Kind.JOINT_MISREAD) if p.measured == measured]
    logs, errors = logs_of(fit.solution.main, misreads)
    factors = dict.fromkeys(measured, 1.0)
    for misread, log, error in zip(misreads, logs, errors, strict=True):
        if -log > SIGNIFICANT * error:
            pair = paulis.qubits_of(misread.pauli)
            first, second = sorted(fit.design.physical(pair))
            found.joint_misreads[first, second].append(float(-np.expm1(log) / 2))
            for q in pair:
                factors[q] *= np.exp(log)
    return factors


def add_excess(fit: FittedRun, found: McmEstimates, caveats: Caveats) -> None:
    """Fit errors on the measured qubits to a significant excess error of the gate after an MCM.

    The simulator applies half of each rate r_E before the qubit's first gate and half after it. A
    Pauli's log fidelity therefore falls by r_E if it anticommutes with E before that gate, and by
    r_E again if it does so after the gate.
    """
    design = fit.design
    for subsystem in design.model.subsystems:
        excesses = [
            e for e in fit.equations.excesses if design.subsystem_of(e.orbit[0]) == subsystem
        ]
        logs, errors = logs_of(fit.solution.main, excesses)
        if not (-logs > SIGNIFICANT * errors).any():
            continue
        known = np.isfinite(logs)
        logs, errors = logs[known], errors[known]
        anticommuting = np.zeros((len(logs), len(subsystem), len(LETTERS)))
        for row, excess in zip(anticommuting, compress(excesses, known), strict=True):
            for k, q in enumerate(subsystem):
                if q in excess.measured:
                    row[k] = np.mean(
                        [_anticommuting_fraction(design, beta, q) for beta in excess.orbit], axis=0
                    )
        matrix = anticommuting.reshape(len(logs), -1)
        rates = fitted_rates(matrix, logs, errors)
        if (np.abs(2 * matrix @ rates + logs) > SIGNIFICANT * errors).any():
            qubits = list(design.physical(subsystem))
            caveats.append(f"part of the excess after an MCM on {qubits} is left out")
        for q, by_letter in zip(subsystem, rates.reshape(len(subsystem), -1), strict=True):
            if by_letter.any():
                found.excess[design.qubits[q]].append(np.append(0, by_letter))


def _anticommuting_fraction(design: Design, beta: int, qubit: int) -> np.ndarray:
    """Return how often X, Z and Y on a qubit anticommute with a Pauli around its first gate.

    The mean of before and after that gate is 0, ½ or 1. A CNOT takes Z on its target to ZZ, so X on
    the control anticommutes with it only afterwards, and gets ½.
    """
    steps = design.model.gate.entangling_steps
    for step, sides in zip(steps, at_each_gate(design, beta), strict=False):
        if qubit in step.qubits:
            letters = [paulis.letter(pauli, step.qubits.index(qubit)) for pauli in sides]
            return anticommutation(letters, LETTERS).mean(axis=0)
    return np.zeros(len(LETTERS))
