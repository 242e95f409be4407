"""One run over the couplers of a whole device."""

from __future__ import annotations

import statistics
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import pandas as pd
import rustworkx as rx
from qiskit.providers import Backend, BackendV2, Options
from qiskit_experiments.framework.composite.composite_experiment import CompositeExperiment

from .. import checks
from ..circuits.circuit_set import ParallelSets, Scheduled
from ..circuits.device import Device
from ..circuits.native import standard_gate
from ..design.gate import TWO_QUBIT_GATES
from ..design.planner import with_pairs
from ..planning.goals import Allocation, Goal, allocate
from ..planning.ladders import default_depths, with_shallow_depths
from .cycle_benchmarks import CliffordMCMCycleBenchmark, group_of
from .plan import Outlook, settings_table
from .submission import SubmittingExperiment
from .survey_analysis import SurveyAnalysis

#: A gate or a readout with this reported error is no better than a coin toss.
_FAULTY = 0.5
#: The circuits of each group of a monitored survey that has no goal.
_MONITORED_CIRCUITS = 600


class _Unnamed(int):
    """A default value, as opposed to the same number named by the user."""


#: The twirls of each setting and depth, unless the user names them or a planner chooses them.
_DEFAULT_TWIRLS = _Unnamed(12)


class DeviceSurvey(SubmittingExperiment, CompositeExperiment):
    """Cycle benchmarks of many pairs; :func:`device_survey` builds it.

    Attributes:
        groups: The indices of the components that run at the same time.
        skipped: Why each coupler that is left out was left out.
    """

    def __init__(
        self,
        experiments: list[CliffordMCMCycleBenchmark],
        groups: list[list[int]],
        skipped: list[tuple[int, int, str]],
        backend: Backend | None = None,
    ):
        qubits = list(dict.fromkeys(q for e in experiments for q in e.physical_qubits))
        analysis = SurveyAnalysis([experiment.analysis for experiment in experiments])
        CompositeExperiment.__init__(self, experiments, qubits, backend=backend, analysis=analysis)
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
        for experiment in self._experiments if shared else ():
            experiment.set_experiment_options(**shared)
        own = {name: value for name, value in fields.items() if name in self.experiment_options}
        super().set_experiment_options(**own)

    def _members(self, group: list[int]) -> list[CliffordMCMCycleBenchmark]:
        return [self._experiments[index] for index in group]

    def _goal(self) -> Goal | None:
        unnamed = _DEFAULT_TWIRLS if self.experiment_options.num_samples is None else None
        goal, *others = {experiment._goal(unnamed) for experiment in self._experiments}
        if others:
            raise ValueError("The pairs have different goals; set options on the survey alone.")
        return Goal(circuits=_MONITORED_CIRCUITS) if goal and goal.circuits else goal

    def _cautions(self) -> list[str]:
        return list(dict.fromkeys(text for e in self._experiments for text in e._cautions()))

    def _allocation(self) -> Allocation | None:
        if (goal := self._goal()) is None:
            return None
        groups = tuple(group_of(self._members(group), None, self._pause) for group in self.groups)
        planner = partial(allocate, groups, shots=self._shots)
        return self._within_goal(goal, planner)

    def _lazy_circuits(self, planned: Allocation | None, on_device: bool) -> ParallelSets:
        layout = None if on_device else self.physical_qubits
        schedules: dict[int, list[Scheduled]] = {}
        if planned:
            for group, schedule in zip(self.groups, planned.schedules, strict=True):
                schedules |= dict.fromkeys(group, schedule)
        else:
            for group, (depths, noisy) in zip(self.groups, self._group_depths(), strict=True):
                for index in group:
                    own = self._experiments[index]._schedule(depths)
                    schedules[index] = _with_alternating_paulis(own) if noisy else own
        sets = [e._circuit_set(layout, schedules[k], k) for k, e in enumerate(self._experiments)]
        return ParallelSets(sets, self.groups, self.experiment_type)

    def _group_depths(self) -> list[tuple[dict[bool, Sequence[int]], bool]]:
        """Return each group's depths, by whether a setting is one without MCMs.

        They are the median pair's, with shallower ones where a noisy pair needs them. The flag
        tells whether it is a gate that needs them.
        """
        if depths := self._experiments[0].experiment_options.depths:
            return [(dict.fromkeys((False, True), depths), False)] * len(self.groups)
        of_cycle, of_gate = [], []
        for experiment in self._experiments:
            settings = experiment._settings(design := experiment._design(experiment._device()))
            of_cycle.append(experiment._loss(design, settings))
            of_gate.append(experiment._loss(design, [replace(settings[0], measured=())]))
        depths = default_depths(statistics.median(of_cycle))
        found: list[dict[bool, Sequence[int]]] = [
            {
                False: with_shallow_depths(depths, max(of_cycle[k] for k in group), step=1),
                True: with_shallow_depths(depths, max(of_gate[k] for k in group), step=2),
            }
            for group in self.groups
        ]
        return [(own, own[True] != depths) for own in found]

    def _outlook(self, circuits: ParallelSets, planned: Allocation | None) -> Outlook | None:
        kinds = {
            (e._initial_design.protocol, str(e.experiment_options.paulis))
            for e in self._experiments
        }
        if len(kinds) > 1 or not self._experiments[0]._foreseeable:
            return None
        schedules = [list(circuits.sets[group[0]].schedule) for group in self.groups]
        groups = [
            group_of(self._members(group), [setting for setting, _ in schedule], self._pause)
            for group, schedule in zip(self.groups, schedules, strict=True)
        ]
        return Outlook(groups, schedules, self._shots, planned, by_qubits=True)

    def _settings_table(self, circuits: ParallelSets) -> pd.DataFrame:
        rows = []
        for group in self.groups:
            settings = settings_table(circuits.sets[group[0]])
            twirls = circuits.sets[group[0]].twirls
            pairs = [self._experiments[index].physical_qubits for index in group]
            rows.append(
                {
                    "num_pairs": len(pairs),
                    "pairs": pairs,
                    "settings": len(settings),
                    "depths": sorted({depth for own in settings.depths for depth in own})
                    if len(set(twirls)) > 1
                    else settings.depths.iloc[-1],
                    "twirls": twirls[0]
                    if len(set(twirls)) == 1
                    else f"{min(twirls)} to {max(twirls)}",
                }
            )
        return pd.DataFrame(rows).rename_axis("group")

    def _mcm_instructions(self) -> set[str]:
        return {name for experiment in self._experiments for name in experiment._mcm_instructions()}

    def _metadata(self) -> dict[str, Any]:
        coupling = self.backend.target.build_coupling_map() if self.backend else None
        return {
            **super()._metadata(),
            "skipped": [[*pair, reason] for pair, reason in self.skipped.items()],
            "couplers": sorted({(min(edge), max(edge)) for edge in coupling or ()}),
        }


def _with_alternating_paulis(schedule: list[Scheduled]) -> list[Scheduled]:
    """Read more observables from the same shots, without which a bad gate's errors add up."""
    paired = {with_pairs([setting])[0]: twirls for setting, twirls in schedule}
    return [
        Scheduled(s, dict(zip(s.depths(own), own.values(), strict=True)))
        for s, own in paired.items()
    ]


def device_survey(
    backend: BackendV2,
    couplers: Iterable[Sequence[int]] | None = None,
    *,
    distance: int = 2,
    paulis: Sequence[str] | None = None,
    protocol: str = "mcm",
    depths: Sequence[int] | None = None,
    num_samples: int | None = _DEFAULT_TWIRLS,
    precision: float | None = None,
    qpu_seconds: float | None = None,
    seed: int | None = None,
) -> DeviceSurvey:
    """Return one experiment that learns the native two-qubit gate of many couplers.

    Pairs run in parallel groups, each with its own depths. A coupler is skipped, and listed in the
    experiment's ``skipped``, if it or one of its qubits is reported as faulty. ``qpu_seconds`` is
    for the whole survey. ``precision`` is for each pair, but for those with over three times the
    median pair's error, which :meth:`plan` names.

    Args:
        backend: The device.
        couplers: The pairs of qubits; by default all. Each runs in its gate's native direction.
        distance: The least number of couplers between two pairs of one group. With 1 they can
            be neighbours; with 2 a qubit idles between them.
        paulis: As for :class:`CliffordMCMCycleBenchmark`, like the remaining arguments.

    >>> from qiskit_ibm_runtime.fake_provider import FakeManilaV2
    >>> survey = device_survey(FakeManilaV2())
    >>> [[survey.component_experiment(i).physical_qubits for i in g] for g in survey.groups]
    [[(0, 1), (3, 4)], [(1, 2)], [(2, 3)]]
    """
    if not isinstance(backend, BackendV2):
        raise TypeError(f"backend must be a BackendV2, not {backend!r}.")
    distance, target = checks.integer(distance, "distance", 1), backend.target
    coupling = target.build_coupling_map()
    if coupling is None and couplers is None:
        raise ValueError(f"{backend.name} has no coupling map; name the couplers.")
    device = Device(target, tuple(range(target.num_qubits)))
    reports = backend.properties() if hasattr(backend, "properties") else None
    faulty_gates = (
        [g.qubits for g in reports.faulty_gates() if len(g.qubits) == 2] if reports else []
    )
    faulty_qubits = set(reports.faulty_qubits()) if reports else set()
    edges = [*(coupling or ()), *faulty_gates]
    if reports and hasattr(backend, "configuration"):  # a target omits what is faulty
        edges += getattr(backend.configuration(), "coupling_map", None) or []
    known = {frozenset(edge) for edge in edges}
    pairs = _pairs(sorted(map(sorted, known)) if couplers is None else couplers, known, device)

    _require_gates(device)
    usable, skipped = [], []
    for a, b in pairs:
        native = device.native_gate(a, b)
        if broken := [q for q in (a, b) if q in faulty_qubits or not _works(device, q)]:
            skipped.append((a, b, f"qubit {broken[0]} is faulty"))
        elif native is None or (device.reported("error", *native) or 0) >= _FAULTY:
            skipped.append((a, b, "the coupler is faulty"))
        else:
            usable.append(native)
    if not usable:
        raise ValueError(f"No coupler is left to survey; skipped: {skipped}.")
    options: dict[str, Any] = {"paulis": paulis, "protocol": protocol, "depths": depths}
    if num_samples is _DEFAULT_TWIRLS:
        options["num_samples"], num_samples = int(_DEFAULT_TWIRLS), None
    experiments = [
        CliffordMCMCycleBenchmark(pair, standard_gate(name), seed=seed, **options)
        for name, pair in usable
    ]
    groups = _parallel_groups(
        usable, [tuple(edge) for edge in known] or pairs, target.num_qubits, distance
    )
    survey = DeviceSurvey(experiments, groups, skipped, backend)
    survey.set_experiment_options(precision=precision, qpu_seconds=qpu_seconds)
    if num_samples is not None:
        survey.set_experiment_options(num_samples=num_samples)
    survey._goal()
    return survey


def _pairs(couplers: Any, known: set[frozenset[int]], device: Device) -> list[tuple[int, ...]]:
    pairs: dict[frozenset[int], tuple[int, ...]] = {}
    for entry in checks.items(couplers, "couplers"):
        pair = checks.qubits(entry, "A coupler")
        exists = len(pair) == 2 and max(pair) < len(device.qubits)
        if not exists or (known and frozenset(pair) not in known):
            raise ValueError(f"{list(pair)} is not a coupler of the backend.")
        pairs.setdefault(frozenset(pair), pair)
    return list(pairs.values())


def _require_gates(device: Device) -> None:
    """Raise if the whole device lacks an instruction, which is no fault of any one qubit."""
    names = set(getattr(device.target, "operation_names", ()))
    if missing := [name for name in device.one_qubit_instructions if name not in names]:
        raise ValueError(f"The backend has no {missing[0]!r}.")
    if not names & set(TWO_QUBIT_GATES):
        raise ValueError(
            f"The backend has none of the two-qubit Cliffords {list(TWO_QUBIT_GATES)}; it has "
            f"{sorted(names)}."
        )


def _works(device: Device, qubit: int) -> bool:
    return all(
        device.has(name, [qubit]) and (device.reported("error", name, [qubit]) or 0) < _FAULTY
        for name in device.one_qubit_instructions
    )


def _parallel_groups(
    gates: list[tuple[str, tuple[int, int]]],
    edges: list[tuple[int, ...]],
    num_qubits: int,
    distance: int,
) -> list[list[int]]:
    """Colour the gates so that those of one colour are alike and far enough apart."""
    device, conflicts = rx.PyGraph(), rx.PyGraph()
    device.add_nodes_from(range(num_qubits))
    device.add_edges_from_no_data([(a, b) for a, b in edges])
    apart = rx.distance_matrix(device, null_value=float("inf"))
    apart[range(num_qubits), range(num_qubits)] = 0
    conflicts.add_nodes_from(gates)
    for (i, (name, pair)), (j, (other_name, other)) in combinations(enumerate(gates), 2):
        if name != other_name or min(apart[a, b] for a in pair for b in other) < distance:
            conflicts.add_edge(i, j, None)
    colours = rx.graph_greedy_color(conflicts, strategy=rx.ColoringStrategy.Saturation)
    groups = [[i for i in range(len(gates)) if colours[i] == c] for c in set(colours.values())]
    return sorted(groups)
