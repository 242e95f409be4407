"""State-dependent measurement noise: relaxation, asymmetric misreads and leakage.

These are not Pauli errors, but a measured qubit is a classical bit, so they are sampled on that.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..noise.mcm import McmNoise

#: The probabilities of something for a qubit in 0 and for one in 1.
ByState = tuple[float, float]
_NO_SHOTS = np.zeros(0, dtype=int)


class Readout(NamedTuple):
    """What a measurement did in a batch of shots."""

    readings: np.ndarray
    #: Each shot's bit at the projection, as other qubits feel it.
    projected: np.ndarray
    #: The shots whose bit may have changed, and those that are leaked from now on.
    changed: np.ndarray
    leaked: np.ndarray


class Projection(NamedTuple):
    """One measurement of the simulator's qubit ``qubit``."""

    qubit: int
    noise: McmNoise
    misread: ByState
    flip_before: ByState = (0.0, 0.0)
    flip_after: ByState = (0.0, 0.0)
    leak: ByState = (0.0, 0.0)

    @classmethod
    def of_mcm(cls, noise: McmNoise, qubit: int) -> Projection:
        """Describe an MCM. The chance to leak from a state s is 1 − (1 − p_mcm)(1 − p_s)."""
        kept = 1 - noise.leakage_per_mcm
        return cls(
            qubit,
            noise,
            misread=(noise.misread_0, noise.misread_1),
            flip_before=(noise.excitation_before, noise.relaxation_before),
            flip_after=(noise.excitation_after, noise.relaxation_after),
            leak=(1 - kept * (1 - noise.leakage_from_0), 1 - kept * (1 - noise.leakage_from_1)),
        )

    @classmethod
    def of_last_readout(cls, noise: McmNoise, qubit: int) -> Projection:
        """Describe a last readout, whose flips are among its misreads."""
        return cls(qubit, noise, misread=(noise.final_misread_0, noise.final_misread_1))

    def read(
        self, bits: np.ndarray, leaked: np.ndarray, in_gates: np.ndarray, rng: np.random.Generator
    ) -> Readout:
        """Measure the shots' ``bits``, and leave in them what the qubit holds afterwards.

        ``leaked`` lists the shots in which the qubit was leaked at its last measurement, and
        ``in_gates`` those in which it has leaked since.
        """
        before = _random_shots(bits, self.flip_before, rng)
        _flip(bits, before)
        returned = _NO_SHOTS
        if len(leaked):
            stays = rng.random(len(leaked)) < self.noise.leakage_stay
            leaked, returned = leaked[stays], leaked[~stays]
            bits[returned] = rng.random(len(returned)) < self.noise.leakage_returns_to_1
        for leaking in (_random_shots(bits, self.leak, rng), in_gates):
            if len(leaking):
                leaked = np.union1d(leaked, leaking)
        readings, projected = bits.copy(), bits.copy()
        _flip(readings, _random_shots(bits, self.misread, rng))
        if len(leaked):
            readings[leaked] = rng.random(len(leaked)) < self.noise.leaked_reads_1
        after = _random_shots(bits, self.flip_after, rng)
        _flip(bits, after)
        if len(leaked):  # to the others, it is a random bit
            bits[leaked] = projected[leaked] = rng.integers(2, size=len(leaked))
        changed = np.concatenate([before, returned, after, leaked])
        return Readout(readings, projected, changed, leaked)


def _flip(bits: np.ndarray, shots: np.ndarray) -> None:
    if len(shots):
        bits[shots] ^= 1


def _random_shots(bits: np.ndarray, probability: ByState, rng: np.random.Generator) -> np.ndarray:
    """Select each shot with the probability p for its bit, and return the shots' indices.

    Errors are rare, so only the hits are drawn. A Poisson number of them, with the mean −log(1 − p)
    per shot, hits a shot at least once with probability p. An index may appear more than once.
    """
    if (highest := max(probability)) > 0.5:
        return np.flatnonzero(rng.random(len(bits)) < np.array(probability)[bits])
    if not highest or not (hits := rng.poisson(-len(bits) * math.log1p(-highest))):
        return _NO_SHOTS
    uniform = rng.random(2 * hits)
    chosen = (uniform[:hits] * len(bits)).astype(np.intp)
    if probability[0] == probability[1]:
        return chosen
    return chosen[uniform[hits:] < _kept_share(probability).take(bits.take(chosen))]


@lru_cache(maxsize=4096)
def _kept_share(probability: ByState) -> np.ndarray:
    """Return the share of hits that count for each bit, if they are drawn for the likelier one."""
    means = -np.log1p(-np.array(probability))
    return means / means.max()
