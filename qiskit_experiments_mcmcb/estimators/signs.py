"""What a run's sign settings add to its evidence: notes, and the rows that a stray Pauli spoils."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from operator import or_

from ..clifford import paulis
from ..design.kinds import SettingKind
from ..design.protocols import Scheme
from ..linear.observations import Observations, Remark, Source
from ..records import Run
from ..records.strays import Stray
from .evidence import Evidence

UNSEEN_SIGN = (
    "the run cannot see the signs of these fidelities and takes them to be positive, so a stray "
    "Pauli, as from a phase that is off by π, would go unnoticed"
)
#: A stray Pauli that ever inverts a measured qubit does so within this many cycles.
_FIRST_CYCLES = 4


def with_signs(run: Run, evidence: Evidence) -> Evidence:
    """Note the strays and the signs that were not seen, and flag what cannot be corrected."""
    design, strays = run.design, run.strays
    gate_notes: list[Remark] = []
    # A mean after one gate has the fidelity's sign, even without a sign setting.
    if design.gate is not None:
        wanted = 0 if design.protocol.scheme is Scheme.POINTS else _all_letters(design.num_qubits)
        gate_notes += _notes(run, strays.of_gate, "the gate", wanted)
    mcm_notes: list[Remark] = []
    for (measured, resets), wanted in _letters_beside_readouts(run).items():
        operation = "the reset" if resets else "the MCM"
        mcm_notes += _notes(run, strays.beside(measured, resets), operation, wanted)
    problems = list(_problems(run))

    def flagged(groups: tuple[Observations, ...]) -> tuple[Observations, ...]:
        return tuple(rows.flagged(problems) for rows in groups)

    lost = tuple(Source("a stray Pauli", pattern, text) for pattern, text in problems)
    return replace(
        evidence,
        extra=flagged(evidence.extra),
        leakage=flagged(evidence.leakage),
        descriptions=flagged(evidence.descriptions),
        lost=lost + evidence.lost,
    ) + Evidence(notes=tuple(problems), gate_notes=tuple(gate_notes), mcm_notes=tuple(mcm_notes))


def _all_letters(num_qubits: int) -> int:
    return paulis.everywhere(num_qubits, paulis.X | paulis.Z)


def _letters_beside_readouts(run: Run) -> dict[tuple[tuple[int, ...], tuple[int, ...]], int]:
    """Return the X and Z parts of the bases in which each MCM or reset is repeated alone."""
    found: dict[tuple[tuple[int, ...], tuple[int, ...]], int] = {}
    for setting in run.settings:
        if setting.kind is SettingKind.MCM or (setting.resets and not setting.measured):
            kept = paulis.everywhere(setting.num_qubits) ^ paulis.pattern(setting.resets)
            key = setting.measured, setting.resets
            found[key] = found.get(key, 0) | paulis.masked(setting.basis, kept)
    return found


def _subsystems(run: Run, pauli: int) -> int:
    """Return the pattern of all the subsystems that a Pauli touches."""
    touched = (run.design.subsystem_by_qubit[q] for q in paulis.qubits_of(pauli))
    return reduce(or_, map(paulis.pattern, touched), 0)


def _notes(run: Run, stray: Stray, operation: str, wanted: int) -> Iterator[Remark]:
    if stray.pauli:
        text = f"{run.strays.describe(stray, operation)}, which makes some fidelities negative"
        yield Remark(_subsystems(run, stray.pauli), text)
    if unseen := wanted & ~stray.seen:
        yield Remark(_subsystems(run, unseen), UNSEEN_SIGN)


def _problems(run: Run) -> Iterator[Remark]:
    """Yield the strays that inverting bits does not undo, since they change what an MCM does."""
    design, strays = run.design, run.strays
    for setting in run.settings:
        if not setting.measured or setting.kind is SettingKind.WAITING:
            continue
        if (stray := strays.beside(setting.measured)).inverted:
            text = f"{strays.describe(stray, 'the MCM')}, so it inverts what it measures"
            yield Remark(_subsystems(run, stray.inverted), text)
        if design.twirls_mcms(setting) or not (found := strays.first_found):
            continue
        bits = strays.inverted_bits(setting, _FIRST_CYCLES)
        if inverted := paulis.pattern(q for q in setting.measured if bits[q].any()):
            yield Remark(
                _subsystems(run, inverted), f"{found}, so an untwirled MCM does not find 0"
            )
