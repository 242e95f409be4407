"""The analyses of the two cycle benchmarks, and their decays as curve-analysis artifacts."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import lmfit
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from qiskit.providers import Options
from qiskit_experiments.curve_analysis import BaseCurveAnalysis, CurveFitResult, ScatterTable
from qiskit_experiments.framework import ArtifactData
from scipy import linalg

from .. import checks
from ..design.design import Design
from ..design.kinds import ExperimentKind
from ..design.protocols import MCM
from ..estimators.choice import DEFAULT_ESTIMATOR, ESTIMATORS
from ..estimators.decays import Decays
from ..estimators.exponentials import CONSTRAINT_OPTIONS, PARAMETERS, FitConstraints, decay
from ..estimators.gathering import FitOptions, gather
from ..fitted import FittedRun
from ..plotting.budget import budget_figure
from ..plotting.cycle_figures import decay_figure, error_rate_figure, fidelity_figure
from ..records import Run
from ..solution.assumptions import ASSUMPTIONS, wanted_assumption
from .analysis import AnalysisOutput, RecordAnalysis, named_options

#: The suffix of ``series_name`` for points at odd depths that are fitted with their own amplitude.
_ODD_DEPTHS = ", odd depths"
#: With more decays than this, ``fit_summary`` has no covariance, and its errors are NaN.
_MAX_COVARIANCE = 500


def _qubit_suffix(design: Design) -> str:
    return "_".join(f"Q{q}" for q in design.qubits[:5])


def fidelity_figures(fit: FittedRun) -> dict[str, Figure]:
    """Draw the figures that depend on the gauge, and give them their names."""
    figures = {
        "fidelities": fidelity_figure(fit),
        "error_rates": error_rate_figure(fit),
        "error_budget": budget_figure(fit),
    }
    return {
        f"{name}_{_qubit_suffix(fit.design)}": figure for name, figure in figures.items() if figure
    }


class CycleAnalysis(RecordAnalysis, BaseCurveAnalysis):
    r"""Fits decays or whole records, and solves one linear system for the fidelities.

    Each observable's mean at the depth :math:`x` is fitted with

    .. math:: F(x) = \mathrm{amplitude} \cdot \mathrm{rate}^x

    This is Eq. (7) of the paper, or Eqs. (39), (40) and (43) with MCMs, without the offset B. The
    artifacts ``curve_data`` and ``fit_summary`` describe these decays, whichever estimator gave the
    results. Where whole records are fitted by their likelihood, the decays are only a cross-check.
    """

    _experiment: ExperimentKind

    @classmethod
    def _default_options(cls) -> Options:
        """Default analysis options.

        Analysis Options:
            assumption (str): What fixes the gauge, such as the noise after an MCM's projection.
                ``"clean_ground_state"``: only a 1 can decay, at a rate that is measured.
                ``"steady_rates"``: a 0 can be excited too, and excitation and relaxation keep
                their ratio through the readout. ``"clean_projection"``: nothing happens.
                ``"symmetric_gate"``: nothing about the MCM, but a native gate's bare conjugate
                fidelities are equal; this needs ``protocol="monitored"``.
                ``"none"``: nothing is assumed, and unlearnable fidelities get the symmetric
                split, as a convention. ``"auto"``: the symmetry if the gate is native and the
                MCMs' range holds it, and else the protocol's default. Unless it is set, data of
                ``protocol="monitored"`` get ``"steady_rates"``, and of ``"auto"`` get ``"auto"``.
            estimator (str): ``"decay"`` fits parities. ``"likelihood"`` and ``"auto"`` fit whole
                records where they form a small Markov chain, and parities elsewhere.
            p0 (dict): Where the fits start. ``rate`` and ``amplitude`` are for every decay, and
                ``rate_k`` and ``amplitude_k`` for the one whose ``series_id`` is k.
            bounds (dict): The lowest and highest value of some of those parameters.
            fixed_parameters (dict): The values of those that are not to be fitted.
            plotter (CurvePlotter): Draws the decays.
        """
        inherited = super()._default_options()
        kept = ("figure_names", "plot", "plotter", "extra", *CONSTRAINT_OPTIONS)
        return Options(
            **{name: inherited[name] for name in kept},
            assumption=MCM.default_assumption,
            estimator=DEFAULT_ESTIMATOR,
        )

    def _check_option(self, name: str, value: Any) -> Any:
        if name in CONSTRAINT_OPTIONS:
            return FitConstraints.checked(name, value)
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
        """Fit the records, solve for the fidelities, and make the tables and figures."""
        self._require_own(run.design)
        options = FitOptions.of(self.options, self._num_experiments)
        assumption = wanted_assumption(run.design, named_options(self))
        fit = FittedRun.of(run, options, assumption)
        artifacts = _curve_artifacts(fit.evidence.decays, self.name)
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
            figures[f"decays_{_qubit_suffix(fit.design)}"] = decay_figure(self.plotter, fit)
        return figures | fidelity_figures(fit)

    # The three steps of a ``BaseCurveAnalysis``, for programs that call them one by one.

    def _run_data_processing(self, raw_data: list[dict], category: str = "raw") -> ScatterTable:
        """Tabulate each observable's mean over the twirls, at each depth."""
        decays = gather(Run(raw_data), FitOptions("decay")).decays
        return _measured_points(decays, category, self.name)

    def _format_data(self, curve_data: ScatterTable, category: str = "formatted") -> ScatterTable:
        """Relabel the points with ``category``. They need no averaging, being means already."""
        return ScatterTable.from_dataframe(curve_data.dataframe.assign(category=category))

    def _run_curve_fit(self, curve_data: ScatterTable) -> CurveFitResult:
        """Fit each series with lmfit; ``rate_k`` belongs to ``series_id`` k."""
        return _fit_table(curve_data, FitConstraints.of(self.options))


class MCMCycleAnalysis(CycleAnalysis):
    """The analysis of :class:`MCMCycleBenchmark`.

    >>> analysis = MCMCycleAnalysis()
    >>> analysis.set_options(estimator="decay")
    >>> analysis.config().options
    {'estimator': 'decay'}
    """

    _experiment = ExperimentKind.MCM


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

    _experiment = ExperimentKind.CLIFFORD


def _curve_artifacts(settings: Sequence[Decays], analysis: str) -> list[ArtifactData]:
    """Return the artifacts ``curve_data`` and ``fit_summary``, if there are any decays."""
    if not settings:
        return []
    curves = [_columns(decays, decays.curves.values, np.nan) for decays in settings]
    tables = _measured_points(settings, "formatted", analysis), _table(curves, "fitted", analysis)
    joined = pd.concat([table.dataframe for table in tables], ignore_index=True)
    return [
        ArtifactData("curve_data", ScatterTable.from_dataframe(joined)),
        ArtifactData("fit_summary", _fit_summary(settings)),
    ]


def _measured_points(settings: Sequence[Decays], category: str, analysis: str) -> ScatterTable:
    """Tabulate the means that some settings' decays were fitted to."""
    columns = [_columns(decays, decays.points.values, decays.points.errors) for decays in settings]
    return _table(columns, category, analysis)


def _columns(decays: Decays, y: np.ndarray, errors: np.ndarray | float) -> dict[str, np.ndarray]:
    """Return one setting's columns of a ``ScatterTable``. The axes of ``y`` are decay and depth."""
    names = np.array([source.label for source in decays.rows.sources], dtype=object)[:, None]
    is_odd = decays.curves.parities[:, 1]
    columns = {
        "xval": decays.points.depths,
        "yval": y,
        "yerr": errors,
        "series_name": np.where(is_odd, names + _ODD_DEPTHS, names),
        "series_id": np.array(decays.numbers)[:, None],
        "shots": decays.points.shots.round().astype(int),
    }
    return {name: np.broadcast_to(x, y.shape).ravel() for name, x in columns.items()}


def _table(settings: Sequence[dict[str, np.ndarray]], category: str, analysis: str) -> ScatterTable:
    joined = {name: np.concatenate([columns[name] for columns in settings]) for name in settings[0]}
    frame = pd.DataFrame(joined).assign(category=category, analysis=analysis)
    return ScatterTable.from_dataframe(frame[ScatterTable.COLUMNS])


class _FittedParameter(NamedTuple):
    """The parameter ``PARAMETERS[column]`` of the decay ``k`` of a setting."""

    decays: Decays
    k: int
    column: int

    @property
    def name(self) -> str:
        return f"{PARAMETERS[self.column]}_{self.decays.numbers[self.k]}"

    @property
    def value(self) -> float:
        curves = self.decays.curves
        if self.column == 0:
            return float(np.exp(curves.log_rates[self.k]))
        return float(curves.amplitudes[self.k, self.column - 1])

    @property
    def influence(self) -> np.ndarray:
        """Each twirl's contribution to the parameter's error; dot products give covariances."""
        decays, k = self.decays, self.k
        if self.column == 0:
            return self.value * decays.rows.influence[k]
        return decays.curves.response[k, self.column] @ decays.points.influence[k]


def _fit_summary(settings: Sequence[Decays]) -> CurveFitResult:
    """Describe the fits of all decays, with the covariance from the scatter between twirls."""
    parameters = []
    for column, decays in product(range(len(PARAMETERS)), settings):
        has_points = column == 0 or decays.curves.parities[:, column - 1].any(axis=1)
        used = np.flatnonzero(decays.usable & has_points).tolist()
        parameters += [_FittedParameter(decays, k, column) for k in used]
    free = [p for p in parameters if p.decays.curves.free[p.k, p.column]]
    rates = [p for p in parameters if p.column == 0]
    covariance = None
    if free and len(rates) <= _MAX_COVARIANCE:
        influence = np.array([parameter.influence for parameter in free])
        covariance = influence @ influence.T
    formulas = {}
    for decays, k, _ in rates:
        number = decays.numbers[k]
        formulas[f"{number}: {decays.rows.sources[k].label}"] = _formula(number)
    chisq = float(sum(decays.chisq[decays.usable].sum() for decays in settings))
    freedom = int(sum(decays.freedom[decays.usable].sum() for decays in settings))
    return CurveFitResult(
        method="batched Gauss-Newton" if settings[0].estimator.constraints is None else "lmfit",
        model_repr=formulas,
        success=all(d.usable.all() and d.curves.converged(d.points.values).all() for d in settings),
        dof=freedom,
        chisq=chisq,
        reduced_chisq=chisq / max(freedom, 1),
        params={parameter.name: parameter.value for parameter in parameters},
        var_names=[parameter.name for parameter in free],
        x_data=np.concatenate([np.tile(d.points.depths, len(d.paths)) for d in settings]),
        y_data=np.concatenate([d.points.values.ravel() for d in settings]),
        covar=covariance,
    )


def _formula(number: int) -> str:
    return f"amplitude_{number} * rate_{number}**x"


def _fit_table(table: ScatterTable, constraints: FitConstraints) -> CurveFitResult:
    """Minimise χ² = Σ ((y − A·r^x)/y_err)² for each series that has signal at two depths."""
    frame = table.dataframe
    x, y, errors = (frame[column].to_numpy(float) for column in ("xval", "yval", "yerr"))
    series = frame.series_id.to_numpy(int)
    odd = np.array([name.endswith(_ODD_DEPTHS) for name in frame.series_name], bool)
    fits = {}
    for number in np.unique(series).tolist():
        points = series == number
        if fit := constraints.fit(number, x[points], y[points], errors[points], odd[points]):
            fits[number] = fit
    parameters = {f"{p.name}_{k}": p for k, fit in fits.items() for p in fit.params.values()}
    covars = [getattr(fit, "covar", None) for fit in fits.values() if fit.nvarys]
    chisq, freedom = (sum(getattr(f, name) for f in fits.values()) for name in ("chisqr", "nfree"))
    return CurveFitResult(
        method="lmfit",
        model_repr={str(k): _formula(k) for k in fits},
        success=len(fits) == len(set(series)) and all(fit.success for fit in fits.values()),
        nfev=sum(fit.nfev for fit in fits.values()),
        dof=freedom,
        init_params={name: p.init_value for name, p in parameters.items()},
        chisq=chisq,
        reduced_chisq=chisq / max(freedom, 1),
        params={name: float(p.value) for name, p in parameters.items()},
        var_names=[name for name, p in parameters.items() if p.vary],
        x_data=x,
        y_data=y,
        covar=linalg.block_diag(*covars) if covars and all(c is not None for c in covars) else None,
    )
