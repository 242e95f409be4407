"""What a run will consist of, before anything is submitted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..circuits.circuit_set import CircuitSet, Scheduled
from ..design import paulis
from ..planning.goals import Allocation
from ..planning.shares import Candidates, Group

#: More expected errors than this are printed as a summary.
_MAX_PRINTED = 30


@dataclass(frozen=True, eq=False)
class Outlook:
    """Groups of experiments with what they are to run, from which their errors are foreseen."""

    groups: list[Group]
    schedules: list[list[Scheduled]]
    shots: int
    #: What the planner chose, if it had the choice.
    planned: Allocation | None
    #: Whether the errors are listed by their experiments' qubits too.
    by_qubits: bool = False

    @property
    def seconds(self) -> float:
        """The run's time, with typical durations where the backend reports none."""
        return self.shots * sum(
            number * (depth * cycle + rest)
            for group, schedule in zip(self.groups, self.schedules, strict=True)
            for (cycle, rest), (_, twirls) in zip(group.seconds, schedule, strict=True)
            for depth, number in twirls.items()
        )

    def errors(self) -> pd.Series:
        """Return the standard error that each fidelity is expected to have."""
        found = {}
        for group, schedule in zip(self.groups, self.schedules, strict=True):
            points = Candidates(group, {s: list(twirls) for s, (_, twirls) in enumerate(schedule)})
            shots = np.zeros(points.used.shape)
            shots[points.used] = [self.shots * n for _, twirls in schedule for n in twirls.values()]
            for (design, *_), errors in zip(group.subjects, points.errors(shots), strict=True):
                for beta, error in zip(design.model.wanted, errors, strict=True):
                    found[design.qubits, design.label(beta)] = error
        found = dict(sorted(found.items(), key=lambda item: item[0][0]))
        index = pd.MultiIndex.from_tuples(list(found), names=["qubits", "pauli"])
        index = index if self.by_qubits else index.droplevel("qubits")
        return pd.Series(list(found.values()), index, name="expected_error")

    def notes(self) -> list[str]:
        """Say where the expected errors do not follow from the calibration, or miss the goal."""
        notes = []
        if guessed := sorted({name for group in self.groups for name in group.guessed}):
            notes.append(f"No calibration gives the {', '.join(guessed)}: typical values are used.")
        if self.planned and (outliers := self.planned.outliers):
            notes.append(
                f"The qubits {', '.join(map(str, outliers))} are far noisier than the rest, and "
                "get larger errors rather than most of the time."
            )
        return notes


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


def settings_table(circuit_set: CircuitSet) -> pd.DataFrame:
    """Describe each setting of one experiment."""
    design, rows = circuit_set.design, []
    for setting, twirls in circuit_set.schedule:
        passages = [passage for path in design.paths(setting) for passage in path.passages]
        served = {passage.beta if setting.turns else passage.at_mcm for passage in passages} - {0}
        ordered = sorted(served, key=lambda p: paulis.to_label(p, design.num_qubits))
        rows.append(
            {
                "kind": setting.kind,
                "measured_qubits": [design.qubits[q] for q in setting.measured],
                "paulis": [design.label(p) for p in ordered],
                "depths": list(twirls),
                "twirls": circuit_set.twirls[0]
                if len(set(circuit_set.twirls)) == 1
                else list(twirls.values()),
            }
        )
    return pd.DataFrame(rows)
