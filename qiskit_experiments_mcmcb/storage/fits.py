"""The experiments in some runs, each fitted when it is first needed."""

from __future__ import annotations

from collections import Counter, defaultdict
from functools import cached_property
from typing import Any

from uncertainties import UFloat, ufloat

from ..applications.matching import Benchmarked
from ..design import paulis
from ..design.models import Key, Terms
from ..design.settings import Setting
from ..estimators.evidence import Evidence
from ..experiments.cycle_analysis import CycleAnalysis
from ..linear.observations import Observations
from ..linear.system import System
from ..records import Run
from ..results import ResultRow, results_of
from ..significance import SIGNIFICANT
from ..solution.carry_over import Offer, share
from ..solution.consistent import anchors, consistent_rows
from ..solution.solution import Solution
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
        #: The cycle benchmarks that share calibrated MCMs, with this one among them; or none.
        self.peers: list[Fitted] = []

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
        if not self.peers:
            return Solution(self.evidence, self.assumption)
        shared = share([peer.offer for peer in self.peers])[self.peers.index(self)]
        return Solution(self.evidence, self.assumption, shared)

    @cached_property
    def offer(self) -> Offer:
        """What this experiment brings to its peers."""
        return Solution(self.evidence, self.assumption).offer

    def excess_terms(self, measured: tuple[int, ...], beta: int) -> tuple[Terms, bool]:
        """Return the excess on β after an MCM, and whether a significant one was not measured."""
        terms: Terms = {}
        lacking = False
        for block in self.design.model.blocks:
            if part := paulis.masked(beta, paulis.pattern(block)):
                keys = self._excess_keys[measured, block]
                if own := next((key for key in keys if part in key[2]), None):
                    terms[own] = 1
                elif keys:
                    found = self.anchored.evaluate([{key: -1} for key in keys])
                    lacking |= bool((found.values > SIGNIFICANT * found.errors).any())
        return terms, lacking

    @cached_property
    def _excess_keys(self) -> dict[Key, list[Key]]:
        keys: dict[Key, list[Key]] = defaultdict(list)
        for key in self.evidence.excess:
            keys[key[1], self.design.block_of(key[2][0])].append(key)
        return keys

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
        return System(self.rows, self.run.clusters, self.evidence.absent)

    @cached_property
    def anchors(self) -> list[Key]:
        """The parameters that fix the gauge; see ``anchors``."""
        return anchors(self.rows)

    @cached_property
    def anchored(self) -> System:
        """The solution in the gauge in which the anchors are 0."""
        return System(self.rows, self.run.clusters, [*self.evidence.absent, *self.anchors])

    @cached_property
    def units(self) -> list[UFloat]:
        """The independent errors that all values from this experiment share."""
        return [ufloat(0, 1) for _ in range(self.run.clusters)]


def experiments_in(data: Any, **options: Any) -> list[Fitted]:
    """List the experiments of a run or of several, with those of one design pooled."""
    parts = pooled(runs_of(data))
    found = [Fitted(part, len(parts), **options) for part in parts]
    cycles = [part for part in found if part.design.experiment != "markov"]
    if len(cycles) > 1 and any(part.assumption == "symmetric_gate" for part in cycles):
        for part in cycles:
            part.peers = cycles
    return found
