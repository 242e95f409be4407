r"""How far errors after the projection can move a result.

Such errors are a gauge: no record tells them from errors of the next gate. But a qubit's flips in
an MCM, :math:`δ_Z`, are measured, and so are its net relaxations before and after the projection,
:math:`v` and :math:`g`. Each needs at least that much flipping on its own side, and a rotation
by θ comes before the projection. So does the MCM's layer of one-qubit gates, whose fidelity ℓ is
taken as 1 unless it was measured. Only the rest can be on either side:

.. math::

    w &= -\log δ_Z - \log(1 + g) + \log(1 - v) + \log \cos θ + \log ℓ \\
    -\log(1 + g) - w &\le \log \mathrm{post} \le -\log(1 + g)

Half of :math:`w` is the chance of 0 → 1 in an MCM. For example δ_Z = 0.9904 and g = v = 0.004 give
w = 0.0016, an excitation of 0.0008.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..design import paulis
from ..design.models import Key, Terms
from .observations import Quantities
from .significance import SIGNIFICANT
from .system import System


class Gauge:
    """The room that the data leave each of the parameters ``keys``, the logarithms of post."""

    def __init__(self, system: System, keys: Sequence[Key], angle: float):
        def measured(kind: str) -> list[Terms]:
            own = ((kind, *key[1:]) for key in keys)
            return [{key if key in system.columns else ("open",): 1} for key in own]

        self.keys = list(keys)
        flips: list[Terms] = [
            {("mcm", layer, paulis.single(paulis.Z, q)): 1.0} for _, layer, q in keys
        ]
        for row, (*_, qubit) in zip(flips, keys, strict=True):
            if ("layer", qubit) in system.columns:
                row["layer", qubit] = -1.0
        found = system.evaluate([*flips, *measured("post"), *measured("pre")])
        delta, post, pre = np.eye(3 * len(keys)).reshape(3, len(keys), 3 * len(keys))
        # Net excitation needs its flips just as net relaxation does.
        signs = np.where(found.values > SIGNIFICANT * found.errors, -1, 1)
        #: log post as the system has it, which is −log(1 + g) where it is measured; log(1 − v).
        self.current, self.pre = found.linear(post), found.linear(pre)
        self._after, self._before = found.linear(post * signs), found.linear(pre * signs)
        rotation = math.log(max(math.cos(angle), 1e-12))
        #: w.
        self.room = found.linear((post + pre) * signs - delta, rotation)
        # Without v and g, all that is known is that post lies between δ_Z and 1.
        whole = found.linear(-delta, rotation)
        known = self.room.determined
        self.highest = np.where(known, self._after.values, 0)
        widths = np.where(whole.determined, whole.values, np.nan)
        self.widths = np.maximum(np.where(known, self.room.values, widths), 0)

    @property
    def relaxes(self) -> np.ndarray:
        """Which qubits have significant relaxation, by which to share the room out."""
        relaxation = self._after.values + self._before.values
        errors = np.linalg.norm(self._after.influence + self._before.influence, axis=1)
        return -relaxation > SIGNIFICANT * errors

    def steady_shifts(self) -> dict[Key, tuple[float, np.ndarray]]:
        """Return what ``"steady_rates"`` adds to each measured log post, and its influence.

        If excitation and relaxation keep their ratio through the readout, the share g/(g + v) of w
        comes after the projection. Without significant relaxation, half of it is put there.
        """
        after, before, room = self._after, self._before, self.room
        relaxation = np.where(self.relaxes, after.values + before.values, np.inf)
        share = np.where(self.relaxes, np.clip(after.values / relaxation, 0, 1), 0.5)[:, None]
        moves_share = ((1 - share) * after.influence - share * before.influence) / relaxation[
            :, None
        ]
        values = after.values - share[:, 0] * room.values - self.current.values
        influence = after.influence - self.current.influence
        influence -= share * room.influence + room.values[:, None] * moves_share
        return {self.keys[k]: (values[k], influence[k]) for k in np.flatnonzero(room.determined)}

    def moves(self, estimates: Quantities, bias: np.ndarray) -> Quantities:
        """Return estimates at the highest post, with an ``influence`` column for each qubit.

        A column is the change as that qubit's post falls to its lowest. Linear maps carry it along
        like an error, and :func:`ends` then gives the range. ``bias`` is each estimate's excess per
        unit of each log post that is left out.
        """
        bias = np.where(np.abs(bias) > 1e-6, bias, 0)
        unbounded = ((np.abs(bias) > 0.05) & np.isnan(self.widths)).any(axis=1)
        return Quantities(
            estimates.values - bias @ (self.highest - self.current.values),
            bias * np.nan_to_num(self.widths),
            np.c_[estimates.unknown, unbounded],
            estimates.suspect_influence,
        )


def ends(moves: Quantities) -> np.ndarray:
    """Return the lowest and the highest value of each of :meth:`Gauge.moves`; NaN if unknown."""
    down, up = (
        np.minimum(moves.influence, 0).sum(axis=1),
        np.maximum(moves.influence, 0).sum(axis=1),
    )
    return np.where(moves.determined[:, None], moves.values[:, None] + np.c_[down, up], np.nan)
