"""Checks of user input that raise errors naming the offending value."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from qiskit.quantum_info import PauliList


def integer(value: Any, name: str, minimum: int = 0) -> int:
    """Return ``value`` as an ``int`` of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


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


def measured_places(measured: Any, physical: tuple[int, ...]) -> tuple[int, ...]:
    """Return where ``measured_qubits`` stand in ``physical_qubits``; by default the first."""
    chosen = physical[:1] if measured is None else qubits(measured, "measured_qubits")
    if stray := [q for q in chosen if q not in physical]:
        raise ValueError(f"measured_qubits {stray} are not in physical_qubits {list(physical)}.")
    return tuple(sorted(physical.index(q) for q in chosen))


def one_of(experiments: Sequence[tuple[tuple[int, ...], Sequence[str]]], on: Any, gate: Any) -> int:
    """Return which of some experiments, each given by its qubits and its names, is meant."""
    wanted = None if on is None else qubits(on, "qubits")
    matches = [
        k
        for k, (experiment_qubits, names) in enumerate(experiments)
        if wanted in (None, experiment_qubits) and gate in (None, *names)
    ]
    if len(matches) == 1:
        return matches[0]
    asked = f"qubits={on}" if gate is None else f"qubits={on}, gate={gate!r}"
    present = ", ".join(
        f"{list(experiment_qubits)} ({names[-1]!r})" for experiment_qubits, names in experiments[:8]
    )
    if len(experiments) > 8:
        present += " and more"
    raise ValueError(
        f"{asked} matches {len(matches)} gate benchmarks, not one. The data hold those on "
        f"{present}; gate= takes a gate's name, or one of those."
    )


def replaceable(path: Path, kind: str, marks: Sequence[bytes]) -> None:
    """Raise if a file exists whose beginning lacks the ``marks`` of the kind to be written."""
    if path.is_file() and path.stat().st_size:
        with path.open("rb") as file:
            head = file.read(1024)
        if not (head.startswith(marks[0]) and all(mark in head for mark in marks)):
            raise ValueError(f"'{path}' exists and is not {kind}, so it is not replaced.")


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
