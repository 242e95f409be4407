"""A run's size, QPU time and forecast statistical errors, before anything is submitted."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..circuits.circuit_set import CircuitSet, Scheduled
from ..circuits.jobs import JOB_SECONDS
from ..clifford import paulis
from ..design.angles import probes
from ..design.kinds import SettingKind
from ..planning.forecast import Group
from ..planning.goals import Allocation
from ..planning.shares import CandidatePoints


@dataclass(frozen=True, eq=False)
class RunForecast:
    """Groups of experiments and their schedules, from which statistical errors are forecast."""

    groups: list[Group]
    schedules: list[list[Scheduled]]
    shots: int
    #: What the planner chose, if it had the choice.
    planned: Allocation | None
    #: Whether the errors are listed by their experiments' qubits too.
    by_qubits: bool = False
    #: What else there is to say about the run.
    remarks: Sequence[str] = ()

    @property
    def seconds(self) -> float:
        """The run's time, with typical durations where the backend reports none."""
        total = 0.0
        added_delay = self.planned.goal.added_delay if self.planned else 0.0
        for group, schedule in zip(self.groups, self.schedules, strict=True):
            for (cycle, rest), (_, twirls) in zip(group.seconds, schedule, strict=True):
                fixed = rest + added_delay
                total += sum(number * (depth * cycle + fixed) for depth, number in twirls.items())
        return self.shots * total

    def errors(self) -> pd.Series:
        """Return the standard error that each fidelity is expected to have."""
        found = {}
        for group, schedule in zip(self.groups, self.schedules, strict=True):
            points = CandidatePoints(
                group, {s: list(twirls) for s, (_, twirls) in enumerate(schedule)}
            )
            shots = np.zeros(points.used.shape)
            shots[points.used] = [self.shots * n for _, twirls in schedule for n in twirls.values()]
            for (design, *_), errors in zip(
                group.experiment_models, points.errors(shots), strict=True
            ):
                # The errors that follow those of the wanted fidelities are of consistency checks.
                for beta, error in zip(design.model.wanted, errors, strict=False):
                    found[design.qubits, design.label(beta)] = error
        found = dict(sorted(found.items(), key=lambda item: item[0][0]))
        index = pd.MultiIndex.from_tuples(list(found), names=["qubits", "pauli"])
        index = index if self.by_qubits else index.droplevel("qubits")
        return pd.Series(list(found.values()), index, name="expected_error")

    def notes(self) -> list[str]:
        """Say where the expected errors do not follow from the calibration, or miss the goal."""
        notes = list(self.remarks)
        if guessed := sorted({name for group in self.groups for name in group.guessed}):
            notes.append(f"No calibration gives the {', '.join(guessed)}: typical values are used.")
        if self.planned and (outliers := self.planned.outliers):
            notes.append(
                f"The qubits {', '.join(map(str, outliers))} are far noisier than the rest, and "
                "get larger errors rather than most of the time."
            )
        return notes


def settings_table(circuit_set: CircuitSet) -> pd.DataFrame:
    """Describe each setting of one experiment. With blocks, its depths are their lengths."""
    design, rows = circuit_set.design, []
    numbers = {number for _, twirls in circuit_set.schedule for number in twirls.values()}
    for setting, twirls in circuit_set.schedule:
        reader = (
            design.of_waiting(setting.measured) if setting.kind is SettingKind.WAITING else design
        )
        transfers = [transfer for path in reader.paths(setting) for transfer in path.transfers]
        served = {
            transfer.beta if setting.has_gate else transfer.at_mcm for transfer in transfers
        } - {0}
        served |= {probe.generator(setting) for _, probe in probes(setting)}
        ordered = sorted(served, key=lambda p: paulis.to_label(p, design.num_qubits))
        rows.append(
            {
                "kind": setting.kind.value + " and wait" * bool(setting.wait),
                "measured_qubits": [design.qubits[q] for q in setting.measured or setting.resets],
                "paulis": [design.label(p) for p in ordered],
                "depths": sorted(set(setting.blocks)) or list(twirls),
                "twirls": min(numbers) if len(numbers) == 1 else list(twirls.values()),
                "blocks": len(setting.blocks),
            }
        )
    table = pd.DataFrame(rows)
    return table if table.blocks.any() else table.drop(columns="blocks")


#: More expected errors than this are printed as a summary.
_MAX_PRINTED = 30
#: IBM's shorter MCM, and the least share of the time that it must save to be mentioned.
QUICK_MCM, _LEAST_SAVING = "measure_2", 0.05


@dataclass(frozen=True, eq=False)
class Plan:
    """The size of a run. Print it for a summary."""

    #: A row for each setting, with its kind, measured qubits, Paulis and depths. The few circuits
    #: for the signs of the fidelities are not listed, but count in all that follows.
    settings: pd.DataFrame
    num_circuits: int
    #: The shots of each circuit.
    shots: int
    num_jobs: int
    #: The circuits' durations and repetition delays; ``None`` if the backend reports none.
    qpu_seconds: float | None
    #: The sub-jobs that IBM is expected to split the jobs into, each of which adds 2 s.
    num_sub_jobs: int = 1
    _forecast: RunForecast | None = None
    #: Plans the same run with ``QUICK_MCM``, if the backend has that too.
    _with_quick_mcm: Callable[[], Plan] | None = None
    #: Plans it with ``protocol="auto"`` for a precision, if no protocol was named.
    _with_auto: Callable[[float], Plan] | None = None

    @cached_property
    def expected_errors(self) -> pd.Series | None:
        """Each fidelity's statistical error if the device matches its calibration.

        The index is the Pauli, and in a survey first the qubits. Only a gate's protocols
        ``"standard"``, ``"mcm"``, ``"monitored"`` and ``"auto"`` have it.
        """
        return self._forecast and self._forecast.errors()

    @cached_property
    def notes(self) -> list[str]:
        """Remarks on what the expected errors assume, and on what would save QPU time."""
        notes = self._forecast.notes() if self._forecast else []
        if self._with_quick_mcm and self.qpu_seconds:
            seconds = self._seconds_for_the_same(self._with_quick_mcm())
            if (saving := 1 - seconds / self.qpu_seconds) >= _LEAST_SAVING:
                notes.append(
                    f"With mcm_instruction={QUICK_MCM!r}, the same precision takes about "
                    f"{seconds:,.0f} s, which is {saving:.0%} less."
                )
        return notes + self._notes_on_auto()

    def _notes_on_auto(self) -> list[str]:
        if not (self._with_auto and self.qpu_seconds and self.expected_errors is not None):
            return []
        precision = float(f"{self._typical_error():.2g}")
        try:
            seconds = self._with_auto(precision).qpu_seconds
        except ValueError:  # the backend's limits rule it out
            return []
        return [
            f"With protocol='auto', which is monitored and also says what to recalibrate, "
            f"precision={precision:g} takes about {seconds:,.0f} s."
        ]

    def _seconds_for_the_same(self, other: Plan) -> float:
        """Return the time in which another plan would reach this one's precision."""
        assert other.qpu_seconds and self._forecast and self._forecast.planned
        if self._forecast.planned.goal.precision:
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
