"""Keeping experiments that share circuits in step, although their instructions differ in length.

Without waits a fast pair would run ahead, and its gates would fall into its neighbour's readout.
Delays keep the pairs apart, where a barrier across all would join them for a simulator.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from qiskit.circuit import Delay

from ..design.design import Design, Waits
from .device import Device
from .native import compile_gate


def waits_in_step(experiments: Sequence[tuple[Design, Device]]) -> list[Waits]:
    """Return how long each experiment has to wait for the slowest, in each part of a circuit.

    None waits unless the backend has delays, and reports every duration.
    """
    seconds = np.array([_durations(*experiment) for experiment in experiments], dtype=float)
    can_wait = (device.has("delay", [q]) for _, device in experiments for q in _places(device))
    if np.isnan(seconds).any() or not all(can_wait):
        return [Waits()] * len(experiments)
    return [Waits(*waits) for waits in (seconds.max(axis=0) - seconds).round(12).tolist()]


def _places(device: Device) -> range:
    return range(len(device.qubits))


def _durations(design: Design, device: Device) -> Waits:
    """Return the seconds of each part on the slower qubit, or NaN."""

    def seconds(name: str, qubits: Sequence[int]) -> float:
        reported = device.reported("duration", name, qubits)
        return math.nan if reported is None else reported

    def on_slowest_qubit(*names: str) -> float:
        return float(np.max([sum(seconds(name, [q]) for name in names) for q in _places(device)]))

    moments = compile_gate(design.model.gate, device).moments
    return Waits(
        layer=on_slowest_qubit(*device.sequence.pulses),
        gate=sum(seconds(step.name, step.qubits) for moment in moments for step in moment.gates),
        mcm=on_slowest_qubit(design.mcm_instruction),
        readout=on_slowest_qubit("measure"),
    )


def halves(seconds: float, device: Device) -> tuple[float, float]:
    """Cut a wait in two, as evenly as the backend's clock allows."""
    target = device.target
    if target is None or not target.dt:
        return seconds / 2, seconds / 2
    step = math.lcm(target.pulse_alignment, target.acquire_alignment) * target.dt
    first = round(seconds / step) // 2 * step
    return first, seconds - first


def exact_delay(seconds: float, device: Device) -> Delay:
    """Return the delay for a difference of durations, which is a whole number of clock ticks."""
    dt = getattr(device.target, "dt", None)
    return Delay(round(seconds / dt)) if dt else Delay(seconds, "s")
