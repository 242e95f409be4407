"""Following an observable back through a circuit that is made of benchmarked layers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import stim
from qiskit import QuantumCircuit

from . import paulis
from .design import Design
from .gate import CliffordGate
from .models import Terms, combine
from .settings import Hop


class _Layer(NamedTuple):
    """A Clifford, which is the gate if ``noisy``; or an MCM into ``clbits``, by qubit."""

    tableau: stim.Tableau | None = None
    noisy: bool = False
    clbits: dict[int, int] | None = None


def propagate(
    design: Design, circuit: QuantumCircuit, pauli: int, parity: Iterable[int]
) -> tuple[int, Terms]:
    """Return an observable's ideal expectation, and the logarithm of the factor of its noise."""
    n, pending = design.num_qubits, set(parity)
    layers = list(_layers(design.model.gate, circuit))
    written = {clbit for layer in layers for clbit in (layer.clbits or {}).values()}
    if stray := sorted(pending - written):
        raise ValueError(f"parity names the clbits {stray}, which no measurement writes.")
    observable = stim.PauliString(paulis.to_label(pauli, n)[::-1])
    parts, end = [], paulis.support(pauli)
    for layer in reversed(layers):
        if layer.tableau is not None:
            parts.append(design.model.terms(_unsigned(observable) if layer.noisy else 0))
            observable = layer.tableau.inverse()(observable)
            continue
        clbits = layer.clbits or {}
        if _unsigned(observable) & paulis.pattern(clbits):
            return 0, {}
        toggled = [q for q, clbit in clbits.items() if clbit in pending]
        pending -= set(clbits.values())
        observable *= stim.PauliString(["Z" if q in toggled else "I" for q in range(n)])
        hop = Hop(0, _unsigned(observable), paulis.pattern(toggled))
        parts.append(design.terms(tuple(sorted(clbits)), [hop]))
    if paulis.x_part(start := _unsigned(observable)):
        return 0, {}
    spam = design.spam_terms(paulis.support(start), end)
    return int(observable.sign.real), combine([*parts, spam])


def _unsigned(observable: stim.PauliString) -> int:
    return paulis.from_label("".join("IXYZ"[letter] for letter in observable)[::-1])


def _layers(gate: CliffordGate, circuit: QuantumCircuit) -> Iterator[_Layer]:
    if not isinstance(circuit, QuantumCircuit) or circuit.num_qubits != gate.num_qubits:
        raise ValueError(
            f"circuit must be a QuantumCircuit of {gate.num_qubits} qubits, not one of "
            f"{getattr(circuit, 'num_qubits', circuit)!r}."
        )
    run, kind = circuit.copy_empty_like(), ""
    for instruction in [*circuit.data, None]:
        if instruction is None or instruction.name == "barrier":
            following = ""
        elif instruction.name.startswith("measure"):
            following = "mcm"
        else:
            following = "local" if len(instruction.qubits) == 1 else "gate"
        busy = {qubit for earlier in run.data for qubit in earlier.qubits} if kind == "mcm" else ()
        if following != kind or (instruction is not None and instruction.qubits[0] in busy):
            yield from _finished(gate, run, kind)
            run, kind = circuit.copy_empty_like(), following
        if kind:
            run.append(instruction)


def _finished(gate: CliffordGate, run: QuantumCircuit, kind: str) -> Iterator[_Layer]:
    """Turn consecutive instructions of one kind into layers."""
    if kind == "mcm":
        bits = ([run.find_bit(b).index for b in (*i.qubits, *i.clbits)] for i in run.data)
        yield _Layer(clbits={qubit: clbit for qubit, clbit in bits})
    elif kind == "local":
        yield _Layer(CliffordGate.parse(run).tableau)
    elif kind == "gate":
        part = run.copy_empty_like()
        for instruction in run.data:
            part.append(instruction)
            if CliffordGate.parse(part).tableau == gate.tableau:
                yield _Layer(gate.tableau, noisy=True)
                part = run.copy_empty_like()
        if part.data:
            raise ValueError(
                f"The circuit's {list(part.count_ops())} do not make up the benchmarked gate "
                f"{gate.name!r}. Append that gate as a whole, on all qubits in their order."
            )
