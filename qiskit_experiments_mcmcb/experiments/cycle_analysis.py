"""The analyses of the two cycle benchmarks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import lmfit
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from qiskit.providers import Options
from qiskit_experiments.curve_analysis import BaseCurveAnalysis, CurveFitResult, ScatterTable
from qiskit_experiments.framework import ArtifactData

from .. import checks
from ..design import paulis
from ..design.design import Design
from ..estimators.evidence import Evidence
from ..estimators.exponentials import Exponentials, decay
from ..estimators.gathering import gather
from ..estimators.mcm_layer import ESTIMATORS
from ..estimators.points import Points
from ..estimators.steering import Steering, curves_from, fit_table
from ..linear.observations import Source
from ..plotting.decays import decay_figure
from ..plotting.fidelities import fidelity_figure
from ..records import Run
from ..results import ResultRow, results_of
from ..solution.assumptions import ASSUMPTIONS, default_assumption
from ..solution.carry_over import Shared
from ..solution.solution import Solution
from .analysis import AnalysisOutput, RecordAnalysis
from .curve_tables import CurveRows, fit_summary, scatter_table

#: lmfit takes milliseconds for each decay, so more than these are fitted in array operations.
_MAX_LMFIT_DECAYS = 300


def _where(design: Design) -> str:
    return "_".join(f"Q{q}" for q in design.qubits[:5])


def _fidelity_figure(design: Design, results: list[ResultRow]) -> dict[str, Figure]:
    return {f"fidelities_{_where(design)}": fidelity_figure(design, results)}


class CycleAnalysis(RecordAnalysis, BaseCurveAnalysis):
    r"""Fits decays or whole records, and solves one linear system for the fidelities.

    Each observable's mean at the depth :math:`x` is fitted with

    .. math:: F(x) = \mathrm{amplitude} \cdot \mathrm{rate}^x

    The artifacts ``curve_data`` and ``fit_summary`` describe these decays, whichever estimator gave
    the results. Where the likelihood takes a decay's place, the decay only checks it.
    """

    _experiment = ""

    @classmethod
    def _default_options(cls) -> Options:
        """Default analysis options.

        Analysis Options:
            assumption (str): What is taken for granted after an MCM's projection.
                ``"clean_ground_state"``: only a 1 can decay, at a rate that is measured.
                ``"steady_rates"``: a 0 can be excited too, and excitation and relaxation keep
                their ratio through the readout. ``"clean_projection"``: nothing happens.
                ``"symmetric_gate"``: nothing about the MCM, but a native gate's bare conjugate
                fidelities are equal; this needs ``protocol="monitored"``.
                ``"none"``: nothing is assumed, and unlearnable fidelities get the symmetric
                split, as a convention. Unless it is set, data of ``protocol="monitored"`` get
                ``"steady_rates"``.
            estimator (str): ``"decay"`` fits parities. ``"likelihood"`` and ``"auto"`` fit whole
                records where they form a small Markov chain, and parities elsewhere.
            p0 (dict): Where the fits start. ``rate`` and ``amplitude`` are for every decay, and
                ``rate_k`` and ``amplitude_k`` for the one whose ``series_id`` is k.
            bounds (dict): The lowest and highest value of some of those parameters.
            fixed_parameters (dict): The values of those that are not to be fitted.
            plotter (CurvePlotter): Draws the decays.
        """
        inherited = super()._default_options()
        kept = ("figure_names", "plot", "plotter", "extra", *Steering._fields)
        return Options(
            **{name: inherited[name] for name in kept},
            assumption=ASSUMPTIONS[0],
            estimator=ESTIMATORS[0],
        )

    def _check_option(self, name: str, value: Any) -> Any:
        if name in Steering._fields:
            return Steering.checked(name, value)
        allowed = {"assumption": ASSUMPTIONS, "estimator": ESTIMATORS}.get(name)
        return (
            checks.choice(value, name, allowed) if allowed else super()._check_option(name, value)
        )

    @property
    def name(self) -> str:
        """The analysis's name in ``curve_data``."""
        return type(self).__name__

    @property
    def models(self) -> list[lmfit.Model]:
        """The model of every decay."""
        return [lmfit.Model(decay)]

    @property
    def parameters(self) -> list[str]:
        """The parameters of each decay."""
        return list(self.models[0].param_names)

    @property
    def _steering(self) -> Steering:
        return Steering(*(self.options[name] for name in Steering._fields))

    def _analyse(self, run: Run, plot: bool) -> AnalysisOutput:
        evidence, design = self._evidence(run), run.design
        solution = Solution(evidence, self._assumption(design.protocol))
        output = AnalysisOutput(results_of(solution))
        if self._among > 1 and design.protocol in ("mcm", "monitored"):
            # The decays' points, which only figures need, are most of the evidence's memory.
            output.offer = solution.offer
            output.revised = partial(self._revised, replace(evidence, decays=[]), plot)
        if evidence.decays:
            fitted = (CurveRows.of(own, own.curves.values, np.nan) for own in evidence.decays)
            tables = (
                self._format_data(self._measured_points(evidence, "raw")),
                scatter_table(fitted, "fitted", self.name),
            )
            joined = pd.concat([table.dataframe for table in tables], ignore_index=True)
            method = "lmfit" if evidence.refit else "batched Gauss-Newton"
            output.artifacts += [
                ArtifactData("curve_data", ScatterTable.from_dataframe(joined)),
                ArtifactData("fit_summary", fit_summary(evidence.decays, method)),
            ]
            if plot:
                output.figures[f"decays_{_where(design)}"] = decay_figure(self.plotter, evidence)
        if plot:
            output.figures.update(_fidelity_figure(design, output.results))
        return output

    def _revised(self, evidence: Evidence, plot: bool, shared: Shared) -> AnalysisOutput:
        """Solve again, with what other experiments say about this one's MCMs."""
        design = evidence.design
        results = results_of(Solution(evidence, self._assumption(design.protocol), shared))
        return AnalysisOutput(results, figures=_fidelity_figure(design, results) if plot else {})

    def _assumption(self, protocol: str) -> str:
        named = "assumption" in self._set_options
        return self.options.assumption if named else default_assumption(protocol)

    def _evidence(self, run: Run) -> Evidence:
        """Fit all that a run's records measure."""
        design, steering = run.design, self._steering
        if design.experiment != self._experiment:
            raise ValueError(
                f"{self.name} cannot analyse the data of a {design.experiment!r} experiment; "
                "analyze() picks the analysis that can."
            )
        size = self._among * sum(len(design.paths(setting)) for setting in run.settings)
        one_by_one = any(steering) or size <= _MAX_LMFIT_DECAYS
        evidence = gather(run, self.options.estimator, self._refit if one_by_one else None)
        steering.require_decays(sum(len(decays.paths) for decays in evidence.decays))
        if fixed := steering.fixed_parameters:
            note = f"the errors take {', '.join(fixed)} to be exactly as fixed"
            evidence.notes.append(Source("", paulis.everywhere(design.num_qubits), note))
        return evidence

    def _refit(
        self, points: Points, labels: Sequence[str], numbers: Sequence[int], curves: Exponentials
    ) -> Exponentials:
        """Fit one setting's decays with lmfit, and with the weights of the ``curves``."""
        rows = CurveRows(points, labels, numbers, curves, points.values, curves.sigmas)
        fit = self._run_curve_fit(scatter_table([rows], "formatted", self.name))
        return curves_from(fit, numbers, curves, self._steering)

    def _measured_points(self, evidence: Evidence, category: str) -> ScatterTable:
        rows = (CurveRows.of(own, own.points.values, own.points.errors) for own in evidence.decays)
        return scatter_table(rows, category, self.name)

    def _run_data_processing(self, raw_data: list[dict], category: str = "raw") -> ScatterTable:
        """Tabulate each observable's mean over the twirls, at each depth."""
        return self._measured_points(gather(Run(raw_data), "decay", None), category)

    def _format_data(self, curve_data: ScatterTable, category: str = "formatted") -> ScatterTable:
        """Give the points the category to be fitted; they are means already."""
        return ScatterTable.from_dataframe(curve_data.dataframe.assign(category=category))

    def _run_curve_fit(self, curve_data: ScatterTable) -> CurveFitResult:
        """Fit each series with lmfit; ``rate_k`` belongs to ``series_id`` k."""
        return fit_table(curve_data, self._steering)


class MCMCycleAnalysis(CycleAnalysis):
    """The analysis of :class:`MCMCycleBenchmark`.

    >>> analysis = MCMCycleAnalysis()
    >>> analysis.set_options(estimator="decay")
    >>> analysis.config().options
    {'estimator': 'decay'}
    """

    _experiment = "mcm"


class CliffordMCMCycleAnalysis(CycleAnalysis):
    """The analysis of :class:`CliffordMCMCycleBenchmark`, for every protocol and model.

    >>> from qiskit.circuit.library import CZGate
    >>> from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMSimulator
    >>> experiment = CliffordMCMCycleBenchmark([0, 1], CZGate(), paulis=["XI"], num_samples=5)
    >>> data = experiment.run(MCMSimulator(), analysis=None).block_for_results()
    >>> data = CliffordMCMCycleAnalysis().run(data, assumption="clean_projection", plot=False)
    >>> data.analysis_results("pauli_fidelity", dataframe=True).value.item().n
    1.0
    """

    _experiment = "clifford"
