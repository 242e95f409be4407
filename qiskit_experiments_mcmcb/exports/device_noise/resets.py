"""The noise of resets: their failures, their readings, and the errors of the waiting qubits."""

from __future__ import annotations

import numpy as np

from ...design.parameters import Kind, Parameter
from ...fitted import FittedRun
from ...results.resets import chances_by_state
from .estimates import Caveats, McmEstimates, QubitEstimates, logs_of
from .mcms import add_pauli_errors


def add_reset(
    fit: FittedRun, gate_estimates: QubitEstimates, found: McmEstimates, caveats: Caveats
) -> None:
    """Add the estimates of a benchmark's reset, and of the qubits that wait for it.

    A ``measure_reset`` is modelled as an MCM and an X if that reads 1. It reads wrongly with the
    chance a, leaves a 1 with the chance b, and does both with m = (a + b − p)/2, where p is the
    chance of just one. So m is its misreads, a − m its flips before the projection, and b − m its
    own ``reset_error``. Of the difference between the two states, the flips before the projection
    take all that they can, since they are mostly relaxation. The rest goes to the misreads as far
    as both a and b have it, and what is left of b's to relaxation after the projection.
    """
    design, solution = fit.design, fit.solution
    for row in fit.results.named("reset_error"):
        if row.reason:
            caveats.append(f"the reset of qubit {row.qubits[0]} has a bad result: {row.reason}")
    add_pauli_errors(fit, design.measured, (Kind.RESET, Kind.RESET_PAIR), gate_estimates, found)
    outputs = chances_by_state(solution, Kind.RESET_OUTPUT)
    if not design.reset_instruction.startswith("measure"):
        for qubit, (from_0, from_1) in zip(design.physical(design.measured), outputs, strict=True):
            more = np.maximum(from_1 - from_0, 0)
            found.qubits.add(
                qubit, reset_error=(from_0 + from_1 - more) / 2, reset_error_from_1=more
            )
        return
    readings = chances_by_state(solution, Kind.RESET_READING)
    parameters = (Parameter(Kind.RESET_PARITY, design.measured, q) for q in design.measured)
    parities = -np.expm1(logs_of(solution.main, parameters)[0]) / 2
    for index, output, reading, parity in zip(
        design.measured, outputs, readings, parities, strict=True
    ):
        qubit = design.qubits[index]
        both = np.clip(
            (reading.mean() + output.mean() - parity) / 2, 0, min(reading.mean(), output.mean())
        )
        of_pulses = (1 - gate_estimates.layer_fidelity(qubit)) / 2
        before, after = max(reading.mean() - both - of_pulses, 0), output.mean() - both
        # The MCM before the reset has an asymmetry of its own, which only its Markov chain knows.
        mcm = fit.evidence.chain_noise(design.measured, index, with_gate=False)
        in_reading = (
            np.diff(reading)[0] - mcm.misread_asymmetry - mcm.net_relaxation_after if mcm else 0
        )
        in_output = np.diff(output)[0]
        relaxation_before = np.clip(in_reading, 0, 2 * before)
        in_misreads = np.clip(min(in_reading - relaxation_before, in_output), 0, 2 * both)
        relaxation_after = np.clip(in_output - in_misreads, 0, 2 * after)
        found.qubits.add(
            qubit,
            misread_0=both - in_misreads / 2,
            misread_1=both + in_misreads / 2,
            flip_before=before - relaxation_before / 2,
            relaxation_before=relaxation_before,
            reset_error=after - relaxation_after / 2,
            relaxation_after=relaxation_after,
            **dict.fromkeys(("flip_after", "excitation_before", "excitation_after"), 0.0),
        )
