"""What a run will consist of, before anything is submitted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from ..planning.outlook import Outlook

#: More expected errors than this are printed as a summary.
_MAX_PRINTED = 30


@dataclass(frozen=True, eq=False)
class Plan:
    """The size of a run. Print it for a summary."""

    #: A row for each setting: its kind, measured qubits, the Paulis that it serves, and depths.
    settings: pd.DataFrame
    num_circuits: int
    #: The shots of each circuit.
    shots: int
    num_jobs: int
    #: The circuits' durations and repetition delays; ``None`` if the backend reports none.
    qpu_seconds: float | None
    _outlook: Outlook | None = None

    @cached_property
    def expected_errors(self) -> pd.Series | None:
        """Each fidelity's statistical error if the device matches its calibration.

        The index is the Pauli, and in a survey first the qubits. Only a gate's protocols
        ``"standard"``, ``"mcm"`` and ``"monitored"`` have it.
        """
        return self._outlook and self._outlook.errors()

    @property
    def notes(self) -> list[str]:
        """What the expected errors rest on, where that is not the backend's calibration."""
        return self._outlook.notes() if self._outlook else []

    @property
    def total_shots(self) -> int:
        """The shots of the whole run."""
        return self.num_circuits * self.shots

    def __repr__(self) -> str:
        time = "" if self.qpu_seconds is None else f", about {self.qpu_seconds:,.0f} s on a QPU"
        lines = [self.settings.to_string(max_rows=30, max_colwidth=48)]
        if (errors := self.expected_errors) is not None:
            lines.append(_errors_text(errors))
        size = f"{self.num_circuits:,} circuits × {self.shots:,} shots = {self.total_shots:,} shots"
        return "\n".join([*lines, *self.notes, f"{size} in {self.num_jobs} job(s){time}"])


def _errors_text(errors: pd.Series) -> str:
    if len(errors) > _MAX_PRINTED:
        return (
            f"Expected errors of {len(errors):,} fidelities: {errors.median():.1e} for the median "
            f"and {errors.max():.1e} at most; `expected_errors` lists them."
        )
    names = [key if isinstance(key, str) else f"{key[0]} {key[1]}" for key in errors.index]
    cells = [f"{name} {error:.1e}" for name, error in zip(names, errors, strict=True)]
    rows = ("   ".join(cells[first : first + 5]) for first in range(0, len(cells), 5))
    return "\n  ".join(["Expected errors:", *rows])
