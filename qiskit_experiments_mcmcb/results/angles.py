"""The coherent angles of the bare gate or the MCM: those of its cycle, less those of the layer."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence

from uncertainties import UFloat, ufloat

from ..clifford import paulis
from ..design.design import Design
from ..design.kinds import SettingKind
from ..estimators.angles import FittedAngle
from ..solution.equations import Equations
from .bare_gate import seconds_in_layer
from .collector import RowCollector
from .rows import ResultRow

_SAME_UNITARY = "adding π to all the angles of this pair of qubits gives the same error"


def angle_rows(collector: RowCollector) -> Iterator[ResultRow]:
    """Yield θ for each generator P, where the bare operation is followed by exp(−iθP/2)."""
    design, equations = collector.design, collector.solution.equations
    angles, reasons = {}, {}
    for generator in dict.fromkeys(fit.generator for fit in equations.evidence.angles):
        if found := _bare_angle(equations, generator):
            angles[generator], reasons[generator] = found
    ambiguous = _choose_branches(angles)
    for generator, angle in angles.items():
        qubits = design.subsystem_of(generator) or tuple(paulis.qubits_of(generator))
        notes = [equations.omissions, _SAME_UNITARY if generator in ambiguous else None]
        notes.append(equations.reported and equations.reported.note_on_neighbours)
        extra = {
            "pauli": collector.local(generator, qubits)[1],
            "estimator": "phase",
            "note": "; ".join(filter(None, notes)) or None,
            **_operation(collector, qubits),
        }
        yield ResultRow("coherent_angle", angle, design.physical(qubits), reasons[generator], extra)


def _operation(collector: RowCollector, qubits: Sequence[int]) -> dict[str, object]:
    design = collector.design
    if design.gate:
        return {"gate": design.gate.name}
    return {"measured_qubits": collector.measured_qubits(design.measured, qubits)}


def _bare_angle(equations: Equations, generator: int) -> tuple[UFloat, str | None] | None:
    """Return θ_cycle − θ_layer − θ_wait, or ``None`` for a generator that only the layer has.

    The wait's angle is scaled from the wait that was measured to the gate's own.
    """
    design = equations.design
    fits = {(x.kind, x.wait): x for x in equations.evidence.angles if x.generator == generator}
    if design.gate is None and not paulis.support(generator) & ~paulis.pattern(design.measured):
        return None
    shares = {(SettingKind.ANGLE, 0.0): 1.0, (SettingKind.LAYER_ANGLE, 0.0): -1.0}
    if own_wait := _own_wait(equations, design, generator):
        measured_wait = max(wait for _, wait in fits) or own_wait
        shares[SettingKind.LAYER_ANGLE, 0.0] += own_wait / measured_wait
        shares[SettingKind.LAYER_ANGLE, measured_wait] = -own_wait / measured_wait
    if not shares.keys() <= fits.keys():
        return ufloat(math.nan, math.nan), f"not determined by the data: {equations.omissions}"
    angle = sum(share * ufloat(fits[key].value, fits[key].error) for key, share in shares.items())
    return angle, next(filter(None, (_problem(fits[key]) for key in shares)), None)


def _own_wait(equations: Equations, design: Design, generator: int) -> float:
    if design.gate is None:
        return design.waits.mcm
    qubits = tuple(paulis.qubits_of(generator))
    (pair,) = (step.qubits for step in design.gate.entangling_steps if qubits[0] in step.qubits)
    return design.waits.gate + seconds_in_layer(equations, pair)[0]


def _problem(fit: FittedAngle) -> str | None:
    if fit.problem and fit.kind is SettingKind.LAYER_ANGLE:
        return f"the angle of the single-qubit layer is not known, since {fit.problem}"
    return fit.problem


def _choose_branches(angles: dict[int, UFloat]) -> set[int]:
    """Of the sets of angles that give one unitary, keep the smallest. Return those that are large.

    The product of exp(−iπP/2) over a pair's generators is a global phase. The fits have chosen the
    set whose joint angle is within ±π/2.
    """
    joint = [generator for generator in angles if paulis.support(generator).bit_count() > 1]
    uses = Counter(q for generator in joint for q in paulis.qubits_of(generator))
    for generator in angles:
        angles[generator] = _wrapped(angles[generator], math.pi * (1 if generator in joint else 2))
    large = set()
    for generator in joint:
        own = [p for p in angles if not paulis.support(p) & ~paulis.support(generator)]
        shifted = {p: _wrapped(angles[p] + math.pi, 2 * math.pi) for p in own}
        is_alone = all(uses[paulis.qubits_of(p)[0]] == 1 for p in own if p != generator)
        if is_alone and sum(shifted[p].n ** 2 - angles[p].n ** 2 for p in own) < 0:
            angles |= shifted
        if any(abs(angles[p].n) > math.pi / 2 for p in own):
            large.update(own)
    return large


def _wrapped(angle: UFloat, period: float) -> UFloat:
    return angle - period * round(angle.n / period) if math.isfinite(angle.n) else angle
