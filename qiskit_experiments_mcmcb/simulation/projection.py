"""The noise of a measurement that depends on the qubit's state, which is a classical bit there."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..noise.mcm import McmNoise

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
    def of_mcm(cls, noise: McmNoise, qubit: int) -> Projection:
        """Describe an MCM. The chance to leak from a state s is 1 − (1 − p_mcm)(1 − p_s)."""
        kept = 1 - noise.leakage_per_mcm
        return cls.of_last_readout(noise, qubit)._replace(
            misread=(noise.misread_0, noise.misread_1),
            flip_before=(noise.excitation_before, noise.relaxation_before),
            flip_after=(noise.excitation_after, noise.relaxation_after),
            leak=(1 - kept * (1 - noise.leakage_from_0), 1 - kept * (1 - noise.leakage_from_1)),
        )

    @classmethod
    def of_last_readout(cls, noise: McmNoise, qubit: int) -> Projection:
        """Describe a last readout, whose flips are among its misreads."""
        return cls(
            qubit,
            misread=(noise.final_misread_0, noise.final_misread_1),
            flip_before=(0.0, 0.0),
            flip_after=(0.0, 0.0),
            leak=(0.0, 0.0),
            stay=noise.leakage_stay,
            returns_to_1=noise.leakage_returns_to_1,
            leaked_reads_1=noise.leaked_reads_1,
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
