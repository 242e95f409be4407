"""Titles that say what was benchmarked."""

from __future__ import annotations

from ..design.design import Design


def title_of(design: Design) -> str:
    """Name an experiment's gate or MCM, and its qubits."""
    what = "MCM" if design.gate is None else design.gate.name
    if design.num_qubits > 6:
        return f"{what} on {design.num_qubits} qubits"
    return f"{what} on qubit{'s' * (design.num_qubits > 1)} {', '.join(map(str, design.qubits))}"
