"""What a readout does beyond its own qubit's flips: joint misreads, and the next gate's excess."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...design import paulis
from ...significance import SIGNIFICANT
from ...storage.fits import Fitted
from .gates import passage_of
from .parts import McmEstimates, clashes_of, fitted_rates, logs_of

_LETTERS = (paulis.X, paulis.Z, paulis.Y)


def add_joint_misreads(
    part: Fitted, measured: tuple[int, ...], found: McmEstimates
) -> dict[int, float]:
    """Add those that are significant, and return their factor 1 − 2m in each qubit's contrast."""
    keys = [key for key in part.evidence.parameters("joint_misread") if key[1] == measured]
    logs, errors = logs_of(part.solution.main, [{key: 1} for key in keys])
    factors = dict.fromkeys(measured, 1.0)
    for (*_, pair), log, error in zip(keys, logs, errors, strict=True):
        if -log > SIGNIFICANT * error:
            first, second = sorted(part.benchmark.physical(pair))
            found.joint_misreads[first, second].append(float(-np.expm1(log) / 2))
            for q in pair:
                factors[q] *= np.exp(log)
    return factors


def add_excess(part: Fitted, found: McmEstimates, warn: Callable[[str], None]) -> None:
    """Fit errors on the measured qubits to each block's excess, if it is significant.

    With half of each rate r_E on each side of a qubit's first gate, a passage loses Σ r_E over the
    errors that anticommute with it before the gate, and as much over those that do after it.
    """
    design = part.design
    for block in design.model.blocks:
        keys = [key for key in part.evidence.excess if design.block_of(key[2][0]) == block]
        logs, errors = logs_of(part.solution.main, [{key: 1} for key in keys])
        if not (-logs > SIGNIFICANT * errors).any():
            continue
        known = np.isfinite(logs)
        keys = [key for key, flag in zip(keys, known, strict=True) if flag]
        logs, errors = logs[known], errors[known]
        clashes = np.zeros((len(keys), len(block), len(_LETTERS)))
        for row, (_, measured, betas) in zip(clashes, keys, strict=True):
            for k, q in enumerate(block):
                if q in measured:
                    row[k] = np.mean([_clashes(part, beta, q) for beta in betas], axis=0)
        matrix = clashes.reshape(len(keys), -1)
        rates = fitted_rates(matrix, logs, errors)
        if (np.abs(2 * matrix @ rates + logs) > SIGNIFICANT * errors).any():
            qubits = list(part.benchmark.physical(block))
            warn(f"part of the excess after an MCM on {qubits} is left out")
        for q, own in zip(block, rates.reshape(len(block), -1), strict=True):
            if own.any():
                found.excess[design.qubits[q]].append(np.append(0, own))


def _clashes(part: Fitted, beta: int, qubit: int) -> np.ndarray:
    """Return on how much of the two sides of its first gate a qubit's errors meet a Pauli."""
    steps = part.design.model.gate.entangling_steps
    for step, sides in zip(steps, passage_of(part, beta), strict=False):
        if qubit in step.qubits:
            letters = [paulis.letter(pauli, step.qubits.index(qubit)) for pauli in sides]
            return clashes_of(letters, _LETTERS).mean(axis=0)
    return np.zeros(len(_LETTERS))
