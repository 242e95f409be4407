"""What a run's schedule is expected to give."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..circuits.circuit_set import CircuitSet, Scheduled
from ..design import paulis
from .goals import Allocation
from .groups import Group
from .shares import Candidates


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
    #: What else there is to say about the run.
    remarks: Sequence[str] = ()

    @property
    def seconds(self) -> float:
        """The run's time, with typical durations where the backend reports none."""
        total = 0.0
        for group, schedule in zip(self.groups, self.schedules, strict=True):
            for (cycle, rest), (_, twirls) in zip(group.seconds, schedule, strict=True):
                total += sum(number * (depth * cycle + rest) for depth, number in twirls.items())
        return self.shots * total

    def errors(self) -> pd.Series:
        """Return the standard error that each fidelity is expected to have."""
        found = {}
        for group, schedule in zip(self.groups, self.schedules, strict=True):
            points = Candidates(group, {s: list(twirls) for s, (_, twirls) in enumerate(schedule)})
            shots = np.zeros(points.used.shape)
            shots[points.used] = [self.shots * n for _, twirls in schedule for n in twirls.values()]
            for (design, *_), errors in zip(group.subjects, points.errors(shots), strict=True):
                for beta, error in zip(design.model.wanted, errors, strict=False):  # no checks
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
    for setting, twirls in circuit_set.schedule:
        reader = design.of_waiting(setting.measured) if setting.kind == "waiting" else design
        passages = [passage for path in reader.paths(setting) for passage in path.passages]
        served = {passage.beta if setting.turns else passage.at_mcm for passage in passages} - {0}
        ordered = sorted(served, key=lambda p: paulis.to_label(p, design.num_qubits))
        rows.append(
            {
                "kind": setting.kind,
                "measured_qubits": [design.qubits[q] for q in setting.measured],
                "paulis": [design.label(p) for p in ordered],
                "depths": sorted(set(setting.blocks)) or list(twirls),
                "twirls": circuit_set.twirls[0]
                if len(set(circuit_set.twirls)) == 1
                else list(twirls.values()),
                "blocks": len(setting.blocks),
            }
        )
    table = pd.DataFrame(rows)
    return table if table.blocks.any() else table.drop(columns="blocks")
