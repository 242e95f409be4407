"""The noise of a measurement that depends on the qubit's state, which is a classical bit there."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .noise import DeviceNoise

#: The probabilities of something for a qubit in 0 and for one in 1.
ByState = tuple[float, float]
_NONE = np.zeros(0, dtype=int)


class Projection(NamedTuple):
    """One measurement of the simulator's qubit ``qubit``."""

    qubit: int
    misread: ByState
    flip_before: ByState
    flip_after: ByState
    leak: ByState
    stay: float
    returns_to_1: float
    leaked_reads_1: float

    @classmethod
    def of(cls, noise: DeviceNoise, physical: int, qubit: int, middle: bool) -> Projection:
        """Describe an MCM or a last readout.

        The chance to leak from a state s is 1 − (1 − p_mcm)(1 − p_s).
        """

        def at(field: str) -> float:
            return noise.at(field, physical)

        def in_mcm(from_0: str, from_1: str) -> ByState:
            return middle * at(from_0), middle * at(from_1)

        kept = 1 - middle * at("leakage_per_mcm")
        leak_0, leak_1 = in_mcm("leakage_from_0", "leakage_from_1")
        prefix = "" if middle else "final_"
        return cls(
            qubit,
            misread=(at(prefix + "misread_0"), at(prefix + "misread_1")),
            flip_before=in_mcm("excitation_before", "relaxation_before"),
            flip_after=in_mcm("excitation_after", "relaxation_after"),
            leak=(1 - kept * (1 - leak_0), 1 - kept * (1 - leak_1)),
            stay=at("leakage_stay"),
            returns_to_1=at("leakage_returns_to_1"),
            leaked_reads_1=at("leaked_reads_1"),
        )

    def read(
        self, bits: np.ndarray, leaked: np.ndarray, in_gates: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Measure the shots' ``bits``, and leave in them what the qubit holds afterwards.

        ``leaked`` lists the shots in which the qubit was leaked at its last measurement, and
        ``in_gates`` those in which it has leaked since. Returns the readings, the shots whose bit
        may have changed, and the shots that are leaked from now on.
        """
        before = _picked(bits, self.flip_before, rng)
        bits[before] ^= 1
        returned = _NONE
        if len(leaked):
            stays = rng.random(len(leaked)) < self.stay
            leaked, returned = leaked[stays], leaked[~stays]
            bits[returned] = rng.random(len(returned)) < self.returns_to_1
        if len(leaking := np.append(_picked(bits, self.leak, rng), in_gates)):
            leaked = np.union1d(leaked, leaking)
        readings = bits.copy()
        readings[_picked(bits, self.misread, rng)] ^= 1
        if len(leaked):
            readings[leaked] = rng.random(len(leaked)) < self.leaked_reads_1
        after = _picked(bits, self.flip_after, rng)
        bits[after] ^= 1
        if len(leaked):
            bits[leaked] = rng.integers(2, size=len(leaked))  # to the others, it is a random bit
        return readings, np.concatenate([before, returned, after, leaked]), leaked


def _picked(bits: np.ndarray, probability: ByState, rng: np.random.Generator) -> np.ndarray:
    """Pick each shot with the probability for its bit, in time that goes with the number picked.

    A shot is hit a Poisson number of times, with the mean −log(1 − p). It may be listed repeatedly.
    """
    if (highest := max(probability)) > 0.5:
        return np.flatnonzero(rng.random(len(bits)) < np.array(probability)[bits])
    means = [-math.log1p(-p) for p in probability]
    if not highest or not (hits := rng.poisson(len(bits) * max(means))):
        return _NONE
    where, chance = rng.random((2, hits))
    chosen = (where * len(bits)).astype(np.intp)
    return chosen[chance * max(means) < np.array(means)[bits[chosen]]]
