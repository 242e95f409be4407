"""Telling a gate that is too good to be true.

Some services drop a circuit's barriers and optimise it. Repeated gates then cancel, nothing decays,
and every fidelity is 1 with a small error.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..design import paulis
from ..design.design import Design, Reported
from ..linear.observations import Observations, Remark, Role
from ..noise.expected import TYPICAL_GATE_ERROR
from ..significance import SIGNIFICANT, WORTH_MODELLING

#: No gate is so many times better than its calibration, with its layer of one-qubit gates.
_IMPLAUSIBLE = 10


def cancelled_gates(
    design: Design, reported: Reported | None, standard: Sequence[Observations]
) -> list[Remark]:
    """Name the blocks of a real device whose mean loss L in a cycle is far below the reported 4r/3.

    L has to be significantly below half of that, and consistent with a tenth of it. A gate without
    a calibration is held against a typical one.
    """
    if reported is None or reported.simulated:
        return []
    found = []
    for block, error in zip(design.model.blocks, reported.gate_errors, strict=True):
        pattern = paulis.pattern(block)
        inside = [
            rows.select(rows.has_role(Role.FIDELITY) & ~rows.touching(~pattern))
            for rows in standard
        ]
        if error is None or not sum(map(len, inside)):
            continue
        loss = -np.concatenate([rows.values for rows in inside]).mean()
        sigma = np.linalg.norm(np.vstack([rows.influence for rows in inside]).mean(axis=0))
        expected = 4 / 3 * (error or TYPICAL_GATE_ERROR)
        far_below = loss + SIGNIFICANT * sigma < expected / 2
        if far_below and loss - WORTH_MODELLING * sigma < expected / _IMPLAUSIBLE:
            whose = "its calibration" if error else "a typical gate"
            text = (
                f"the gate on qubits {list(design.physical(block))} loses {loss:.1g} ± {sigma:.1g} "
                f"a cycle, where {whose} gives {expected:.1g}: the service's compiler has probably "
                "dropped the barriers and cancelled the repeated gates, so turn off optimisation"
            )
            found.append(Remark(pattern, text))
    return found
