"""What a gate that is taken to be symmetric says about its MCMs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..linear.quantities import Quantities
from ..significance import threshold
from .carry_over import CalibratedMcm, Measured
from .projections import Projections


class SymmetricCalibration:
    """The gauge in which each of a native gate's ratios is 0, with an entry for each post."""

    def __init__(self, projections: Projections):
        self._projections = projections
        gauge, asymmetry = projections.gauge, projections.asymmetry
        self.shifts, self.split_of = asymmetry.symmetric_point()
        # Whatever photons do before the gate, they do before the next MCM too, so it is among these
        # flips. The rest of a resting qubit's excess thus comes after the gate, and not half of it.
        #: Twice the chance that a qubit flips alone after the projection, beyond its relaxation.
        self.flips_after = (
            gauge.any_joint.affine(0.5) + gauge.imbalance.of_resting_qubit - self.shifts
        )
        #: What speaks against each shift.
        self.problems = projections.doubts(self.shifts)
        for k, split in self.split_of.items():
            if proof := asymmetry.proof_for(split.qubits):
                self.problems[k] = (
                    f"{proof} in a log ratio, so assumption='symmetric_gate' is wrong"
                )

    def mcms(self) -> dict[int, CalibratedMcm]:
        """Return the MCMs that are calibrated, by the place of the qubit."""
        design, gauge = self._projections.design, self._projections.gauge
        errors, room_errors, found = self.flips_after.errors, gauge.room.errors, {}
        for k, split in self.split_of.items():
            if self.problems[k] is None and gauge.room.determined[k]:
                found[self._projections.places[k]] = CalibratedMcm(
                    after=Measured(float(self.flips_after.values[k]), float(errors[k])),
                    room=Measured(float(gauge.room.values[k]), float(room_errors[k])),
                    allowance=max(float(gauge.any_joint.values[k]), 0) / 2,
                    origin=f"{design.model.gate.name!r} on {list(design.physical(split.qubits))}",
                )
        return found


def borrowed_flips(projections: Projections) -> Quantities:
    """Return the ``flips_after`` that other experiments have calibrated, and 0 elsewhere."""
    zero = projections.zero
    values, influence = zero.values.copy(), zero.influence.copy()
    for k, place in enumerate(projections.places):
        if mcm := projections.shared.borrowed.get(place):
            # Random signs make the other run's error independent of this one's.
            signs = np.random.default_rng(place).choice([-1, 1], influence.shape[1])
            values[k] = mcm.after.value
            influence[k] = mcm.after.error * signs / np.linalg.norm(signs)
    return replace(zero, values=values, influence=influence)


def change_since(projections: Projections, k: int, mcm: CalibratedMcm) -> str | None:
    """Say if an MCM does not flip as often as when it was calibrated."""
    room = projections.gauge.room.select([k])
    if not room.determined[0]:
        return None
    gap = room.values[0] - mcm.room.value
    if not projections.design.protocol.monitors:  # this room holds the one-qubit layer too
        gap = min(gap, 0)
    if abs(gap) <= threshold(tests=4, freedom=20) * np.hypot(room.errors[0], mcm.room.error):
        return None
    return (
        f"the MCM of qubit {projections.qubit(k)} excites it by {room.values[0] / 2:.5f}, but by "
        f"{mcm.room.value / 2:.5f} beside {mcm.origin}, so that calibration does not hold here"
    )
