"""Checks of user input that raise errors naming the offending value, and the package's warnings."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Collection, Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from qiskit.quantum_info import PauliList


def warn(message: str) -> None:
    """Issue a ``UserWarning`` at the line of the user's own code that led to it."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("qiskit_experiments"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def integer(value: Any, name: str, minimum: int = 0) -> int:
    """Return ``value`` as an ``int`` of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def number(value: Any, name: str, low: float, high: float) -> float:
    """Return ``value`` as a ``float`` from ``low`` to ``high``."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if math.isnan(value) or not low <= float(value) <= high:
        raise ValueError(f"{name} must be from {low:g} to {high:g}, not {value}.")
    return float(value)


def flag(value: Any, name: str) -> bool:
    """Return ``value`` as a ``bool``, refusing strings and the like."""
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def choice(value: Any, name: str, allowed: Collection[str]) -> str:
    """Return ``value`` if it is one of ``allowed``."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {list(allowed)}, not {value!r}.")
    return str(value)


def items(values: Any, name: str) -> list[Any]:
    """Return the entries of a list, tuple, range, array or ``PauliList``."""
    scalar = isinstance(values, str) or getattr(values, "ndim", 1) == 0
    if scalar or not isinstance(values, Iterable | PauliList):
        raise TypeError(f"{name} must be a list, not {values!r}.")
    return list(values)


def integers(values: Any, name: str, minimum: int = 0) -> tuple[int, ...]:
    """Return a sequence of integers as a tuple of ``int``."""
    return tuple(integer(v, f"Each of {name}", minimum) for v in items(values, name))


def qubits(values: Any, name: str) -> tuple[int, ...]:
    """Return one or more distinct qubit indices."""
    result = integers(values, name)
    if not result:
        raise ValueError(f"{name} is empty; name at least one qubit.")
    if len(set(result)) < len(result):
        raise ValueError(f"{name} has a repeated qubit: {list(result)}.")
    return result


def measured_indices(measured: Any, physical: tuple[int, ...]) -> tuple[int, ...]:
    """Return the indices of ``measured_qubits`` in ``physical_qubits``; by default (0,)."""
    chosen = physical[:1] if measured is None else qubits(measured, "measured_qubits")
    if stray := [q for q in chosen if q not in physical]:
        raise ValueError(f"measured_qubits {stray} are not in physical_qubits {list(physical)}.")
    return tuple(sorted(physical.index(q) for q in chosen))


def select_benchmark(
    experiments: Sequence[tuple[tuple[int, ...], Sequence[str]]], on: Any, gate: Any
) -> int:
    """Return the index of the only (qubits, names) pair that matches ``on`` and ``gate``."""
    wanted = None if on is None else qubits(on, "qubits")
    matches = [
        k
        for k, (experiment_qubits, names) in enumerate(experiments)
        if wanted in (None, experiment_qubits) and gate in (None, *names)
    ]
    if len(matches) == 1:
        return matches[0]
    asked = f"qubits={on}" if gate is None else f"qubits={on}, gate={gate!r}"
    present = ", ".join(f"{list(where)} ({names[-1]!r})" for where, names in experiments[:8])
    if len(experiments) > 8:
        present += " and more"
    raise ValueError(
        f"{asked} matches {len(matches)} gate benchmarks, not one. The data hold those on "
        f"{present}; gate= takes a gate's name, or one of those."
    )


def replaceable(path: Path, kind: str, marks: Sequence[bytes]) -> None:
    """Refuse to overwrite a file that is not of this ``kind``, as told by its first kilobyte.

    That must start with the first of the ``marks``, and contain all the others.
    """
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as file:
            head = file.read(1024)
        if not (head.startswith(marks[0]) and all(mark in head for mark in marks)):
            raise ValueError(f"'{path}' exists and is not {kind}, so it is not replaced.")
