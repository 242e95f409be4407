"""The finished fit of a test for memory."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..design import paulis
from ..design.design import Design
from ..design.planner import keeps_value
from ..flips import Estimate, FlipStatistics, of_qubit, statistics_of
from ..records import Record, Run
from ..results.rows import ResultRow, Results

DEFAULT_SIGNIFICANCE = 0.01


class TestedQubit(NamedTuple):
    """The flip statistics of one physical ``qubit``, in the deepest circuits of one setting."""

    qubit: int
    #: The setting's number in its run, and the name of its gate if it has one.
    setting: int
    gate: str | None
    depth: int
    statistics: FlipStatistics


@dataclass(frozen=True, eq=False)
class FittedTest:
    """The flip statistics of each measured qubit that keeps its value in some setting."""

    run: Run
    significance: float
    qubits: tuple[TestedQubit, ...]

    @classmethod
    def of(cls, run: Run, significance: float) -> FittedTest:
        """Fit a run's records."""
        design, tested = run.design, []
        for number, setting in enumerate(run.settings):
            if not (
                places := [q for q in setting.measured if keeps_value(setting, design.gate, q)]
            ):
                continue
            deepest = run.shots(setting)[-1]
            gate = design.model.gate.name if setting.turns else None
            for place in places:
                readouts = of_qubit(deepest, place, _neighbour_signs(design, deepest, place))
                statistics = statistics_of(readouts, significance)
                tested.append(
                    TestedQubit(design.qubits[place], number, gate, deepest.depth, statistics)
                )
        if not tested:
            raise ValueError(
                "No circuit in these data repeats an MCM of a qubit that keeps its value."
            )
        return cls(run, significance, tuple(tested))

    @cached_property
    def results(self) -> Results:
        """The results that are reported."""
        return Results(self.run.label, tuple(row for q in self.qubits for row in self._rows(q)))

    def _rows(self, tested: TestedQubit) -> Iterator[ResultRow]:
        estimates = tested.statistics.estimates
        steps = Estimate(list(tested.statistics.change_points), estimates["drift_p_value"].reason)
        columns = {"gate": tested.gate, "depth": tested.depth, "setting": tested.setting}
        for name, estimate in {**estimates, "change_points": steps}.items():
            note = "; ".join(filter(None, [self.run.omissions, estimate.extra.get("note")]))
            extra = {**columns, **estimate.extra, "note": note or None}
            yield ResultRow(name, estimate.value, (tested.qubit,), estimate.reason, extra)


def _neighbour_signs(design: Design, record: Record, qubit: int) -> np.ndarray | None:
    """Return each shot's value of a neighbour's Pauli, if there is a gate.

    It is one that has I on the measured qubits after the gate, preferably one that the gate ties to
    this qubit.
    """
    setting, measured = record.setting, paulis.pattern(record.setting.measured)
    steady = [path for path in design.paths(setting) if path.is_steady]
    unseen = [path for path in steady if not paulis.support(path.passages[0].at_mcm) & measured]
    if not (setting.turns and unseen):
        return None
    path = min(unseen, key=lambda path: path.passages[0].feed_forward != paulis.pattern([qubit]))
    return 1.0 - 2 * record.parities([path])[0, record.outcome_of_shot]
