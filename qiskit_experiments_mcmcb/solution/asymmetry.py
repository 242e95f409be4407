"""The two gauges against each other: does the MCMs' range hold a symmetric gate?"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..design.symmetry import Split, splits
from ..linear.quantities import Quantities
from ..significance import freedom_of, threshold
from .equations import Equations
from .gauge import Gauge, ends


class Proof(NamedTuple):
    """The least size of a log ratio that the data allow, where that is significantly above 0."""

    size: float
    error: float

    def __str__(self) -> str:
        return f"the bare gate is asymmetric by at least {self.size:.5f} ± {self.error:.5f}"


class SymmetricPoint(NamedTuple):
    """The shift of each log post that makes its ratio 0."""

    shifts: Quantities
    #: By the number of the post, for those that have one.
    split_of: dict[int, Split]


class Asymmetry:
    """The log ratio of the bare fidelities for each of a gate's ``splits``."""

    def __init__(self, equations: Equations, gauge: Gauge):
        design = equations.design
        self.splits = splits(design) if design.gate and design.protocol.monitors else []
        self.terms = [split.asymmetry(design) for split in self.splits]
        #: The ratios in the solution ``relaxed``.
        self._measured = equations.relaxed.evaluate(self.terms)
        #: How far each ratio falls for a unit of each log post. Axes: split, post.
        self.slopes = equations.exposure(self.terms).round(6)
        #: Axes: split, and its lower and upper end.
        self.range = ends(gauge.moves(self._measured, self.slopes))
        self._proofs = self._tested(gauge)

    def at(self, shifts: Quantities) -> Quantities:
        """Return the ratios once each log post has been shifted."""
        return self._measured - shifts.linear(self.slopes)

    def proof_for(self, qubits: tuple[int, ...]) -> Proof | None:
        """Return the largest asymmetry that is proven of the gate on some qubits, if any is."""
        return self._proofs.get(qubits)

    def _tested(self, gauge: Gauge) -> dict[tuple[int, ...], Proof]:
        """Test whether 0 is outside each range, by the error of the end that is nearer to it.

        An end has a smaller error than the middle: it rests on the flips of a qubit that was in 0,
        to which relaxation adds no noise.
        """
        bottom, top = gauge.linear_ends
        falling, rising = np.maximum(self.slopes, 0), np.minimum(self.slopes, 0)
        lowest = self._measured - top.linear(falling) - bottom.linear(rising)
        highest = self._measured - bottom.linear(falling) - top.linear(rising)
        proofs: dict[tuple[int, ...], Proof] = {}
        for end, reported in ((lowest, self.range[:, 0]), (highest.affine(-1), -self.range[:, 1])):
            for k in np.flatnonzero(end.determined & (reported > 0)):
                error = float(np.linalg.norm(end.influence[k]))
                sigmas = threshold(2 * len(self.splits), freedom_of(end.influence[k]))
                if end.values[k] > sigmas * error + 1e-9:
                    proof = Proof(float(min(end.values[k], reported[k])), error)
                    qubits = self.splits[k].qubits
                    proofs[qubits] = max(proof, proofs.get(qubits, proof))
        return proofs

    def symmetric_point(self) -> SymmetricPoint:
        """Return the point of a native gate, each of whose ratios holds one post, twice."""
        inverse, split_of = np.zeros(self.slopes.shape[::-1]), {}
        for k in np.flatnonzero(self._measured.determined):
            if len(posts := np.flatnonzero(np.abs(self.slopes[k]) > 1)) == 1:
                post = int(posts[0])
                inverse[post, k] = 1 / self.slopes[k, post]
                split_of[post] = self.splits[k]
        return SymmetricPoint(self._measured.linear(inverse), split_of)
