"""Titles that say what was benchmarked."""

from __future__ import annotations

from collections.abc import Sequence

from ..design.design import Design


def title_of(design: Design) -> str:
    """Name an experiment's gate and its qubits, or the qubits that its MCM measures."""
    if design.gate is not None:
        return f"{design.gate.name} on {_qubits_in_words(design.qubits)}"
    measured = [design.qubits[q] for q in design.measured]
    waiting = [q for q in design.qubits if q not in measured]
    return f"MCM on {_qubits_in_words(measured)}" + (
        f", beside {_qubits_in_words(waiting)}" if waiting else ""
    )


def _qubits_in_words(qubits: Sequence[int]) -> str:
    if len(qubits) > 6:
        return f"{len(qubits)} qubits"
    return f"qubit{'s' * (len(qubits) > 1)} {', '.join(map(str, qubits))}"
