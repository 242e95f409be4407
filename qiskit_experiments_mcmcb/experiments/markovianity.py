"""The test of repeated MCMs for memory in their noise, and its analysis."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.figure import Figure
from qiskit.providers import Backend, Options
from qiskit_experiments.framework import ArtifactData

from .. import checks
from ..clifford import paulis
from ..clifford.gate import GateLike
from ..design.design import Design
from ..design.kinds import ExperimentKind
from ..design.planner import plan_markov
from ..design.settings import Setting
from ..fitted import DEFAULT_SIGNIFICANCE, FittedTest
from ..records import Run
from .analysis import AnalysisOutput, RecordAnalysis
from .base import RepeatedCycleExperiment


class BinomialMarkovianityTest(RepeatedCycleExperiment):
    """Repeat an MCM, alone or after a gate, to tell memory in the noise from plain misreads.

    Under Markovian noise, the number of flips between successive readings is binomial: Eqs. (31)
    and (38) of the paper. With a gate, each measured qubit is read in the Pauli that the gate keeps
    invariant, as Eq. (33) requires: Z for the control of a CX, and X for its target.

    Args:
        physical_qubits: The measured qubits and their neighbours.
        measured_qubits: The physical qubits to measure; by default the first.
        gate: A Clifford gate on ``physical_qubits`` to run before each MCM.
        depth: The number of MCMs in a row.
        num_samples: The number of twirls.
        seed: The seed of the twirls.
        backend: The backend to run on.

    >>> from qiskit_experiments_mcmcb import DeviceNoise, MCMSimulator
    >>> noise = DeviceNoise(flip_before=0.01, leakage_per_mcm=0.001, leakage_stay=0.9)
    >>> data = BinomialMarkovianityTest([0], seed=1).run(MCMSimulator(noise, seed=1))
    >>> data.analysis_results("markovian", dataframe=True).value.item()
    False
    """

    def __init__(
        self,
        physical_qubits: Sequence[int],
        measured_qubits: Sequence[int] | None = None,
        *,
        gate: GateLike | None = None,
        depth: int | None = None,
        num_samples: int | None = None,
        seed: int | None = None,
        backend: Backend | None = None,
    ):
        qubits = checks.qubits(physical_qubits, "physical_qubits")
        parsed = None if gate is None else self._parse_gate(gate, qubits)
        letters = [paulis.Z] if parsed is None else [paulis.X, paulis.Y, paulis.Z]
        singles = (paulis.single(letter, q) for q in range(len(qubits)) for letter in letters)
        design = Design(
            ExperimentKind.MARKOV,
            qubits,
            parsed,
            measured=checks.measured_indices(measured_qubits, qubits),
            chosen=tuple(singles if parsed is None else map(parsed.forward, singles)),
        )
        self.__init_kwargs__["gate"] = self._storable(gate)
        options = {"depth": depth, "num_samples": num_samples, "seed": seed}
        super().__init__(design, BinomialMarkovianityAnalysis(), backend, options)

    @classmethod
    def _default_experiment_options(cls) -> Options:
        """Default experiment options, which are the size of the paper's test.

        Experiment Options:
            depth (int): The number of MCMs in a row.
        """
        options = super()._default_experiment_options()
        options.update_options(depth=75, num_samples=250)
        return options

    def _option_checks(self) -> dict[str, Callable[[Any], Any]]:
        return {
            **super()._option_checks(),
            "depth": lambda v: checks.integer(v, "depth", 4),
            "num_samples": lambda v: checks.integer(v, "num_samples", 1),
        }

    def _settings(self, design: Design) -> list[Setting]:
        return plan_markov(design)

    def _depths(self, design: Design, settings: list[Setting]) -> Sequence[int]:
        return [self.experiment_options.depth]


class BinomialMarkovianityAnalysis(RecordAnalysis):
    """Apply :func:`flip_statistics` to each measured qubit.

    It also takes the data of the two cycle benchmarks, and then tests the deepest circuits of each
    setting in which a measured qubit keeps its value.

    >>> from qiskit_experiments_mcmcb import DeviceNoise, MCMCycleBenchmark, MCMSimulator
    >>> simulator = MCMSimulator(DeviceNoise(flip_before=0.002, misread_1=0.02), seed=1)
    >>> data = MCMCycleBenchmark([0], seed=1).run(simulator).block_for_results()
    >>> tested = BinomialMarkovianityAnalysis().run(data, significance=0.001)
    >>> tested.analysis_results("markovian", dataframe=True).value.item()
    True
    """

    @classmethod
    def _default_options(cls) -> Options:
        """Default analysis options.

        Analysis Options:
            significance (float): The chance that ``markovian`` is false on a memoryless device.
        """
        options = super()._default_options()
        options.significance = DEFAULT_SIGNIFICANCE
        return options

    def _check_option(self, name: str, value: Any) -> Any:
        if name == "significance":
            return checks.number(value, name, 1e-12, 0.49)
        return super()._check_option(name, value)

    def _analyse(self, run: Run, plot: bool) -> AnalysisOutput:
        fit = FittedTest.of(run, self.options.significance)
        artifacts = [
            ArtifactData(name, {**arrays, "qubit": tested.qubit, "setting": tested.setting})
            for tested in fit.qubits
            for name, arrays in tested.statistics.arrays.items()
            if arrays
        ]
        return AnalysisOutput(fit.results, fit, artifacts, _figures(fit) if plot else {})


def _figures(fit: FittedTest) -> dict[str, Figure]:
    figures = {}
    for tested in fit.qubits:
        title, suffix = f"Qubit {tested.qubit}, {tested.depth} MCMs", f"Q{tested.qubit}"
        if tested.gate:
            title += f" with {tested.gate}"
        if fit.run.design.experiment is not ExperimentKind.MARKOV:
            suffix += f"_setting{tested.setting}"
        for name, figure in tested.statistics.figures(title).items():
            figures[f"{name}_{suffix}"] = figure
    return figures
