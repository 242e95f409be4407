"""Noise that changes in time, which is counted in executed shots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from .. import checks
from .noise import DeviceNoise

ORDERS = ("circuit", "shot")

#: Stretches of time: the shots that each lasts, and the fields of the noise that differ in it.
DriftStretches = Sequence[tuple[int, Mapping[str, Any]]]


class DriftSchedule:
    """Stretches of noise that follow each other and repeat, and a clock that runs across jobs."""

    def __init__(self, noise: DeviceNoise, drift: DriftStretches | None, order: str):
        self._order = checks.choice(order, "execution_order", ORDERS)
        self._clock = 0
        self.noises: list[DeviceNoise] = []
        self._lengths = []
        self._noise_of_stretch = []
        stretches = [] if drift is None else checks.items(drift, "drift")
        if not stretches:  # steady noise is one stretch that changes nothing
            stretches = [(1, {})]
        for stretch in stretches:
            is_pair = isinstance(stretch, Sequence) and len(stretch) == 2
            if not is_pair or not isinstance(stretch[1], Mapping):
                raise TypeError(
                    f"A stretch of drift is (shots, {{field: value}}), not {stretch!r}."
                )
            shots, changes = stretch
            if unknown := sorted(changes.keys() - {field.name for field in fields(noise)}):
                raise ValueError(f"drift changes {unknown[0]!r}, which DeviceNoise does not have.")
            changed = replace(noise, **changes)
            if changed.durations != noise.durations or _resets(changed) != _resets(noise):
                raise ValueError(
                    f"drift cannot change the durations, or which resets have a reset_error, as "
                    f"{dict(changes)} does. Give the noise itself a reset_error, if only of 0."
                )
            if changed not in self.noises:
                self.noises.append(changed)
            self._lengths.append(checks.integer(shots, "The shots of a stretch of drift", 1))
            self._noise_of_stretch.append(self.noises.index(changed))

    @property
    def shares(self) -> np.ndarray:
        """The share of the time that each of ``noises`` has."""
        return np.bincount(self._noise_of_stretch, self._lengths) / sum(self._lengths)

    def advance(self, circuits: int, shots: int) -> np.ndarray:
        """Advance the clock by one job; return indices into ``noises``. Axes: circuit, shot."""
        if len(self.noises) == 1:
            return np.broadcast_to(0, (circuits, shots))
        times = self._clock + np.arange(circuits * shots)
        self._clock += circuits * shots
        ends = np.cumsum(self._lengths)
        period = ends[-1]
        stretch_at_time = np.searchsorted(ends, times % period, "right")
        noise_at_time = np.take(self._noise_of_stretch, stretch_at_time)
        if self._order == "circuit":
            return noise_at_time.reshape(-1, shots)
        return noise_at_time.reshape(shots, -1).T


def _resets(noise: DeviceNoise) -> set[tuple[str, object]]:
    """Return the instructions that have a ``reset_error``, each with the qubits that it is for."""
    errors = {name: noise.of_instruction(name).reset_error for name in ("", *noise.by_instruction)}
    return {
        (name, frozenset(error) if isinstance(error, Mapping) else "all")
        for name, error in errors.items()
        if error is not None
    }
