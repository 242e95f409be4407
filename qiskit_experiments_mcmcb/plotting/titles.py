"""Titles that say what was benchmarked."""

from __future__ import annotations

from collections.abc import Sequence

from ..design.design import Design


def title_of(design: Design) -> str:
    """Name an experiment's gate and its qubits, or the qubits that its MCM measures."""
    if design.gate is not None:
        return f"{design.gate.name} on {_listed(design.qubits)}"
    measured = [design.qubits[q] for q in design.measured]
    waiting = [q for q in design.qubits if q not in measured]
    return f"MCM on {_listed(measured)}" + (f", beside {_listed(waiting)}" if waiting else "")


def _listed(qubits: Sequence[int]) -> str:
    if len(qubits) > 6:
        return f"{len(qubits)} qubits"
    return f"qubit{'s' * (len(qubits) > 1)} {', '.join(map(str, qubits))}"
