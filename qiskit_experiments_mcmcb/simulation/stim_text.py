"""Gates and Pauli errors in stim's language."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cache

import stim

from ..circuits.native import standard_clifford
from ..clifford import local
from ..noise.channels import Generator, chance_of_rate, fidelity_of_pulses

#: The name of each single-qubit Clifford.
NAMES = {
    local.index_of(gate.tableau): name
    for name, gate in stim.gate_data().items()
    if gate.is_unitary and gate.is_single_qubit_gate
}


@cache
def gate_text(name: str, a: int, b: int) -> str:
    """Return the lines of one of Qiskit's two-qubit Cliffords."""
    if name in ("cx", "cy", "cz", "swap", "iswap"):
        return f"{name.upper()} {a} {b}\n"
    qubits = (a, b)
    text = ""
    for line in standard_clifford(name).tableau.to_circuit():
        targets = " ".join(str(qubits[target.value]) for target in line.targets_copy())
        text += f"{line.name} {targets}\n"
    return text


def pauli_text(letters: str, qubits: Sequence[int], index: Mapping[int, int] | None = None) -> str:
    """Write a Pauli like ``"X0 Z1"``. An ``index`` renumbers its qubits, and drops the others."""
    pairs = [(letter, q) for letter, q in zip(letters, qubits, strict=True) if letter != "I"]
    if index is not None:
        pairs = [(letter, index[q]) for letter, q in pairs if q in index]
    return " ".join(f"{letter}{q}" for letter, q in pairs)


def flip_error(probability: float, qubit: int) -> str:
    """Return the line for a bit flip, or nothing if its probability is 0."""
    return f"X_ERROR({probability}) {qubit}\n" if probability > 0 else ""


def generator_errors(
    generators: Iterable[Generator], index: Mapping[int, int] | None = None
) -> str:
    """Return an independent error for each Lindblad generator."""
    return "".join(
        exclusive_errors([(pauli_text(letters, qubits, index), chance_of_rate(rate))])
        for letters, qubits, rate in generators
    )


def pulse_errors(error: float, pulses: int, qubit: int) -> str:
    """Return some pulses' errors as one, whose probability is 3(1 − λ)/4 for their fidelity λ."""
    fidelity = fidelity_of_pulses(error, pulses)
    return f"DEPOLARIZE1({0.75 * (1 - fidelity)}) {qubit}\n" if fidelity < 1 else ""


def exclusive_errors(errors: Iterable[tuple[str, float]]) -> str:
    """Return errors, each like ``"X0 Z1"`` with a probability, of which at most one happens.

    stim takes the k-th one's chance given that none before it happened, p_k / (1 − Σ_(j<k) p_j).
    """
    text = ""
    none_so_far = 1.0
    for error, probability in errors:
        if probability and error:
            chance = probability / max(none_so_far, probability)  # rounding must not pass 1
            instruction = "ELSE_CORRELATED_ERROR" if text else "E"
            text += f"{instruction}({chance}) {error}\n"
            none_so_far -= probability
    return text
