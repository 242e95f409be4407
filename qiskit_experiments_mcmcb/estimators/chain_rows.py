"""What a chain's probabilities say about the parameters of the linear system."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from ..design import paulis
from ..design.design import Design
from ..design.parameters import MCM_LEAKS, Kind, Parameter, Terms, mcm_leaks
from ..design.settings import Passage, PauliPath, Setting
from ..linear.observations import Role
from ..markov.gate_cycle import GateCycle
from ..markov.parameters import ChainNoise
from ..noise.mcm import McmNoise
from .labels import path_label, qubit_label
from .regions import Region

#: The rows that a chain gives for each measured qubit.
QUBIT_ROWS = {
    Role.RELAXATION_AFTER: Kind.POST,
    Role.RELAXATION_BEFORE: Kind.PRE,
    Role.MISREAD: Kind.MISREAD,
}
#: The terms of a decay that a chain keeps apart from its F_y.
_NOT_IN_F = (Kind.MISREAD, Kind.JOINT_MISREAD, *MCM_LEAKS)


class ChainRow(NamedTuple):
    """The ``terms`` are the logarithm of the ``factor``. The rest is as in a ``Source``."""

    terms: Terms
    factor: Any
    role: Role
    label: str
    pattern: int


def parity_terms(design: Design, setting: Setting, passage: Passage) -> Terms:
    """Return log F_y: what a cycle does to a parity of the qubits, and not of their readings."""
    terms = design.cycle_terms(setting, [passage])
    return {parameter: x for parameter, x in terms.items() if parameter.kind not in _NOT_IN_F}


def leak_terms(setting: Setting, qubit: int) -> list[Terms]:
    """Return log(1 − the chance to leak in a cycle) for a measured qubit in 0, and in 1.

    The gate's twirl is independent of the MCM's, so the gate adds the same to both.
    """
    gate: Terms = {Parameter(Kind.GATE_LEAK, qubit=qubit): 1} if setting.turns else {}
    return [{leak: 1, **gate} for leak in mcm_leaks(setting.measured, qubit)]


def leak_chances(noise: McmNoise) -> list[Any]:
    """Return the chances that :func:`leak_terms` are of, whether the partner flips or not."""
    return [
        noise.leakage_from_0 + noise.leak_with_flip,
        noise.leakage_from_1 + noise.leak_with_flip,
    ]


def chain_rows(
    design: Design, region: Region, model: GateCycle, noise: ChainNoise
) -> list[ChainRow]:
    """List the rows of a region's chain."""
    leaky = [region.qubits[index] for index in model.leaky if index < region.num_measured]
    qubits = dict(zip(region.qubits, noise.qubits, strict=True))
    rows = [
        _parity_row(design, region, passage, fidelity, qubits, leaky)
        for passage, fidelity in zip(region.by_parity, model.fidelities(noise), strict=True)
    ]
    read_together = 1 - 2 * noise.joint_misread
    if region.num_measured == 2:
        joint = Parameter(Kind.JOINT_MISREAD, region.setting.measured, pauli=region.pattern)
        label = f"the joint misreads of qubits {list(design.physical(region.qubits))}"
        rows.append(ChainRow({joint: 1}, read_together, Role.JOINT_MISREAD, label, region.pattern))
    for q in region.measured:
        rows += _qubit_rows(design, region.setting, q, qubits[q], read_together, q in leaky)
    # A flip shows only in a parity that the leak itself spares.
    for q in leaky:
        spared = any(not paulis.letter(design.met(passage), q) for passage in region.passages)
        if region.setting.turns and region.num_measured == 2 and spared:
            terms: Terms = {Parameter(Kind.LEAK_WITH_FLIP, qubit=q): 1}
            label, factor = qubit_label("leakage", design, q), 1 - qubits[q].leak_with_flip
            rows.append(ChainRow(terms, factor, Role.DESCRIPTION, label, paulis.pattern([q])))
    return rows


def _parity_row(
    design: Design,
    region: Region,
    passage: Passage,
    fidelity: Any,
    qubits: dict[int, McmNoise],
    leaky: list[int],
) -> ChainRow:
    """Return the row of one parity, whose ``fidelity`` is for a cycle without a leak.

    A leak in the gate counts against each Pauli that meets the qubit, as in standard CB, so the row
    leaves a measured qubit's gate leak out. A neighbour's leak is a loss of signal like any other,
    and goes into the row. So does the flip that a leak gives to a partner, for a Pauli that is on
    the partner alone.
    """
    setting, met = region.setting, paulis.qubits_of(design.met(passage))
    terms = parity_terms(design, setting, passage)
    if setting.turns:
        terms |= {Parameter(Kind.GATE_LEAK, qubit=q): -1 for q in leaky if q in met}
    for q in region.neighbours:
        if paulis.letter(passage.at_mcm, q):
            fidelity = fidelity * (1 - qubits[q].leakage_per_mcm)
    for q in region.measured:
        if q not in met:
            fidelity = fidelity * (1 - 2 * qubits[q].leak_with_flip)
    label = path_label(design, setting, PauliPath(passage.end, (passage,)))
    return ChainRow(terms, fidelity, Role.FIDELITY, label, region.pattern)


def _qubit_rows(
    design: Design, setting: Setting, qubit: int, noise: McmNoise, read_together: Any, leaks: bool
) -> Iterator[ChainRow]:
    """Yield the rows of one measured qubit. Joint misreads are a part of its contrast."""

    def row(terms: Terms, factor: Any, role: Role, what: str) -> ChainRow:
        return ChainRow(
            terms, factor, role, qubit_label(what, design, qubit), paulis.pattern([qubit])
        )

    for role, factor, what in (
        (Role.MISREAD, noise.contrast * read_together, "misreads"),
        (Role.RELAXATION_AFTER, 1 / (1 + noise.net_relaxation_after), "relaxation"),
        (Role.RELAXATION_BEFORE, 1 - noise.net_relaxation_before, "relaxation"),
    ):
        yield row({Parameter(QUBIT_ROWS[role], setting.measured, qubit): 1}, factor, role, what)
    if leaks:
        for terms, chance in zip(leak_terms(setting, qubit), leak_chances(noise), strict=True):
            yield row(terms, 1 - chance, Role.LEAK, "leakage")
        kind = Kind.RETURN_WITH_GATE if setting.turns else Kind.RETURN
        returns: Terms = {Parameter(kind, setting.measured, qubit): 1}
        yield row(returns, 1 - noise.leakage_stay, Role.DESCRIPTION, "leakage")
