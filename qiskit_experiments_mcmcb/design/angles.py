r"""The settings that measure coherent angles, and what each of their blocks is for.

A gate that keeps one Pauli axis on each qubit, as a CZ keeps Z, commutes with three *generators*:
each axis, and their product. Its coherent error about those is exp(−i Σ θ_P P/2). The frames
of a block give one generator P the same sign in all k cycles, so that its angle adds up, and the
other two each sign equally often, so that theirs cancel. All other errors stay twirled.

The block starts in a Pauli Q that anticommutes with P, and reads what the ideal cycles make of Q or
of −iPQ. These two *quadratures* have the means

.. math:: A_k \cos(kθ + φ_0) \qquad A_k \sin(kθ + φ_0)

where φ₀ is what the photons of the preceding MCM add. An MCM is treated as a gate that keeps Z.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

from ..clifford import paulis
from .design import Design
from .kinds import ModelKind, SettingKind
from .settings import Setting
from .symmetry import is_native

Pairs = tuple[tuple[int, int], ...]


class Probe(NamedTuple):
    """What one block measures on one pair of qubits."""

    #: The qubit that starts in Q. Its ``partner`` starts along its own axis, and is the same qubit
    #: if there is none.
    qubit: int
    partner: int
    #: Whether P is the product of both axes, and not that of the ``qubit`` alone.
    is_joint: bool
    is_sine: bool

    def generator(self, setting: Setting) -> int:
        """Return P."""
        qubits = {self.qubit, self.partner} if self.is_joint else {self.qubit}
        return paulis.masked(setting.basis, paulis.pattern(qubits))

    def reads_partner(self, setting: Setting, length: int) -> bool:
        """Tell whether the observable has the partner's axis, from P or from an odd gate."""
        return (self.is_joint and self.is_sine) != (setting.has_gate and length % 2 == 1)


def probes_of_pair(setting: Setting, pair: tuple[int, int]) -> list[Probe]:
    """List the probes that a setting's blocks go through in rotation.

    Beside an MCM, a pair is a waiting qubit and a measured one, whose own phase has no meaning.
    """
    first, second = pair
    generators = [(first, second, False), (first, second, first != second)]
    if not setting.measured:
        generators.append((second, first, False))
    return [Probe(*generator, is_sine) for generator in generators for is_sine in (False, True)]


def probes(setting: Setting) -> Iterator[tuple[int, Probe]]:
    """Yield the index of each block with each of its probes, which are on different pairs."""
    for pair in setting.pairs:
        rotation = probes_of_pair(setting, pair)
        yield from (
            (block, rotation[block % len(rotation)]) for block in range(len(setting.blocks))
        )


def missing_for_angles(design: Design) -> str | None:
    """Say why an experiment has no coherent angles, if it has none."""
    if design.gate is None:
        if design.reset_instruction:
            return f"an MCM, and {design.reset_instruction!r} is a reset"
        if len(design.measured) == design.num_qubits:
            return f"a qubit that waits, and all of {list(design.qubits)} are measured"
    elif not (design.gate.entangling_steps and is_native(design.gate)):
        return f"a CZ, a CX, an ECR or a layer of them, and {design.gate.name!r} is none"
    elif paulis.support(_axes(design)) != paulis.everywhere(design.num_qubits):
        return f"a gate that keeps a Pauli on each qubit, and {design.gate.name!r} does not"
    return None


def _axes(design: Design) -> int:
    """Return the letter that the gate keeps on each qubit, or I; a qubit without a gate has Z."""
    gate, axes = design.model.gate, 0
    entangled = {q for step in gate.entangling_steps for q in step.qubits}
    for q in range(design.num_qubits):
        singles = (paulis.single(letter, q) for letter in (paulis.Z, paulis.X, paulis.Y))
        axes |= next((p for p in singles if q not in entangled or gate.forward(p) == p), 0)
    return axes


def angle_settings(design: Design, wait: float) -> list[Setting]:
    """Return the settings of the gate or the MCM, and then those of its layer; none has blocks yet.

    If gates wait for slower ones, the layer is measured with a ``wait`` of some seconds too.
    """
    n, axes = design.num_qubits, _axes(design)
    if design.gate is None:
        cycles = [
            Setting(SettingKind.ANGLE, n, axes, measured=design.measured, pairs=pairs)
            for pairs in _matchings(design)
        ]
    else:
        pairs = tuple((step.qubits[0], step.qubits[1]) for step in design.gate.entangling_steps)
        cycles = [Setting(SettingKind.ANGLE, n, axes, (("0" * n, "0" * n),), pairs=pairs)]
    layers = [
        Setting(SettingKind.LAYER_ANGLE, n, axes, wait=seconds, pairs=cycle.pairs)
        for cycle, seconds in product(cycles, sorted({0.0, wait}))
    ]
    return cycles + layers


def _matchings(design: Design) -> list[Pairs]:
    """Pair each waiting qubit with each measured neighbour, in few sets that share no qubit."""
    matchings: list[list[tuple[int, int]]] = []
    coupled = set(map(frozenset, design.edges))
    for waiting in sorted(set(range(design.num_qubits)) - set(design.measured)):
        neighbours = [
            measured
            for measured in design.measured
            if design.model_kind is not ModelKind.SPARSE or {waiting, measured} in coupled
        ]
        for pair in product([waiting], neighbours or [waiting]):
            free = (m for m in matchings if all(set(pair).isdisjoint(other) for other in m))
            if (matching := next(free, None)) is None:
                matchings.append(matching := [])
            matching.append(pair)
    return list(map(tuple, matchings))
