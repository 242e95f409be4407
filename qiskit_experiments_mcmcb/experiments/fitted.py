"""The experiments in some runs, each fitted when it is first needed."""

from __future__ import annotations

from collections import Counter
from functools import cached_property
from typing import Any

from uncertainties import UFloat, ufloat

from ..design.matching import Benchmarked
from ..design.models import Key
from ..design.settings import Setting
from ..inference.consistent import anchors, consistent_rows
from ..inference.evidence import Evidence
from ..inference.observations import Observations
from ..inference.records import Run
from ..inference.results import ResultRow, results_of
from ..inference.solution import Solution
from ..inference.system import System
from .cycle_analysis import CycleAnalysis
from .pooling import Pooled, pooled, runs_of


class Fitted:
    """One experiment, analysed with the options named for it unless ``options`` has others."""

    def __init__(self, part: Pooled, among: int, **options: Any):
        self.design, self._circuits = part.design, part.circuits
        self._analysis = analysis = CycleAnalysis()
        analysis._experiment, analysis._among = part.design.experiment, among
        options = {**part.options, **options}
        analysis.set_options(
            **{name: options[name] for name in options if name in analysis.options}
        )
        self.assumption = analysis._assumption(self.design.protocol)

    @cached_property
    def benchmark(self) -> Benchmarked:
        """What the experiment has measured, which takes no fit."""
        settings = map(Setting.decode, sorted({c["metadata"]["setting"] for c in self._circuits}))
        return Benchmarked(self.design, Counter(s.measured for s in settings if s.kind == "mcm"))

    @cached_property
    def run(self) -> Run:
        """The records."""
        return Run(self._circuits)

    @cached_property
    def evidence(self) -> Evidence:
        """All that the records measure."""
        return self._analysis._evidence(self.run)

    @cached_property
    def solution(self) -> Solution:
        """The solution under the assumption."""
        return Solution(self.evidence, self.assumption)

    def move_gauge(self, moves: dict[int, float]) -> None:
        """Add to some qubits' log post, by their place, in the solution and so in the results."""
        self.solution.move_gauge(moves)
        vars(self).pop("results", None)

    @cached_property
    def results(self) -> list[ResultRow]:
        """The results that the analysis gives."""
        return results_of(self.solution)

    @cached_property
    def rows(self) -> list[Observations]:
        """The rows that hold preparation and last readout too, and prefer no gauge."""
        return consistent_rows(self.run, self.evidence)

    @cached_property
    def free(self) -> System:
        """The solution of those rows, with the gauge left open."""
        return System(self.rows, self.run.clusters, self.evidence.absent_leaks)

    @cached_property
    def anchors(self) -> list[Key]:
        """The parameters that fix the gauge; see ``anchors``."""
        return anchors(self.rows)

    @cached_property
    def anchored(self) -> System:
        """The solution in the gauge in which the anchors are 0."""
        return System(self.rows, self.run.clusters, [*self.evidence.absent_leaks, *self.anchors])

    @cached_property
    def units(self) -> list[UFloat]:
        """The independent errors that all values from this experiment share."""
        return [ufloat(0, 1) for _ in range(self.run.clusters)]


def experiments_in(data: Any, **options: Any) -> list[Fitted]:
    """List the experiments of a run or of several, with those of one design pooled."""
    parts = pooled(runs_of(data))
    return [Fitted(part, len(parts), **options) for part in parts]
