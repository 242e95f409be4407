r"""The ratios of fidelities that depend on a gate's gauge, and the gates for which they are 1.

A dressed gate is a layer of single-qubit gates and then the bare gate. If it takes α to β, the
layer contributes its fidelity ℓ on each qubit of α:

.. math:: λ_β = λ^\mathrm{bare}_β \prod_{q \in α} ℓ_q

A native gate rotates each Pauli of a conjugate pair into the other while its noise acts. So both
see the same noise, and their bare fidelities are equal to first order (Malekakhlagh, Chen, Govia
and Seif, arXiv:2607.02481). Which Paulis are paired depends on the frame of the pulse, but the mean
over all the pairs of one gauge parameter does not.
"""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

from ..clifford import paulis
from ..clifford.gate import CliffordGate
from .design import Design
from .kinds import ModelKind
from .models import MAX_FULL_QUBITS
from .parameters import Kind, Parameter, Span, Terms, combine

#: Of the two-qubit Cliffords, only those locally equivalent to a CZ have 8 unlearnable Paulis.
_UNLEARNABLE_OF_A_CZ = 8


class GaugeRatio(NamedTuple):
    """One gauge parameter: the Paulis that a gate takes from one pattern to another, and back."""

    #: The qubits of the gate, or in a layer of one of its gates.
    qubits: tuple[int, ...]
    #: The Paulis that leave the gate with the pattern of lower weight, and with the other pattern.
    light: list[int]
    heavy: list[int]

    def asymmetry(self, design: Design) -> Terms:
        """Return the mean log bare fidelity of the ``light`` Paulis, less that of the ``heavy``."""
        light = combine((bare_terms(design, beta) for beta in self.light), 1 / len(self.light))
        heavy = combine((bare_terms(design, beta) for beta in self.heavy), -1 / len(self.heavy))
        return combine([light, heavy])


def bare_terms(design: Design, beta: int) -> Terms:
    """Return log λ_β without the layer of single-qubit gates before the gate."""
    entering = paulis.qubits_of(design.model.gate.backward(beta))
    return combine(
        [design.model.terms(beta), {Parameter(Kind.LAYER, qubit=q): -1 for q in entering}]
    )


def gauge_ratios(design: Design) -> list[GaugeRatio]:
    """List a ratio for each independent gauge parameter of the wanted fidelities."""
    gate, found = design.model.gate, []
    pairs = [step.qubits for step in gate.entangling_steps]
    for qubits in pairs if gate.is_layer else design.model.subsystems:
        by_patterns = defaultdict(list)
        for beta in measured_paulis(design, qubits):
            by_patterns[paulis.support(gate.backward(beta)), paulis.support(beta)].append(beta)
        joined = Span()
        for heavy, light in sorted(by_patterns, key=lambda ends: (ends[0] ^ ends[1]).bit_count()):
            ordered = (light.bit_count(), light) < (heavy.bit_count(), heavy)
            if (
                ordered
                and (light, heavy) in by_patterns
                and joined.add({(heavy,): 1, (light,): -1})
            ):
                members = by_patterns[heavy, light], by_patterns[light, heavy]
                found.append(GaugeRatio(qubits, *members))
    return found


def measured_paulis(design: Design, qubits: tuple[int, ...]) -> list[int]:
    """List the Paulis on ``qubits`` that a run measures along with their conjugate partners."""
    gate, inside = design.model.gate, paulis.pattern(qubits)
    everything = design.chosen is None or design.model_kind is ModelKind.SPARSE
    if everything and len(qubits) <= MAX_FULL_QUBITS:
        return [paulis.embed(pauli, qubits) for pauli in paulis.all_on(len(qubits))]
    wanted = [beta for beta in design.model.wanted if not paulis.support(beta) & ~inside]
    paired = {member for beta in wanted for member in gate.orbit(beta, longest=2) or ()}
    return sorted(paired, key=design.label)


def is_native(gate: CliffordGate) -> bool:
    """Tell whether a gate, or each gate of a layer, runs as one CZ, CX, ECR or rotation.

    A SWAP or an iSWAP does not count: most devices need several native gates for it, and the
    circuits' metadata do not record how it was compiled.
    """
    return gate.is_layer and all(
        sum(bool(step.alone.mismatch(pauli)) for pauli in range(16)) == _UNLEARNABLE_OF_A_CZ
        for step in gate.entangling_steps
    )


def missing_for_symmetry(design: Design) -> str | None:
    """Say what an experiment lacks for ``assumption="symmetric_gate"``, if anything."""
    if design.gate is None:
        lack = "a native gate, and this experiment has only MCMs"
    elif not is_native(design.gate):
        lack = f"one native gate, and {design.gate.name!r} is composite"
    elif not design.protocol.measures_layer:
        lack = (
            "the error of the single-qubit layer, which "
            f"protocol={design.protocol.name!r} leaves out"
        )
    else:
        return None
    remedy = "use protocol='monitored'"
    if design.gate is None or not is_native(design.gate):
        remedy = "pool it with a monitored run of a native gate, as in analyze([native, other])"
    return f"assumption='symmetric_gate' needs {lack}: {remedy}"
