r"""How far errors after the projection can move a result.

Such errors are a gauge: no record tells them from errors of the next gate. But a qubit's flips in
an MCM, :math:`δ_Z`, are measured, and so are its net relaxations before and after the projection,
:math:`v` and :math:`g`. Each needs at least that much flipping on its own side, and a rotation
by θ comes before the projection. So does the MCM's layer of one-qubit gates, of fidelity ℓ, which
only ``protocol="monitored"`` measures; elsewhere its flips stay in the rest. That rest, the *room*,
can be on either side:

.. math:: w = -\log δ_Z - \log(1 + g) + \log(1 - v) + \log \cos θ + \log ℓ

Half of :math:`w` is the chance of 0 → 1 in an MCM. For example δ_Z = 0.9904 and g = v = 0.004 give
w = 0.0016, an excitation of 0.0008.

A gate's fidelity feels the ratio of two parities, one with the qubit and one without. A flip of the
qubit alone lowers that ratio. A flip of it together with its partner *raises* it, since it changes
only the parity without the qubit. The part of :math:`w` from such joint flips is

.. math:: j = (\log δ_{ZZ} - \log δ_{ZI} - \log δ_{IZ}) / 2

With the imbalance :math:`b` of ``excess.py``,

.. math:: -(w - j) - b \le \log \mathrm{post} + \log(1 + g) \le j + b

In a wider gate a parity may hold the partner or not, so the lower end has all of :math:`w`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..design import paulis
from ..design.design import Design
from ..design.parameters import Kind, Parameter, Terms, combine
from ..linear.quantities import Quantities
from ..linear.system import System
from ..significance import SIGNIFICANT, WORTH_MODELLING
from .equations import Equations
from .excess import imbalance


class _Rows(NamedTuple):
    """What one measured qubit's room follows from."""

    #: −log(1 + g) and log(1 − v).
    post: Terms
    pre: Terms
    #: log δ_Z, log ℓ and j.
    flips: Terms
    layer: Terms
    joint: Terms


class Gauge:
    """The room that the data leave each of some ``posts``.

    Every array, and every ``Quantities``, has an entry for each of them.
    """

    def __init__(self, equations: Equations, posts: Sequence[Parameter]):
        design, system = equations.design, equations.relaxed
        self.posts = list(posts)
        rows = [_rows(design, system, post) for post in posts]
        post = system.evaluate([row.post for row in rows])
        pre = system.evaluate([row.pre for row in rows])
        flips = system.evaluate([row.flips for row in rows])
        layer = system.evaluate([row.layer for row in rows])
        joint = system.evaluate([row.joint for row in rows])
        rotation = math.log(max(math.cos(design.angle), 1e-12))
        #: log post as the system has it, which is −log(1 + g) where it is measured; log(1 − v).
        self.current, self.pre = post, pre
        #: Which of the layers that the circuits were to measure are not determined.
        self.layer_lost = ~layer.determined
        # Net excitation needs its flips just as net relaxation does.
        self._after, self._before = _as_loss(post), _as_loss(pre)
        all_flips = flips.affine(-1, rotation)
        with_layer = self._after + self._before + all_flips
        #: w.
        self.room = with_layer + layer
        #: Twice the chance of 0 → 1, which is w unless excitation outweighs relaxation.
        self.excitation = post + pre + all_flips + layer
        #: j where it is determined, and the same only where it stands out; 0 elsewhere.
        stands_out = joint.determined & (joint.values > WORTH_MODELLING * joint.errors)
        self.any_joint, self.joint = joint.times(joint.determined), joint.times(stands_out)
        self.imbalance = imbalance(equations, posts)

        # What was not measured stays in the room: first ℓ, and then v and g too.
        room = np.where(self.room.determined, self.room.values, with_layer.known_values)
        room = np.maximum(np.where(with_layer.determined, room, all_flips.known_values), 0)
        together = np.fmin(np.maximum(joint.known_values, 0), room)
        in_a_pair = np.array([len(_block(design, p.qubit)) <= 2 for p in posts], dtype=bool)
        alone = room - together * (in_a_pair & joint.determined)
        either_way = self.imbalance.clear.values
        relaxation = np.where(with_layer.determined, self._after.values, 0)
        #: The top of the range of log post, and how far it reaches down; NaN if that is unknown.
        self.highest = relaxation + np.nan_to_num(together) + either_way
        self.widths = alone + together + 2 * either_way
        #: The two ends again, less ``current``. They are not cut off at 0, and so are unbiased.
        top = self._after - post + joint
        bottom = self._after - post - self.room + joint.times(in_a_pair)
        self.linear_ends = bottom - self.imbalance.unbiased, top + self.imbalance.unbiased

    @property
    def relaxes(self) -> np.ndarray:
        """Which qubits have significant relaxation, by which to share the room out."""
        relaxation = self._after + self._before
        return -relaxation.values > SIGNIFICANT * relaxation.errors

    def steady_shifts(self) -> Quantities:
        """Return what ``"steady_rates"`` adds to each measured log post.

        If excitation and relaxation keep their ratio through the readout, the share g/(g + v) of
        the qubit's own flips, w − j, comes after the projection. Without significant relaxation
        half of them is put there. So is half of the joint flips.
        """
        after, before = self._after, self._before
        alone = self.room - self.joint
        relaxation = np.where(self.relaxes, after.values + before.values, np.inf)
        share = np.where(self.relaxes, np.clip(after.values / relaxation, 0, 1), 0.5)
        # The share has an error too: d(share) = ((1 − share) dg − share dv)/(g + v).
        share_moves = (after.times(1 - share) - before.times(share)).times(
            alone.values / relaxation
        )
        share_errors = share_moves.mapped(np.zeros(len(share)), np.ones(len(share)))
        return after - self.current - alone.times(share) - share_errors + self.joint.affine(0.5)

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
    lowest = moves.known_values + np.minimum(moves.influence, 0).sum(axis=1)
    highest = moves.known_values + np.maximum(moves.influence, 0).sum(axis=1)
    return np.column_stack([lowest, highest])


def _rows(design: Design, system: System, post: Parameter) -> _Rows:
    measured, qubit = post.measured, post.qubit

    def log_delta(*qubits: int) -> Terms:
        return {Parameter(Kind.MCM, measured, pauli=paulis.Z * paulis.pattern(qubits)): 1}

    partners = [other for other in _block(design, qubit) if other != qubit]
    together = combine(log_delta(qubit, other) for other in partners)
    apart = combine((log_delta(q) for other in partners for q in (qubit, other)), -1)
    return _Rows(
        # The system takes a post that was not measured to be 0, but here it is unknown.
        post={post if post in system.columns else post._replace(kind=Kind.UNKNOWN): 1},
        pre={post._replace(kind=Kind.PRE): 1},
        flips=log_delta(qubit),
        layer={Parameter(Kind.LAYER, qubit=qubit): 1} if design.protocol.monitors else {},
        joint=combine([together, apart], 0.5),
    )


def _block(design: Design, qubit: int) -> tuple[int, ...]:
    """Return the qubits that the gate can bring into a parity with one."""
    return (design.gate and design.block_of(paulis.pattern([qubit]))) or (qubit,)


def _as_loss(logs: Quantities) -> Quantities:
    """Turn round the logarithms that are significantly above 0."""
    return logs.times(np.where(logs.values > SIGNIFICANT * logs.errors, -1, 1))
