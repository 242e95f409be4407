"""The analyses of the two cycle benchmarks."""

from __future__ import annotations

from typing import Any

import lmfit
from matplotlib.figure import Figure
from qiskit.providers import Options
from qiskit_experiments.curve_analysis import BaseCurveAnalysis, CurveFitResult, ScatterTable

from .. import checks
from ..design.design import Design
from ..design.protocols import MCM
from ..estimators.choice import DEFAULT_ESTIMATOR, ESTIMATORS
from ..estimators.exponentials import decay
from ..estimators.gathering import FitOptions, gather
from ..estimators.steering import STEERING_OPTIONS, Steering
from ..fitted.cycle import FittedRun
from ..plotting.decays import decay_figure
from ..plotting.error_rates import error_rate_figure
from ..plotting.fidelities import fidelity_figure
from ..records import Run
from ..solution.assumptions import ASSUMPTIONS, wanted_assumption
from .analysis import AnalysisOutput, RecordAnalysis, named_options
from .curve_tables import curve_artifacts, fit_table, measured_points


def _where(design: Design) -> str:
    return "_".join(f"Q{q}" for q in design.qubits[:5])


def fidelity_figures(fit: FittedRun) -> dict[str, Figure]:
    """Draw the figures that depend on the gauge, and give them their names."""
    figures = {"fidelities": fidelity_figure(fit), "error_rates": error_rate_figure(fit)}
    return {f"{name}_{_where(fit.design)}": figure for name, figure in figures.items() if figure}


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
        kept = ("figure_names", "plot", "plotter", "extra", *STEERING_OPTIONS)
        return Options(
            **{name: inherited[name] for name in kept},
            assumption=MCM.default_assumption,
            estimator=DEFAULT_ESTIMATOR,
        )

    def _check_option(self, name: str, value: Any) -> Any:
        if name in STEERING_OPTIONS:
            return Steering.checked(name, value)
        if name == "assumption":
            return checks.choice(value, name, ASSUMPTIONS)
        if name == "estimator":
            return checks.choice(value, name, ESTIMATORS)
        return super()._check_option(name, value)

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

    def _analyse(self, run: Run, plot: bool) -> AnalysisOutput:
        """The whole analysis: records → evidence → a fitted run → results, tables and figures."""
        self._require_own(run.design)
        options = FitOptions.of(self.options, self._among)
        evidence = gather(run, options)
        assumption = wanted_assumption(run.design, named_options(self))
        fit = FittedRun(run, options, evidence, assumption)
        artifacts = curve_artifacts(evidence.decays, self.name)
        return AnalysisOutput(fit.results, fit, artifacts, self._figures(fit) if plot else {})

    def _require_own(self, design: Design) -> None:
        if design.experiment != self._experiment:
            raise ValueError(
                f"{self.name} cannot analyse the data of a {design.experiment!r} experiment; "
                "analyze() picks the analysis that can."
            )

    def _figures(self, fit: FittedRun) -> dict[str, Figure]:
        figures = {}
        if fit.evidence.decays:
            figures[f"decays_{_where(fit.design)}"] = decay_figure(self.plotter, fit)
        return figures | fidelity_figures(fit)

    # The three steps of a ``BaseCurveAnalysis``, for programs that take them one by one.

    def _run_data_processing(self, raw_data: list[dict], category: str = "raw") -> ScatterTable:
        """Tabulate each observable's mean over the twirls, at each depth."""
        decays = gather(Run(raw_data), FitOptions("decay")).decays
        return measured_points(decays, category, self.name)

    def _format_data(self, curve_data: ScatterTable, category: str = "formatted") -> ScatterTable:
        """Give the points the category to be fitted; they are means already."""
        return ScatterTable.from_dataframe(curve_data.dataframe.assign(category=category))

    def _run_curve_fit(self, curve_data: ScatterTable) -> CurveFitResult:
        """Fit each series with lmfit; ``rate_k`` belongs to ``series_id`` k."""
        return fit_table(curve_data, Steering.of(self.options))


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
