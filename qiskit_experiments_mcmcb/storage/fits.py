"""The finished fits of runs that are live or loaded."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from ..estimators.gathering import FitOptions
from ..fitted.cycle import FittedRun, with_calibrated_mcms
from ..fitted.markovianity import DEFAULT_SIGNIFICANCE, FittedTest
from ..solution.assumptions import wanted_assumption
from ..solution.placement import Assumption
from .pooling import Pooled, pooled, runs_of


class Fits:
    """The experiments in some runs, with those of one design pooled.

    Each has the options that it was last analysed with, unless ``options`` has others. An analysis
    leaves its fit with the run's records, and that is used if it is of the same shots and options.
    Any other is made when it is first asked for, and is left there too.
    """

    def __init__(self, data: Any, **options: Any):
        self.experiments = pooled(runs_of(data))
        self.experiments += [mcm for found in self.experiments for mcm in found.of_waiting()]
        self._options = options
        self._alone: dict[Pooled, FittedRun] = {}

    def of_kind(self, *kinds: str) -> list[Pooled]:
        """List the experiments whose design is of some kinds, such as ``"clifford"``."""
        return [found for found in self.experiments if found.design.experiment in kinds]

    def _assumption(self, experiment: Pooled) -> Assumption:
        return wanted_assumption(experiment.design, {**experiment.options, **self._options})

    def alone(self, experiment: Pooled) -> FittedRun:
        """Return a cycle benchmark's fit, without what the others say about its MCMs."""
        if experiment not in self._alone:
            options = FitOptions.of({**experiment.options, **self._options}, len(self.experiments))
            kept = (fit for fit in experiment.kept_fits if isinstance(fit, FittedRun))
            fit = next((fit for fit in kept if fit.options == options), None)
            if fit is None:
                fit = FittedRun.of(experiment.run, options, self._assumption(experiment)).to_keep()
                experiment.keep(fit)
            self._alone[experiment] = fit.assuming(self._assumption(experiment))
        return self._alone[experiment]

    def together(self, experiment: Pooled) -> FittedRun:
        """Return a cycle benchmark's fit, with any MCM that another one has calibrated."""
        return self._sharing.get(experiment) or self.alone(experiment)

    @cached_property
    def _sharing(self) -> dict[Pooled, FittedRun]:
        cycles = self.of_kind("clifford", "mcm")
        if not any(self._assumption(experiment).calibrates_mcms for experiment in cycles):
            return {}  # which saves fitting those that are not asked for
        fits = with_calibrated_mcms([self.alone(experiment) for experiment in cycles])
        return dict(zip(cycles, fits, strict=True))

    def test(self, experiment: Pooled) -> FittedTest:
        """Return the fit of a Markovianity test, at the default significance."""
        for fit in experiment.kept_fits:
            if isinstance(fit, FittedTest) and fit.significance == DEFAULT_SIGNIFICANCE:
                return fit
        experiment.keep(test := FittedTest.of(experiment.run, DEFAULT_SIGNIFICANCE))
        return test
