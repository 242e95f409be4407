"""The results about a reset: the state that it leaves, its readings, and the waiting qubits."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..clifford import paulis
from ..design.parameters import Kind, Parameter, Terms
from ..linear.quantities import Quantities
from ..solution.solution import Solution
from .collector import SIGNED, RowCollector, column
from .gate import systematic_errors


def add_reset(collector: RowCollector) -> None:
    """Add the ``mcm_fidelity`` of waiting qubits, ``reset_error``, and any ``readout_error``."""
    design, system = collector.design, collector.solution.main
    mask = paulis.pattern(design.measured)
    waiting = [pauli for pauli in design.model.wanted if not paulis.support(pauli) & mask]
    where = [collector.local(pauli, design.subsystem_of(pauli)) for pauli in waiting]
    signs = collector.solution.equations.strays.beside(resets=design.measured).signs(waiting)
    collector.add(
        "mcm_fidelity",
        system.evaluate(list(map(design.reset_terms, waiting))).exp().times(signs),
        [qubits for qubits, _ in where],
        limits=SIGNED,
        pauli=[label for _, label in where],
        measured_qubits=[collector.measured_qubits(design.measured, near) for near, _ in where],
        instruction=design.reset_instruction,
        estimator="decay",
    )
    _add_chances(collector, "reset_error", Kind.RESET_OUTPUT)
    if design.reset_instruction.startswith("measure"):
        _add_chances(collector, "readout_error", Kind.RESET_READING)


def _by_twirl(solution: Solution, kind: Kind) -> list[Terms]:
    """List log F for each qubit, as the twirl has put it in 0 and in 1."""
    measured = solution.design.measured
    return [{Parameter(kind, measured, q, step=state): 1} for q in measured for state in (0, 1)]


def chances_by_state(solution: Solution, kind: Kind) -> np.ndarray:
    """Return the chances (1 − F)/2 of a kind. Axes: qubit, the state that the reset found.

    The twirl sets that state but for the last reset's error ε, so the chances for its two values
    differ by only 1 − 2ε times as much as those for the two states.
    """

    def by_twirl(kind: Kind) -> np.ndarray:
        fidelities = solution.main.evaluate(_by_twirl(solution, kind)).exp().known_values
        return (1 - fidelities.reshape(-1, 2)) / 2

    chances, failures = by_twirl(kind), by_twirl(Kind.RESET_OUTPUT).mean(axis=1, keepdims=True)
    mean = chances.mean(axis=1, keepdims=True)
    return mean + (chances - mean) / (1 - 2 * failures)


def _add_chances(collector: RowCollector, name: str, kind: Kind) -> None:
    design, solution = collector.design, collector.solution
    rows, count = _by_twirl(solution, kind), len(design.measured)

    def mean_chances(logs: Quantities) -> Quantities:
        return logs.exp().linear(np.kron(np.eye(count), [-1 / 4, -1 / 4]), offset=1 / 2)

    chances, moves = mean_chances(solution.main.evaluate(rows)), solution.over_gauge_range(rows)
    systematic = systematic_errors(chances.values, mean_chances(moves), np.zeros(count, bool), 1.0)
    choices = solution.choices(solution.equations.sensitivity(rows[::2]))
    by_state: dict[str, Any] = {}
    if kind is Kind.RESET_OUTPUT:
        from_0, from_1 = chances_by_state(solution, kind).T
        by_state = {"from_0": column(from_0), "from_1": column(from_1)}
    collector.add(
        name,
        chances,
        [(q,) for q in design.measured],
        leeway=np.array(systematic, dtype=float),
        last_reasons=[choice.problem for choice in choices],
        measured_qubits=[collector.measured_qubits(design.measured, [q]) for q in design.measured],
        instruction=design.reset_instruction,
        systematic_error=systematic,
        assumption=[choice.assumption.name for choice in choices],
        **by_state,
    )
