"""One run over the couplers of a whole device."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from qiskit import QuantumCircuit
from qiskit.providers import Backend, BackendV2, Options
from qiskit.transpiler import Target
from qiskit_experiments.framework.composite.composite_experiment import CompositeExperiment

from .. import checks
from ..circuits.circuit_set import ParallelSets, Scheduled
from ..circuits.native import standard_gate
from ..circuits.pace import waits_in_step
from ..clifford import paulis as pauli_tools
from ..design.design import Aim
from ..design.kinds import ModelKind
from ..design.planner import with_pairs
from ..design.protocols import UNNAMED
from ..design.timing import Waits
from ..planning.couplers import choose_couplers, covering_layers
from ..planning.depths import DepthLists, depths_of_groups
from ..planning.forecast import Group
from ..planning.goals import Allocation, Goal
from ..planning.grouping import parallel_groups
from ..running.target_backend import TargetBackend, as_backend
from .circuit_layers import layer_benchmark, layers_of_circuits
from .cycle_benchmarks import CliffordMCMCycleBenchmark, members_of
from .plan import Plan, RunForecast, settings_table
from .submission import SubmittingExperiment
from .survey_analysis import SurveyAnalysis


class _Default(int):
    """A default in a signature, which ``is`` tells from the same number given by the user."""


#: The twirls of each setting and depth, unless the user names them or a planner chooses them.
_DEFAULT_TWIRLS = _Default(12)
_DEFAULT_DISTANCE = _Default(2)
#: Wider layers take up to minutes to plan, which printing a plan should not do again for a hint.
_MOST_QUBITS_TO_REPLAN = 16


class DeviceSurvey(SubmittingExperiment, CompositeExperiment):
    """Cycle benchmarks of many pairs; :func:`device_survey` builds it.

    Attributes:
        groups: The indices of the components that run at the same time.
        skipped: Why each coupler that is left out was left out.
    """

    _circuits_type: type[ParallelSets] = ParallelSets
    _forecast_type: type[RunForecast] = RunForecast

    def __init__(
        self,
        experiments: list[CliffordMCMCycleBenchmark],
        groups: list[list[int]],
        skipped: list[tuple[int, int, str]],
        backend: Backend | None = None,
    ):
        qubits = list(dict.fromkeys(q for e in experiments for q in e.physical_qubits))
        analysis = SurveyAnalysis([experiment.analysis for experiment in experiments])
        CompositeExperiment.__init__(
            self, experiments, qubits, backend, experiment_type="DeviceSurvey", analysis=analysis
        )
        self.groups = groups
        self.skipped = {(a, b): reason for a, b, reason in skipped}

    @classmethod
    def _default_experiment_options(cls) -> Options:
        """Add ``num_samples``, which is ``None`` until the user names the twirls of all pairs."""
        options = super()._default_experiment_options()
        options.update_options(num_samples=None)
        return options

    def set_experiment_options(self, **fields: Any) -> None:
        """Set ``max_circuits`` for the survey, or any other option for all its components."""
        shared = {name: value for name, value in fields.items() if name != "max_circuits"}
        for experiment in self._experiments:
            experiment.set_experiment_options(**shared)
        of_survey = {name: x for name, x in fields.items() if name in self.experiment_options}
        super().set_experiment_options(**of_survey)

    def _named_by_user(self, experiment: CliffordMCMCycleBenchmark) -> dict[str, Any]:
        """Return the options that were set on a component, less the survey's default twirls.

        The default number counts as the user's choice only if it was set on the survey itself.
        """
        named = experiment._named_options
        if (
            self.experiment_options.num_samples is None
            and named.get("num_samples") == _DEFAULT_TWIRLS
        ):
            del named["num_samples"]
        return named

    def _goal(self) -> Goal | None:
        goals = {
            Goal.of(experiment._initial_design.protocol, self._named_by_user(experiment))
            for experiment in self._experiments
        }
        goal, *others = goals
        if others:
            raise ValueError(
                "The components have different goals; set options on the survey alone."
            )
        return goal

    def _cautions(self) -> list[str]:
        return list(dict.fromkeys(text for e in self._experiments for text in e._cautions()))

    def _with_auto(self, precision: float) -> DeviceSurvey:
        twins = [experiment._with_auto(precision) for experiment in self._experiments]
        return type(self)(twins, self.groups, [], self.backend)

    @property
    def _has_unnamed_protocol(self) -> bool:
        return self._experiments[0]._has_unnamed_protocol

    def _allocation(self) -> Allocation | None:
        if (goal := self._goal()) is None:
            return None
        groups = ([self._experiments[k] for k in group] for group in self.groups)
        return self._allocate(goal, [members_of(group, goal) for group in groups])

    def _lazy_circuits(self, planned: Allocation | None, on_device: bool) -> ParallelSets:
        layout = None if on_device else self.physical_qubits
        schedules: dict[int, list[Scheduled]] = {}
        aims: dict[int, Aim] = {}
        if planned:
            for number, group in enumerate(self.groups):
                schedules |= dict.fromkeys(group, planned.schedules[number])
                aims |= dict.fromkeys(group, planned.aim_of(number))
        else:
            for group, (depth_lists, noisy) in zip(self.groups, self._group_depths(), strict=True):
                for index in group:
                    plain = self._experiments[index]._schedule(depth_lists)
                    schedules[index] = _with_alternating_paulis(plain) if noisy else plain
        for index, experiment in enumerate(self._experiments):
            schedules[index] = schedules[index] + experiment._unplanned_settings(
                self._shots_of(planned)
            )
        waits: dict[int, Waits] = {}
        for group in self.groups:
            members = [self._experiments[index] for index in group]
            in_step = waits_in_step([(e._checked_design(), e._device()) for e in members])
            waits.update(zip(group, in_step, strict=True))
            shared = members[0]._shared_settings(
                members, in_step, schedules[group[0]], self._shots_of(planned), self._pause
            )
            schedules |= {k: schedules[k] + own for k, own in zip(group, shared, strict=True)}
        sets = [
            e._circuit_set(layout, schedules[k], aims.get(k), k, waits.get(k))
            for k, e in enumerate(self._experiments)
        ]
        return self._circuits_type(sets, self.groups, self.experiment_type)

    def _group_depths(self) -> list[tuple[DepthLists, bool]]:
        """Return each group's depths, and whether a noisy gate made it need shallower ones."""
        if depths := self._experiments[0].experiment_options.depths:
            return [(DepthLists(depths, depths), False)] * len(self.groups)
        of_cycles, of_gates = [], []
        for experiment in self._experiments:
            design = experiment._design(experiment._device())
            settings = experiment._settings(design)
            of_cycles.append(experiment._loss(design, settings))
            of_gates.append(experiment._loss(design, [replace(settings[0], measured=())]))
        return depths_of_groups(of_cycles, of_gates, self.groups)

    def _forecast(self, circuits: ParallelSets, planned: Allocation | None) -> RunForecast | None:
        kinds = {
            (e._initial_design.protocol, str(e.experiment_options.paulis))
            for e in self._experiments
        }
        if len(kinds) > 1 or not self._experiments[0]._initial_design.protocol.can_be_planned:
            return None
        schedules = [list(circuits.sets[group[0]].schedule) for group in self.groups]
        groups = []
        for group, schedule in zip(self.groups, schedules, strict=True):
            members = [
                self._experiments[k]._member(schedule, circuits.sets[k].design.waits) for k in group
            ]
            groups.append(Group.of(members, self._pause))
        shots, remarks = self._shots_of(planned), _remarks_on_waits(circuits)
        return self._forecast_type(
            groups, schedules, shots, planned, by_qubits=True, remarks=remarks
        )

    def _settings_table(self, circuits: ParallelSets) -> pd.DataFrame:
        rows = []
        for group in self.groups:
            settings = settings_table(circuits.sets[group[0]])
            schedule = circuits.sets[group[0]].schedule
            twirls = [number for _, by_depth in schedule for number in by_depth.values()]
            pairs = [pair for index in group for pair in _pairs_of(self._experiments[index])]
            row = {"num_pairs": len(pairs), "pairs": pairs, "settings": len(settings)}
            if len(set(twirls)) == 1:
                row.update(depths=settings.depths.iloc[-1], twirls=twirls[0])
            else:
                depths = sorted({depth for ladder in settings.depths for depth in ladder})
                row.update(depths=depths, twirls=f"{min(twirls)} to {max(twirls)}")
            rows.append(row)
        return pd.DataFrame(rows).rename_axis("group")

    def _metadata(self) -> dict[str, Any]:
        coupling = self.backend.target.build_coupling_map() if self.backend else None
        return {
            **super()._metadata(),
            "skipped": [[*pair, reason] for pair, reason in self.skipped.items()],
            "couplers": sorted({(min(edge), max(edge)) for edge in coupling or ()}),
        }


class _LayersForecast(RunForecast):
    """The forecast of layers, which all have the same qubits and so are told apart by name."""

    def errors(self) -> pd.Series:
        """Return each fidelity's standard error, by its own qubits, its label and its layer."""
        keys, errors = [], []
        for group, schedule in zip(self.groups, self.schedules, strict=True):
            design = group.design
            errors += RunForecast([group], [schedule], self.shots, None).errors().tolist()
            for beta in design.model.wanted:
                on = pauli_tools.qubits_of(beta)
                label = pauli_tools.to_label(pauli_tools.restrict(beta, on), len(on))
                keys.append((design.physical(on), label, design.model.gate.name))
        index = pd.MultiIndex.from_tuples(keys, names=["qubits", "pauli", "layer"])
        return pd.Series(errors, index, name="expected_error")


class _LayerSets(ParallelSets):
    """The circuits of layers, which share no template although they have the same qubits."""

    def indices_by_template(self, job: slice) -> list[list[int]]:
        by_layer = defaultdict(list)
        for shape, indices in enumerate(super().indices_by_template(job)):
            for index in indices:
                layer, _ = self._sequence[index]
                by_layer[layer, shape].append(index)
        return [by_layer[key] for key in sorted(by_layer)]


class LayerSurvey(DeviceSurvey):
    """Sparse benchmarks of whole layers, each a group of its own, on the same qubits."""

    _circuits_type, _forecast_type = _LayerSets, _LayersForecast

    @property
    def layers(self) -> list[list[tuple[int, ...]]]:
        """The physical qubits of each layer's gates. Layer k has the name ``"layer_k"``."""
        return list(map(_pairs_of, self._experiments))

    def set_experiment_options(self, **fields: Any) -> None:
        """Set options as on any survey, but for ``paulis``."""
        if (chosen := fields.get("paulis")) is not None:
            raise ValueError(
                f"paulis={chosen!r} does not go with a survey of model='sparse', whose gate errors "
                "and cross-talk need all the model's fidelities."
            )
        super().set_experiment_options(**fields)

    def plan(self, backend: Backend | None = None) -> Plan:
        """Return the run's size as for any survey. A wide one's notes compare no other plans."""
        plan = super().plan(backend)
        if self.num_qubits <= _MOST_QUBITS_TO_REPLAN:
            return plan
        return replace(plan, _with_quick_mcm=None, _with_auto=None)

    def _group_depths(self) -> list[tuple[DepthLists, bool]]:
        return [(experiment._depth_lists(), False) for experiment in self._experiments]

    def _settings_table(self, circuits: ParallelSets) -> pd.DataFrame:
        return super()._settings_table(circuits).rename_axis("layer")

    def _metadata(self) -> dict[str, Any]:
        names = (experiment._initial_design.model.gate.name for experiment in self._experiments)
        return {**super()._metadata(), "layers": list(zip(names, self.layers, strict=True))}


def _pairs_of(experiment: CliffordMCMCycleBenchmark) -> list[tuple[int, ...]]:
    return [gate.qubits for gate in experiment._initial_design.placed_gates]


def _remarks_on_waits(circuits: ParallelSets) -> list[str]:
    """Say how many pairs wait for slower ones, and what that does to their results."""
    designs = [circuit_set.design for circuit_set in circuits.sets]
    if not (waiting := [design for design in designs if design.waits.in_dressed_gate]):
        return []
    longest = max(design.waits.in_dressed_gate for design in waiting)
    errors = [design.reported.error_of_waits if design.reported else 0.0 for design in waiting]
    advice = "Survey slow couplers apart to avoid it"
    if any(setting.wait for circuit_set in circuits.sets for setting, _ in circuit_set.schedule):
        advice = "Their idle rates are measured, and take that out of the results"
    return [
        f"{len(waiting)} pair(s) wait up to {1e9 * longest:.0f} ns a gate for the slowest of their "
        f"group. By T1 and T2, that adds {np.median(errors):.2g} to the median one's process "
        f"infidelity, and {max(errors):.2g} at most. {advice}."
    ]


def _with_alternating_paulis(schedule: list[Scheduled]) -> list[Scheduled]:
    """Read standard settings every second cycle, so that they also show Paulis that alternate.

    The extra observables come from the same shots. Without them, the statistical errors of a noisy
    gate's fidelities add up.
    """
    paired = {with_pairs([setting])[0]: twirls for setting, twirls in schedule}
    return [
        Scheduled(setting, dict(zip(setting.depths(twirls), twirls.values(), strict=True)))
        for setting, twirls in paired.items()
    ]


def device_survey(
    backend: BackendV2 | Target | None,
    couplers: Iterable[Sequence[int]] | None = None,
    *,
    model: str = "full",
    circuit: QuantumCircuit | Sequence[QuantumCircuit] | None = None,
    distance: int = _DEFAULT_DISTANCE,
    paulis: Sequence[str] | None = None,
    protocol: str = UNNAMED,
    depths: Sequence[int] | None = None,
    num_samples: int | None = _DEFAULT_TWIRLS,
    precision: float | None = None,
    qpu_seconds: float | None = None,
    seed: int | None = None,
) -> DeviceSurvey:
    """Return one experiment that learns the native two-qubit gate of many couplers.

    Pairs run in parallel groups or in whole layers, each with its own depths. A coupler is skipped,
    and listed in the experiment's ``skipped``, if it or one of its qubits is reported as faulty.
    ``qpu_seconds`` is for the whole survey. ``precision`` is for each pair, except those with over
    2.5 times the median pair's error, which :meth:`plan` names.

    Args:
        backend: The device. For ``plan`` and ``save_circuits`` its ``Target`` is enough, or
            ``None`` for a CZ on each of the ``couplers``.
        couplers: The pairs of qubits; by default all. Each runs in its gate's native direction.
        model: ``"full"`` learns each pair apart. ``"sparse"`` covers the couplers with the fewest
            layers, and learns each with its cross-talk and its idle qubits. The experiment's
            ``layers`` lists their pairs.
        circuit: For ``"sparse"``, in place of ``couplers``: a circuit on the device's qubits, or a
            list of them. Its layers are learned, each on all the qubits that it uses, so that
            :class:`ConsistentNoiseModel` can mitigate it. A barrier or a box ends a layer.
        distance: For ``"full"``: the least number of couplers between two pairs of one group. With
            1 they can be neighbours; with 2 a qubit idles between them.
        paulis: For ``"full"``; as for :class:`CliffordMCMCycleBenchmark`, like the remaining
            arguments.

    >>> from qiskit_ibm_runtime.fake_provider import FakeManilaV2
    >>> survey = device_survey(FakeManilaV2())
    >>> [[survey.component_experiment(i).physical_qubits for i in g] for g in survey.groups]
    [[(0, 1), (3, 4)], [(1, 2)], [(2, 3)]]
    >>> device_survey(FakeManilaV2(), model="sparse").layers
    [[(0, 1), (2, 3)], [(1, 2), (3, 4)]]
    """
    if isinstance(couplers, QuantumCircuit):
        raise TypeError("couplers must be pairs of qubits; pass a circuit as circuit=.")
    if backend is None and couplers is not None:
        backend = TargetBackend.of_couplers(couplers := checks.items(couplers, "couplers"))
    backend = as_backend(backend)
    options: dict[str, Any] = {
        "protocol": protocol,
        "depths": depths,
        "num_samples": num_samples,
        "seed": seed,
    }
    if ModelKind(checks.choice(model, "model", ("full", "sparse"))) is ModelKind.SPARSE:
        if distance is not _DEFAULT_DISTANCE:
            raise ValueError(
                f"distance={distance!r} does not go with model='sparse', whose layers run "
                "neighbouring gates together to learn their cross-talk."
            )
        survey: DeviceSurvey = _of_layers(backend, couplers, circuit, options)
        survey.set_experiment_options(paulis=paulis)
    elif circuit is not None:
        raise ValueError(f"circuit gives the layers of model='sparse', but model is {model!r}.")
    else:
        distance = checks.integer(distance, "distance", 1)
        survey = _of_pairs(backend, couplers, distance, options | {"paulis": paulis})
    survey.set_experiment_options(precision=precision, qpu_seconds=qpu_seconds)
    if num_samples is not _DEFAULT_TWIRLS:
        survey.set_experiment_options(num_samples=num_samples)
    survey._goal()
    return survey


def _of_pairs(
    backend: BackendV2,
    couplers: Iterable[Sequence[int]] | None,
    distance: int,
    options: dict[str, Any],
) -> DeviceSurvey:
    chosen = choose_couplers(backend, couplers)
    experiments = [
        CliffordMCMCycleBenchmark(pair, standard_gate(name), **options)
        for name, pair in chosen.gates
    ]
    groups = parallel_groups(chosen, distance, backend.target)
    return DeviceSurvey(experiments, groups, chosen.skipped, backend)


def _of_layers(
    backend: BackendV2,
    couplers: Iterable[Sequence[int]] | None,
    circuit: QuantumCircuit | Sequence[QuantumCircuit] | None,
    options: dict[str, Any],
) -> LayerSurvey:
    if circuit is None:
        chosen = choose_couplers(backend, couplers)
        layers, skipped = covering_layers(chosen), chosen.skipped
        qubits = sorted({q for _, pair in chosen.gates for q in pair})
    elif couplers is None:
        (layers, qubits), skipped = layers_of_circuits(circuit, backend), []
    else:
        raise ValueError("Give couplers or a circuit, not both: a circuit has its own couplers.")
    experiments = [
        layer_benchmark(gates, qubits, f"layer_{number}", **options)
        for number, gates in enumerate(layers)
    ]
    return LayerSurvey(experiments, [[k] for k in range(len(layers))], skipped, backend)
