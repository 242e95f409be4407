"""The settings that show the signs of fidelities, by running a cycle once.

An even depth gives λ², and so does not tell λ from −λ. A cycle that nearly always adds one *stray*
Pauli S, as a local phase that is off by π does, has λ_P near −1 for each P that anticommutes with
S. The signs of X and of Z on each qubit fix S, and with it all the other signs.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..clifford import paulis
from ..clifford.gate import CliffordGate
from .design import Design
from .kinds import SettingKind
from .planner import absorb, local_cliffords_of, z_basis_demand
from .settings import Setting


def sign_settings(design: Design, settings: Iterable[Setting]) -> list[list[Setting]]:
    """Return the sign settings of the gate, and of each MCM or reset that is repeated alone.

    Those of one operation come as one list, and have the same instructions.
    """
    by_operation: dict[Setting, list[Setting]] = {}
    for setting in settings:
        if setting.has_gate or setting.pairs or bool(setting.measured) == bool(setting.resets):
            continue
        in_z = replace(
            setting, basis=paulis.everywhere(setting.num_qubits, paulis.Z), for_sign=True
        )
        of_operation = by_operation.setdefault(in_z, [in_z])
        if setting.basis != in_z.basis:  # some qubit waits in X or Y, where a stray Z matters too
            read = paulis.pattern(setting.measured or setting.resets)
            waiting = paulis.everywhere(setting.num_qubits) ^ read
            of_operation[1:] = [replace(in_z, basis=paulis.X * waiting + paulis.Z * read)]
    of_gate = [] if design.gate is None else [list(_of_gate(design.gate))]
    return of_gate + list(by_operation.values())


@lru_cache(maxsize=16)
def _of_gate(gate: CliffordGate) -> tuple[Setting, ...]:
    """Pack each qubit's X and Z into settings that run the gate once. A CZ or a layer takes two."""
    n = gate.num_qubits
    singles = (paulis.single(letter, q) for letter in (paulis.X, paulis.Z) for q in range(n))
    images = sorted(map(gate.forward, singles), key=lambda beta: -paulis.support(beta).bit_count())
    pending = np.array([z_basis_demand(gate, beta) for beta in images])
    settings = []
    while len(pending):
        merged = absorb(pending[0], pending)
        before, after = local_cliffords_of(merged)
        settings.append(
            replace(Setting.in_z(SettingKind.DIRECT, n, ((before, after),)), for_sign=True)
        )
        pending = pending[((pending & merged) != merged).any(axis=(1, 2))]
    return tuple(settings)
