"""Keeping experiments that share circuits in step, although their instructions differ in length.

Without waits a fast pair would run ahead, and its gates would fall into its neighbour's readout.
A barrier across all pairs would prevent that too, but a simulator could then no longer treat them
separately. So each pair gets delays.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from qiskit.circuit import Delay

from ..design.design import Design
from ..design.timing import Waits
from .device import Device
from .native import compile_gate


def waits_in_step(experiments: Sequence[tuple[Design, Device]]) -> list[Waits]:
    """Return how long each experiment has to wait for the slowest, in each part of a circuit.

    All waits are 0 unless the backend has delays and reports every duration.
    """
    seconds = np.array([own_durations(*experiment) for experiment in experiments], dtype=float)
    can_wait = (device.has("delay", [q]) for _, device in experiments for q in _qubits(device))
    if np.isnan(seconds).any() or not all(can_wait):
        return [Waits()] * len(experiments)
    return [Waits(*waits) for waits in (seconds.max(axis=0) - seconds).round(12).tolist()]


def _qubits(device: Device) -> range:
    return range(len(device.qubits))


def own_durations(design: Design, device: Device) -> Waits:
    """Return how long each part of a circuit takes on its slowest qubit, or NaN if unknown."""

    def seconds(name: str, qubits: Sequence[int]) -> float:
        reported = device.reported("duration", name, qubits)
        return math.nan if reported is None else reported

    def on_slowest_qubit(*names: str) -> float:
        able = [q for q in _qubits(device) if all(device.has(name, [q]) for name in names)]
        return float(np.max([sum(seconds(name, [q]) for name in names) for q in able] or math.nan))

    moments = compile_gate(design.model.gate, device).moments
    return Waits(
        layer=on_slowest_qubit(*device.sequence.pulses),
        gate=sum(np.max([seconds(step.name, step.qubits) for step in m.gates]) for m in moments),
        mcm=on_slowest_qubit(design.mcm_instruction),
        readout=on_slowest_qubit("measure"),
    )


def shares(seconds: float, count: int, device: Device) -> list[float]:
    """Cut a wait into some shares, as evenly as the backend's clock allows."""
    target = device.target
    if target is None or not target.dt:
        return [seconds / count] * count
    step = math.lcm(target.pulse_alignment, target.acquire_alignment) * target.dt
    ends = [round(seconds / step) * k // count * step for k in range(count)]
    return np.diff([*ends, seconds]).tolist()


def exact_delay(seconds: float, device: Device) -> Delay:
    """Return the delay for a difference of durations, which is a whole number of clock ticks."""
    return Delay(round(seconds / device.dt)) if device.dt else Delay(seconds, "s")
