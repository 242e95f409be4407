"""The finished fits of a cycle benchmark and of a Markovianity test."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .clifford import paulis
from .design.design import Design
from .design.planner import keeps_value
from .estimators.evidence import Evidence
from .estimators.gathering import FitOptions, gather
from .estimators.single_depths import final_misread_asymmetries, shallow_points
from .flips import Estimate, FlipStatistics, of_qubit, statistics_of
from .records import Record, Run
from .results.cycle import results_of
from .results.rows import ResultRow, Results
from .solution.carry_over import NOTHING_SHARED, SharedCalibrations, share
from .solution.consistent import ConsistentSolution
from .solution.equations import Equations
from .solution.gauge_fixing import Assumption
from .solution.solution import Solution

DEFAULT_SIGNIFICANCE = 0.01


@dataclass(frozen=True, eq=False)
class FittedRun:
    """A run's ``evidence`` under an ``assumption``. Solutions and results are computed on demand.

    The methods that return a changed copy share the evidence, so no shot is fitted again.
    """

    run: Run
    options: FitOptions
    evidence: Evidence
    #: The assumption that was asked for. The ``solution`` has the one that the protocol applies.
    assumption: Assumption
    #: These two are as in a ``Solution``.
    shared: SharedCalibrations = NOTHING_SHARED
    gauge_moves: Mapping[int, float] = field(default_factory=dict)

    @classmethod
    def of(cls, run: Run, options: FitOptions, assumption: Assumption) -> FittedRun:
        """Fit a run's records."""
        return cls(run, options, gather(run, options), assumption)

    @property
    def design(self) -> Design:
        """What was benchmarked, and how."""
        return self.run.design

    @cached_property
    def equations(self) -> Equations:
        """The solutions that assume nothing."""
        return Equations(self.run, self.evidence)

    @cached_property
    def solution(self) -> Solution:
        """The solution under the assumption."""
        return Solution(self.equations, self.assumption, self.shared, self.gauge_moves)

    @cached_property
    def results(self) -> Results:
        """The results that are reported."""
        return Results(self.run.label, results_of(self.solution))

    @cached_property
    def consistent(self) -> ConsistentSolution:
        """The solution that includes SPAM, and leaves the gauge free."""
        return ConsistentSolution(self.equations, shallow_points(self.run))

    @cached_property
    def final_misread_asymmetries(self) -> list[float]:
        """Each qubit's final_misread_1 − final_misread_0, which twirling removes from all means."""
        return final_misread_asymmetries(self.run)

    def assuming(self, assumption: Assumption) -> FittedRun:
        """Return the fit under another assumption."""
        return replace(self, assumption=assumption)

    def sharing(self, shared: SharedCalibrations) -> FittedRun:
        """Return the fit with the MCM calibrations that other experiments share with it."""
        return replace(self, shared=shared) if shared else self

    def with_gauge_moved(self, moves: Mapping[int, float]) -> FittedRun:
        """Return the fit with ``moves[q]`` added to qubit q's log post-projection fidelity."""
        return replace(self, gauge_moves=moves) if moves else self

    def without_decays(self) -> FittedRun:
        """Return the fit without its cached solutions and its decays, which take most memory."""
        return replace(self, evidence=replace(self.evidence, decays=()))


def with_calibrated_mcms(fits: Sequence[FittedRun]) -> list[FittedRun]:
    """Share among the fits the MCM calibrations of those that assume a symmetric gate."""
    if len(fits) < 2 or not any(fit.assumption.calibrates_mcms for fit in fits):
        return list(fits)
    shared = share([fit.solution.offer for fit in fits])
    return [fit.sharing(from_others) for fit, from_others in zip(fits, shared, strict=True)]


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
    """The statistics of the flips, Eq. (31) of the paper, of the qubits in a Markovianity test.

    A qubit is tested in each setting in which it keeps its value without noise, as in Eq. (33).
    """

    run: Run
    significance: float
    qubits: tuple[TestedQubit, ...]

    @classmethod
    def of(cls, run: Run, significance: float) -> FittedTest:
        """Fit a run's records."""
        design, tested = run.design, []
        for number, setting in enumerate(run.settings):
            qubits = [q for q in setting.measured if keeps_value(setting, design.gate, q)]
            if not qubits:
                continue
            deepest = run.shots(setting)[-1]
            gate = design.model.gate.name if setting.has_gate else None
            for qubit in qubits:
                readouts = of_qubit(deepest, qubit, _neighbour_signs(design, deepest, qubit))
                statistics = statistics_of(readouts, significance)
                tested.append(
                    TestedQubit(design.qubits[qubit], number, gate, deepest.depth, statistics)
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
        reported = self.run.reported
        of_run = [self.run.omissions, reported.note_on_neighbours if reported else None]
        for name, estimate in {**estimates, "change_points": steps}.items():
            note = "; ".join(filter(None, [*of_run, estimate.extra.get("note")]))
            extra = {**columns, **estimate.extra, "note": note or None}
            yield ResultRow(name, estimate.value, (tested.qubit,), estimate.reason, extra)


def _neighbour_signs(design: Design, record: Record, qubit: int) -> np.ndarray | None:
    """Return each shot's value ±1 of P_γ in Eq. (37) of the paper, if there is a gate.

    P_γ is a Pauli that has I on the measured qubits after the gate. One whose weight mismatch is
    this qubit alone is preferred.
    """
    setting, measured = record.setting, paulis.pattern(record.setting.measured)
    steady = [path for path in design.paths(setting) if path.is_steady]
    unseen = [path for path in steady if not paulis.support(path.transfers[0].at_mcm) & measured]
    if not (setting.has_gate and unseen):
        return None
    path = min(unseen, key=lambda path: path.transfers[0].feed_forward != paulis.pattern([qubit]))
    return 1.0 - 2 * record.parities([path])[0, record.outcome_of_shot]
