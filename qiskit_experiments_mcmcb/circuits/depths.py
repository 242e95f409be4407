"""Default depths, from the errors that a backend reports."""

from __future__ import annotations

import math

from ..design.design import Design
from ..design.settings import Setting
from .device import Device
from .native import compile_gate

#: Errors that are typical today, for a backend that reports none.
_TYPICAL = {"gate": 0.004, "misread": 0.01, "relaxation": 0.008}
_LADDERS = (
    (2, 4, 6, 8, 10),
    (2, 4, 8, 12, 16),
    (2, 6, 12, 20, 32),
    (2, 8, 20, 40, 64),
    (2, 12, 40, 80, 128),
)


def cycle_loss(
    design: Design, settings: list[Setting], device: Device, mcm_instruction: str, parity: bool
) -> float:
    """Estimate the share of a signal that a typical block of qubits loses in its noisiest cycle.

    Misreads count where decays are fitted, which ``parity`` forces everywhere. The likelihood of
    a small block recognises them, and loses nothing.
    """

    def reported(name: str, qubits: tuple[int, ...], typical: str) -> float:
        error = device.reported("error", name, qubits)
        return _TYPICAL[typical] if error is None else error

    def mcm_loss(q: int, whole_record: bool) -> float:
        seconds, t1 = device.reported("duration", mcm_instruction, [q]), device.t1(q)
        relaxation = seconds / t1 if seconds and t1 else _TYPICAL["relaxation"]
        misread = reported(mcm_instruction, (q,), "misread")
        return relaxation + 2 * misread * (not whole_record) + 1 - math.cos(design.angle)

    moments = compile_gate(design.gate, device).moments if design.gate else []
    steps = [step for moment in moments for step in moment.gates]
    losses = []
    for block in design.model.blocks:
        gates = sum(
            4 / 3 * reported(s.name, s.qubits, "gate") for s in steps if s.qubits[0] in block
        )
        whole = len(block) <= 2 and not parity
        mcms = max(sum(mcm_loss(q, whole) for q in s.measured if q in block) for s in settings)
        losses.append(gates + mcms)
    return sorted(losses)[len(losses) // 2]


def default_depths(loss: float) -> tuple[int, ...]:
    """Return five depths, the last of which leaves about 1/e of the signal.

    There are few ladders to choose from, so that similar qubits run in step when in parallel.
    """
    return min(_LADDERS, key=lambda ladder: abs(math.log(ladder[-1] * max(loss, 1e-6))))
