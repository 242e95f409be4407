"""What a readout does beyond its own qubit's flips: joint misreads, and the next gate's excess."""

from __future__ import annotations

from itertools import compress

import numpy as np

from ...design import paulis
from ...design.design import Design
from ...design.parameters import Kind
from ...fitted.cycle import FittedRun
from ...significance import SIGNIFICANT
from .estimates import Doubts, McmEstimates
from .gates import passage_of
from .rates import LETTERS, clashes_of, fitted_rates, logs_of


def add_joint_misreads(
    fit: FittedRun, measured: tuple[int, ...], found: McmEstimates
) -> dict[int, float]:
    """Add those that are significant, and return their factor 1 − 2m in each qubit's contrast."""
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


def add_excess(fit: FittedRun, found: McmEstimates, doubts: Doubts) -> None:
    """Fit errors on the measured qubits to each block's excess, if it is significant.

    With half of each rate r_E on each side of a qubit's first gate, a passage loses Σ r_E over the
    errors that anticommute with it before the gate, and as much over those that do after it.
    """
    design = fit.design
    for block in design.model.blocks:
        excesses = [e for e in fit.equations.excesses if design.block_of(e.orbit[0]) == block]
        logs, errors = logs_of(fit.solution.main, excesses)
        if not (-logs > SIGNIFICANT * errors).any():
            continue
        known = np.isfinite(logs)
        logs, errors = logs[known], errors[known]
        clashes = np.zeros((len(logs), len(block), len(LETTERS)))
        for row, excess in zip(clashes, compress(excesses, known), strict=True):
            for k, q in enumerate(block):
                if q in excess.measured:
                    row[k] = np.mean([_clashes(design, beta, q) for beta in excess.orbit], axis=0)
        matrix = clashes.reshape(len(logs), -1)
        rates = fitted_rates(matrix, logs, errors)
        if (np.abs(2 * matrix @ rates + logs) > SIGNIFICANT * errors).any():
            qubits = list(design.physical(block))
            doubts.append(f"part of the excess after an MCM on {qubits} is left out")
        for q, by_letter in zip(block, rates.reshape(len(block), -1), strict=True):
            if by_letter.any():
                found.excess[design.qubits[q]].append(np.append(0, by_letter))


def _clashes(design: Design, beta: int, qubit: int) -> np.ndarray:
    """Return on how much of the two sides of its first gate a qubit's errors meet a Pauli."""
    steps = design.model.gate.entangling_steps
    for step, sides in zip(steps, passage_of(design, beta), strict=False):
        if qubit in step.qubits:
            letters = [paulis.letter(pauli, step.qubits.index(qubit)) for pauli in sides]
            return clashes_of(letters, LETTERS).mean(axis=0)
    return np.zeros(len(LETTERS))
