"""What a run will consist of, before anything is submitted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from ..circuits.jobs import JOB_SECONDS
from ..planning.outlook import Outlook

#: More expected errors than this are printed as a summary.
_MAX_PRINTED = 30
#: IBM's shorter MCM, and the least share of the time that it must save to be mentioned.
QUICK_MCM, _LEAST_SAVING = "measure_2", 0.05


@dataclass(frozen=True, eq=False)
class Plan:
    """The size of a run. Print it for a summary."""

    #: A row for each setting, with its kind, measured qubits, Paulis and depths.
    settings: pd.DataFrame
    num_circuits: int
    #: The shots of each circuit.
    shots: int
    num_jobs: int
    #: The circuits' durations and repetition delays; ``None`` if the backend reports none.
    qpu_seconds: float | None
    #: The parts that IBM is expected to load the jobs in, each of which adds 2 s.
    num_sub_jobs: int = 1
    _outlook: Outlook | None = None
    #: Plans the same run with ``QUICK_MCM``, if the backend has that too.
    _with_quick_mcm: Callable[[], Plan] | None = None

    @cached_property
    def expected_errors(self) -> pd.Series | None:
        """Each fidelity's statistical error if the device matches its calibration.

        The index is the Pauli, and in a survey first the qubits. Only a gate's protocols
        ``"standard"``, ``"mcm"`` and ``"monitored"`` have it.
        """
        return self._outlook and self._outlook.errors()

    @cached_property
    def notes(self) -> list[str]:
        """What the expected errors rest on beside the calibration, and what would be quicker."""
        notes = self._outlook.notes() if self._outlook else []
        if self._with_quick_mcm and self.qpu_seconds:
            seconds = self._seconds_for_the_same(self._with_quick_mcm())
            if (saving := 1 - seconds / self.qpu_seconds) >= _LEAST_SAVING:
                notes.append(
                    f"With mcm_instruction={QUICK_MCM!r}, the same precision takes about "
                    f"{seconds:,.0f} s, which is {saving:.0%} less."
                )
        return notes

    def _seconds_for_the_same(self, other: Plan) -> float:
        """Return the time that another plan of this run needs for its goal, or for its errors."""
        assert other.qpu_seconds and self._outlook and self._outlook.planned
        if self._outlook.planned.goal.precision:
            return other.qpu_seconds
        of_jobs = other.num_sub_jobs * JOB_SECONDS
        ratio = other._typical_error() / self._typical_error()
        return of_jobs + (other.qpu_seconds - of_jobs) * ratio**2

    def _typical_error(self) -> float:
        """Return the largest expected error, or in a survey that of the median pair."""
        errors = self.expected_errors
        assert errors is not None
        if errors.index.nlevels == 1:
            return float(errors.max())
        return float(errors.groupby("qubits").max().median())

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
