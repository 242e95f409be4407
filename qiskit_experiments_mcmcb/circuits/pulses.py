"""Single-qubit Cliffords in a backend's own gates, with the same pulses for every Clifford."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from typing import Any

import numpy as np
from qiskit.circuit import Gate
from qiskit.circuit import library as gates

from ..clifford import local

#: Gates that only change the frame, and so take no time and make no error.
VIRTUAL = ("rz", "p", "u1")
_QUARTER = np.pi / 2


@dataclass(frozen=True, eq=False)
class PulseSequence:
    """The ``steps`` of any single-qubit gate: fixed gates, and three that take an angle.

    ``angles`` maps α, β and γ of the rotation rz(γ) sx rz(β) sx rz(α) to those three angles.
    """

    steps: tuple[Gate | Callable[[Any], Gate], ...]
    angles: Callable[[Any, Any, Any], tuple[Any, Any, Any]]

    @cached_property
    def gates(self) -> list[Gate]:
        """The steps, with 0 for each angle."""
        return [step if isinstance(step, Gate) else step(0.0) for step in self.steps]

    @cached_property
    def pulses(self) -> list[str]:
        """The names of the steps that drive the qubit."""
        return [gate.name for gate in self.gates if gate.name not in VIRTUAL]

    def table(self, rotation: float) -> np.ndarray:
        """Return the three angles of each Clifford, then of each followed by a Y ``rotation``.

        Axes: Clifford, angle.
        """
        return np.transpose(self.angles(*_euler_angles(rotation).T))


def _between_frames(frame: Callable[[Any], Gate], pulse: Gate, axis: float = 0) -> PulseSequence:
    """Return two pulses of π/2 about an ``axis`` of the equator, between changes of frame.

    Such a pulse is R = rz(φ) sx rz(−φ) for the axis φ, so

        rz(γ) sx rz(β) sx rz(α) = rz(γ − φ) R rz(β) R rz(α + φ).
    """
    return PulseSequence(
        (frame, pulse, frame, pulse, frame),
        lambda alpha, beta, gamma: (alpha + axis, beta, gamma - axis),
    )


def _of_u(u: Callable[[Any, Any, Any], Gate]) -> PulseSequence:
    """Return two pulses of π/2 about Y as U gates, each with the change of frame before it.

    U(θ, 0, λ) = ry(θ) rz(λ), and the axis Y has φ = π/2.
    """
    steps = (
        lambda angle: u(_QUARTER, 0, angle),
        lambda angle: u(_QUARTER, 0, angle),
        lambda angle: u(0, 0, angle),
    )
    return PulseSequence(
        steps, lambda alpha, beta, gamma: (alpha + _QUARTER, beta, gamma - _QUARTER)
    )


def _without_frames() -> PulseSequence:
    """Return pulses of π/2, π and π/2, whose axes on the equator are the three angles.

    With R(θ, φ) = rz(φ) rx(θ) rz(−φ), and up to a phase,

        rz(γ) sx rz(β) sx rz(α) = R(π/2, γ) R(π, (β − α + γ)/2) R(π/2, π − α).
    """
    steps = (
        lambda axis: gates.RGate(_QUARTER, axis),
        lambda axis: gates.RGate(np.pi, axis),
        lambda axis: gates.RGate(_QUARTER, axis),
    )
    return PulseSequence(
        steps, lambda alpha, beta, gamma: (np.pi - alpha, (beta - alpha + gamma) / 2, gamma)
    )


#: The ways to make a layer, the best first. Without changes of frame it takes three pulses.
SEQUENCES = (
    _between_frames(gates.RZGate, gates.SXGate()),
    _between_frames(gates.RZGate, gates.RXGate(_QUARTER)),
    _between_frames(gates.RZGate, gates.RGate(_QUARTER, 0)),
    _between_frames(gates.RZGate, gates.RYGate(_QUARTER), _QUARTER),
    _between_frames(gates.PhaseGate, gates.SXGate()),
    _without_frames(),
    _of_u(gates.UGate),
    _of_u(gates.U3Gate),
)


def euler_angles(unitaries: np.ndarray) -> np.ndarray:
    """Return α, β and γ of rz(γ) sx rz(β) sx rz(α) for some matrices. Axes: matrix, angle.

    Up to a phase, U(θ, φ, λ) = rz(φ + π) sx rz(θ + π) sx rz(λ). With the determinant 1, its lower
    row is sin(θ/2) exp(i(φ − λ)/2) and cos(θ/2) exp(i(φ + λ)/2).
    """
    sine, cosine = (unitaries[:, 1] / np.sqrt(np.linalg.det(unitaries))[:, None]).T
    theta = 2 * np.arctan2(np.abs(sine), np.abs(cosine))
    phi, lam = np.angle(cosine) + np.angle(sine), np.angle(cosine) - np.angle(sine)
    return np.column_stack([lam, theta + np.pi, phi + np.pi])


@cache
def _euler_angles(rotation: float) -> np.ndarray:
    """Return the angles of rz sx rz sx rz for each Clifford, then for each one rotated.

    Axes: Clifford, angle in the order of time.
    """
    angles = np.zeros((2 * local.NUM_CLIFFORDS, 3))
    sx = gates.SXGate().to_matrix()
    # Trying all multiples of π/2 gives the Cliffords exact angles, which a decomposition would not.
    for quarter_turns in product((np.pi, -np.pi / 2, np.pi / 2, 0.0), repeat=3):
        first, middle, last = (gates.RZGate(angle).to_matrix() for angle in quarter_turns)
        angles[local.from_unitary(last @ sx @ middle @ sx @ first)] = quarter_turns
    angles[local.NUM_CLIFFORDS :] = euler_angles(
        gates.RYGate(rotation).to_matrix() @ local.UNITARIES
    )
    return angles


#: The gates that can serve as a pulse, the most usual first.
PULSE_NAMES = tuple(name for sequence in SEQUENCES for name in sequence.pulses)
