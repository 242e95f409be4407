"""The analyses of the two cycle benchmarks."""

from __future__ import annotations

from typing import Any

import lmfit
import numpy as np
import pandas as pd
from qiskit.providers import Options
from qiskit_experiments.curve_analysis import BaseCurveAnalysis, CurveFitResult, ScatterTable
from qiskit_experiments.framework import ArtifactData

from .. import checks
from ..inference.decays import decay
from ..inference.estimators import ESTIMATORS
from ..inference.evidence import Evidence
from ..inference.gathering import gather
from ..inference.records import Run
from ..inference.results import results_of
from ..inference.solution import ASSUMPTIONS, Solution, default_assumption
from ..plotting.decays import decay_figure
from ..plotting.fidelities import fidelity_figure
from .analysis import Outcome, RecordAnalysis

#: With more decays than this, ``fit_summary`` leaves out their covariance matrix.
_MAX_COVARIANCE = 500


class CycleAnalysis(RecordAnalysis, BaseCurveAnalysis):
    """Fits decays or whole records, and solves one linear system for the fidelities.

    The artifacts ``curve_data`` and ``fit_summary`` describe the decays, whichever estimator gave
    the results. The decays are fitted together in array operations rather than one by one, so the
    options that steer lmfit in other curve analyses do not exist here.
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
                ``"none"``: nothing is assumed, and unlearnable fidelities get the symmetric
                split, as a convention. Unless it is set, data of ``protocol="monitored"`` get
                ``"steady_rates"``.
            estimator (str): ``"decay"`` fits parities. ``"likelihood"`` and ``"auto"`` fit whole
                records where they form a small Markov chain, and parities elsewhere.
            plotter (CurvePlotter): Draws the decays.
        """
        inherited = super()._default_options()
        return Options(
            **{name: inherited[name] for name in ("figure_names", "plot", "plotter")},
            assumption=ASSUMPTIONS[0],
            estimator=ESTIMATORS[0],
        )

    def _check_option(self, name: str, value: Any) -> Any:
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

    def _analyse(self, run: Run, plot: bool) -> Outcome:
        evidence = self._run_data_processing(run)
        design = evidence.design
        named = "assumption" in self._set_options
        assumption = self.options.assumption if named else default_assumption(design.protocol)
        outcome = Outcome(results_of(Solution(evidence, assumption)))
        where = "_".join(f"Q{q}" for q in design.qubits[:5])
        if evidence.decays:
            curves = self._format_data(evidence)
            outcome.artifacts += [
                ArtifactData("curve_data", curves),
                ArtifactData("fit_summary", self._run_curve_fit(evidence)),
            ]
            if plot:
                outcome.figures[f"decays_{where}"] = decay_figure(
                    self.plotter, self.models[0], evidence
                )
        if plot:
            outcome.figures[f"fidelities_{where}"] = fidelity_figure(design, outcome.results)
        return outcome

    def _run_data_processing(self, run: Run, category: str = "raw") -> Evidence:
        if run.design.experiment != self._experiment:
            raise ValueError(
                f"{self.name} cannot analyse the data of a {run.design.experiment!r} experiment; "
                "analyze() picks the analysis that can."
            )
        return gather(run, self.options.estimator)

    def _format_data(self, evidence: Evidence, category: str = "formatted") -> ScatterTable:
        """Tabulate each decay's points, and its fitted values at the same depths."""
        parts, first = [], 0
        for decays in evidence.decays:
            points, count = decays.points, len(decays.paths)
            for name, y, errors in (
                (category, points.values, points.errors),
                ("fitted", decays.fitted, np.nan),
            ):
                columns = np.broadcast_arrays(
                    points.depths,
                    y,
                    errors,
                    np.array([source.label for source in decays.sources], dtype=object)[:, None],
                    first + np.arange(count)[:, None],
                    np.array(name, dtype=object),
                    points.shots.round().astype(int),
                    np.array(self.name, dtype=object),
                )
                parts.append([column.ravel() for column in columns])
            first += count
        joined = map(np.concatenate, zip(*parts, strict=True))
        return ScatterTable.from_dataframe(
            pd.DataFrame(dict(zip(ScatterTable.COLUMNS, joined, strict=True)))
        )

    def _run_curve_fit(self, evidence: Evidence) -> CurveFitResult:
        """Summarise the fitted decays; parameter ``rate_k`` belongs to ``series_id`` k."""

        def joined(name: str) -> np.ndarray:
            return np.concatenate([getattr(decays, name) for decays in evidence.decays])

        usable, rates = joined("usable"), np.exp(joined("log_rates"))
        labels = [source.label for decays in evidence.decays for source in decays.sources]
        fitted = np.flatnonzero(usable).tolist()
        amplitudes, influence = joined("amplitudes"), (rates[:, None] * joined("influence"))[usable]
        chisq, freedom = float(joined("chisq")[usable].sum()), int(joined("freedom")[usable].sum())
        params = {f"rate_{k}": float(rates[k]) for k in fitted}
        return CurveFitResult(
            method="weighted least squares",
            model_repr={f"{k}: {labels[k]}": f"amplitude_{k} * rate_{k}**x" for k in fitted},
            success=bool(usable.all()),
            dof=freedom,
            chisq=chisq,
            reduced_chisq=chisq / max(freedom, 1),
            params={**params, **{f"amplitude_{k}": float(amplitudes[k, 0]) for k in fitted}},
            var_names=list(params),
            x_data=np.concatenate(
                [np.tile(d.points.depths, len(d.paths)) for d in evidence.decays]
            ),
            y_data=np.concatenate([d.points.values.ravel() for d in evidence.decays]),
            covar=influence @ influence.T if 0 < len(fitted) <= _MAX_COVARIANCE else None,
        )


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
