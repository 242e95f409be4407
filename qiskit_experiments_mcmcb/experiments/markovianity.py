"""The test of repeated MCMs for memory in their noise, and its analysis."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from qiskit.providers import Backend, Options
from qiskit_experiments.framework import ArtifactData

from .. import checks
from ..design import paulis
from ..design.design import Design
from ..design.gate import GateLike
from ..design.planner import keeps_value, plan_markov
from ..design.settings import Setting
from ..flips import Estimate, FlipStatistics, of_qubit, statistics_of
from ..records import Record, Run
from ..results import ResultRow
from .analysis import AnalysisOutput, RecordAnalysis
from .base import RepeatedCycleExperiment


class BinomialMarkovianityTest(RepeatedCycleExperiment):
    """Repeat an MCM, alone or after a gate, to tell memory in the noise from plain misreads.

    With a gate, each measured qubit is measured in the Pauli that the gate leaves alone: Z for
    the control of a CX, and X for its target.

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
            "markov",
            qubits,
            parsed,
            measured=checks.measured_places(measured_qubits, qubits),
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
            significance (float): How often ``markovian`` may be false on a memoryless device.
        """
        options = super()._default_options()
        options.significance = 0.01
        return options

    def _check_option(self, name: str, value: Any) -> Any:
        if name == "significance":
            return checks.number(value, name, 1e-12, 0.49)
        return super()._check_option(name, value)

    def _analyse(self, run: Run, plot: bool) -> AnalysisOutput:
        design, output = run.design, AnalysisOutput()
        for number, setting in enumerate(run.settings):
            tested = [q for q in setting.measured if keeps_value(setting, design.gate, q)]
            if not tested:
                continue
            deepest = run.shots(setting)[-1]
            for q in tested:
                stats, qubit = self._statistics(design, deepest, q), design.qubits[q]
                gate = design.model.gate.name if setting.turns else None
                columns = {"gate": gate, "depth": deepest.depth, "setting": number}
                steps = Estimate(list(stats.change_points), stats.estimates["drift_p_value"].reason)
                for name, estimate in {**stats.estimates, "change_points": steps}.items():
                    extra = {**columns, **estimate.extra}
                    extra["note"] = (
                        "; ".join(filter(None, [run.omissions, extra.get("note")])) or None
                    )
                    output.results.append(
                        ResultRow(name, estimate.value, (qubit,), estimate.reason, extra)
                    )
                for name, arrays in stats.arrays.items():
                    if arrays:
                        content = {**arrays, "qubit": qubit, "setting": number}
                        output.artifacts.append(ArtifactData(name, content))
                title = f"Qubit {qubit}, {deepest.depth} MCMs" + (f" with {gate}" if gate else "")
                for name, figure in (stats.figures(title) if plot else {}).items():
                    suffix = "" if design.experiment == "markov" else f"_setting{number}"
                    output.figures[f"{name}_Q{qubit}{suffix}"] = figure
        if not output.results:
            raise ValueError(
                "No circuit in these data repeats an MCM of a qubit that keeps its value."
            )
        return output

    def _statistics(self, design: Design, record: Record, qubit: int) -> FlipStatistics:
        setting, mask = record.setting, paulis.pattern(record.setting.measured)
        # The neighbour's Pauli that has I on the measured qubits after the gate, preferably one
        # that the gate ties to this qubit.
        steady = [p for p in design.paths(setting) if len(p.passages) == 1 and setting.turns]
        paths = [p for p in steady if not paulis.support(p.passages[0].at_mcm) & mask]
        paths.sort(key=lambda path: path.passages[0].feed_forward != paulis.pattern([qubit]))
        signs = 1.0 - 2 * record.parities(paths[:1])[0, record.outcome_of_shot] if paths else None
        return statistics_of(of_qubit(record, qubit, signs), self.options.significance)
