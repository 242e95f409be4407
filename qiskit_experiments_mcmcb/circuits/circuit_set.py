"""The circuits of a run, in their order of execution, built only when they are asked for."""

from __future__ import annotations

import math
import secrets
import zlib
from abc import abstractmethod
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import compress, pairwise
from typing import Any, NamedTuple, overload

import numpy as np
from qiskit.circuit import ClassicalRegister, Clbit, QuantumCircuit, QuantumRegister

from ..design.design import Design
from ..design.kinds import ExperimentKind
from ..design.settings import Setting
from ..design.signs import sign_settings
from . import chunks, jobs, metadata
from .angle_twirl import AngleTwirler
from .device import Device
from .jobs import Cost
from .native import compile_gate
from .template import ParameterSlots, Skeleton, Template
from .twirl import Twirler

#: The fewest twirls of a sign setting.
_TWIRLS_FOR_SIGN = 2
#: The range of the rows of its template. A longer run needs more to stay one job, as :mod:`.chunks`
#: explains. Beyond this range the run ends with a short job, which holds the signs.
_ROWS_FOR_SIGNS = (4, 10)


class Scheduled(NamedTuple):
    """A setting, and its number of twirls at each depth."""

    setting: Setting
    twirls: dict[int, int]


class Pub(NamedTuple):
    """A Sampler's PUB: one parametrised circuit, and a row of angles for each of its twirls.

    Angle k is that of the circuit's k-th gate with a parameter, and of its k-th parameter. The rows
    are in the order of the run. Several PUBs may share the ``circuit``, so its ``metadata`` is kept
    apart.
    """

    circuit: QuantumCircuit
    angles: np.ndarray
    metadata: dict[str, Any]


class Section(NamedTuple):
    """Consecutive circuits, and the total number of instructions in their templates."""

    indices: range
    instructions: int


class LazyCircuits(Sequence[QuantumCircuit]):
    """A list that builds each circuit on demand, since a large run's would not fit in memory."""

    #: Whether any circuit has an MCM.
    has_mcms: bool

    def __init__(self, register: QuantumRegister):
        self.register = register

    @property
    def sections(self) -> list[Section]:
        """The parts of the run that share no job."""
        return [Section(range(len(self)), sum(cost.instructions for cost, _ in self.tally()))]

    @abstractmethod
    def build(self, index: int) -> QuantumCircuit:
        """Build one circuit."""

    @abstractmethod
    def pubs(self, job: slice, in_turns: bool = False) -> Iterator[Pub]:
        """Yield the circuits of a job as templates.

        A service may run one PUB after another, and a drift would then affect the settings
        unequally. So ``in_turns`` sends each template several times, with a share of its rows each
        time.
        """

    def indices_by_template(self, job: slice) -> list[list[int]]:
        """Group a job's circuits by the template that they are sent as."""
        return [pub.metadata["order"] for pub in self.pubs(job)]

    @abstractmethod
    def cost(self, index: int) -> Cost:
        """Return one circuit's cost without building it."""

    @abstractmethod
    def tally(self) -> list[tuple[Cost, int]]:
        """Return each distinct cost, with the number of circuits that have it."""

    @overload
    def __getitem__(self, index: int) -> QuantumCircuit: ...
    @overload
    def __getitem__(self, index: slice) -> list[QuantumCircuit]: ...
    def __getitem__(self, index: int | slice) -> QuantumCircuit | list[QuantumCircuit]:
        chosen = range(len(self))[index]
        if isinstance(chosen, int):
            return self.build(chosen)
        return [self.build(i) for i in chosen]

    def __iter__(self) -> Iterator[QuantumCircuit]:
        return map(self.build, range(len(self)))


class _AssembledCircuits(LazyCircuits):
    """Circuits that are assembled from one :class:`CircuitSet`, or from several side by side."""

    def __init__(self, register: QuantumRegister, register_width: float):
        super().__init__(register)
        self.register_width = register_width
        self._blanks: dict[int, QuantumCircuit] = {}

    @abstractmethod
    def _locate(self, index: int) -> tuple[Sequence[CircuitSet], int]:
        """Return the sets that share a circuit, and its index in them."""

    @abstractmethod
    def _describe(self, index: int, metadata_of_sets: list[dict[str, Any]]) -> dict[str, Any]:
        """Combine the metadata of the sets that share a circuit."""

    def _assemble(self, index: int, cliffords: Sequence[np.ndarray | None]) -> QuantumCircuit:
        """Build a circuit from each set's Cliffords, or with parameters where they are ``None``."""
        sets, index_in_set = self._locate(index)
        num_clbits = self.cost(index).clbits
        if num_clbits not in self._blanks:
            self._blanks[num_clbits] = blank_circuit(
                len(self.register), num_clbits, self.register_width
            )
        circuit = self._blanks[num_clbits].copy_empty_like(f"mcmcb_{index}")
        clbits = circuit.cregs[0] if len(sets) == len(circuit.cregs) == 1 else list(circuit.clbits)
        first_clbit = 0
        for circuit_set, set_cliffords in zip(sets, cliffords, strict=True):
            # Bound circuits reuse the skeleton for every twirl, whereas a template needs it once.
            keep = set_cliffords is not None
            skeleton = circuit_set.skeleton(index_in_set, clbits, first_clbit, keep)
            instructions = skeleton.fill(set_cliffords)
            # The public ways to append check each instruction, and take several times as long.
            circuit._data.reserve(len(instructions))
            circuit._data.extend(instructions)
            first_clbit += circuit_set.cost(index_in_set).clbits
        return circuit

    def build(self, index: int) -> QuantumCircuit:
        sets, index_in_set = self._locate(index)
        cliffords = []
        metadata_of_sets = []
        for circuit_set in sets:
            set_cliffords, set_metadata = circuit_set.draw([index_in_set])
            cliffords.append(set_cliffords[0])
            metadata_of_sets.append(set_metadata)
        circuit = self._assemble(index, cliffords)
        circuit.metadata = metadata.row(self._describe(index, metadata_of_sets), 0)
        return circuit

    def indices_by_template(self, job: slice) -> list[list[int]]:
        """Group a job's circuits by their sets and their shape."""
        groups: dict[tuple[Any, ...], list[int]] = defaultdict(list)
        for index in range(len(self))[job]:
            (first_set, *_), index_in_set = self._locate(index)
            groups[first_set.circuit_qubits, first_set.shape(index_in_set)].append(index)
        return [groups[key] for key in sorted(groups)]

    def pubs(self, job: slice, in_turns: bool = False) -> Iterator[Pub]:
        by_template = self.indices_by_template(job)
        instructions = sum(self.cost(indices[0]).instructions for indices in by_template)
        angles = sum(self.cost(indices[0]).angles * len(indices) for indices in by_template)
        repeats = jobs.num_repeats(instructions, angles) if in_turns else 1
        # Turns would interleave nothing with circuits that run in a row, as those for signs do.
        most_turns = [repeats if np.ptp(indices) >= len(indices) else 1 for indices in by_template]
        pubs = self._pubs(by_template, chunks.pub_sizes(list(map(len, by_template)), most_turns))
        return iter(sorted(pubs, key=_mean_position)) if repeats > 1 else pubs

    def _pubs(self, by_template: list[list[int]], sizes: list[list[int]]) -> Iterator[Pub]:
        last_sets: Sequence[CircuitSet] = ()
        for indices, pub_sizes in zip(by_template, sizes, strict=True):
            sets, _ = self._locate(indices[0])
            if last_sets and last_sets[0] is not sets[0]:
                _forget_parameters(last_sets)
            last_sets = sets
            circuit = self._assemble(indices[0], [None] * len(sets))
            for share in np.split(np.array(indices), np.cumsum(pub_sizes[:-1], dtype=int)):
                yield self._pub(circuit, share.tolist())
        _forget_parameters(last_sets)

    def _pub(self, circuit: QuantumCircuit, indices: list[int]) -> Pub:
        sets, _ = self._locate(indices[0])
        indices_in_set = [self._locate(index)[1] for index in indices]
        angles = np.empty((len(indices), self.cost(indices[0]).angles))  # axes: circuit, slot
        metadata_of_sets = []
        first_slot = 0
        for circuit_set in sets:
            cliffords, set_metadata = circuit_set.draw(indices_in_set)
            set_angles = circuit_set.slots.angles[cliffords].reshape(len(indices), -1)
            angles[:, first_slot : first_slot + set_angles.shape[1]] = set_angles
            first_slot += set_angles.shape[1]
            metadata_of_sets.append(set_metadata)
        twirls = self._describe(indices[0], metadata_of_sets)
        return Pub(circuit, angles, metadata.of_template(twirls, indices))


def _forget_parameters(sets: Sequence[CircuitSet]) -> None:
    for circuit_set in sets:
        circuit_set.slots.forget_parameters()


def _mean_position(pub: Pub) -> float:
    """Return the mean position of a PUB's rows in the order of the run."""
    return float(np.mean(pub.metadata["order"]))


def blank_circuit(num_qubits: int, num_clbits: int, register_width: float) -> QuantumCircuit:
    """Return a circuit without instructions, whose clbits are in as few registers as can be."""
    if num_clbits <= register_width:
        return QuantumCircuit(num_qubits, num_clbits)
    edges = [*range(0, num_clbits, int(register_width)), num_clbits]
    sizes = enumerate(np.diff(edges).tolist())
    registers = (ClassicalRegister(size, f"c{number:04d}") for number, size in sizes)
    return QuantumCircuit(QuantumRegister(num_qubits, "q"), *registers)


@lru_cache(maxsize=64)
def _order(sample: int, size: int) -> list[int]:
    """Shuffle one pass over the settings and depths, in the same way whatever the seed."""
    return list(np.random.default_rng(sample).permutation(size).tolist())


def template_kind(setting: Setting) -> tuple[Any, ...]:
    """Return all that a setting's instructions depend on, apart from their angles.

    Templates are sent in the order of this key, and so those for signs come last.
    """
    instructions = setting.kind, setting.has_gate, setting.measured, setting.blocks, setting.wait
    return setting.for_sign, *instructions


def _for_signs(design: Design, schedule: Sequence[Scheduled]) -> list[Scheduled]:
    """Return the circuits that show the signs of the fidelities which a schedule measures."""
    if design.experiment is ExperimentKind.MARKOV:
        return []
    num_circuits = sum(sum(twirls.values()) for _, twirls in schedule)
    rows = np.clip(chunks.least_rows(num_circuits), *_ROWS_FOR_SIGNS)
    return [
        Scheduled(setting, {1: max(math.ceil(rows / len(alike)), _TWIRLS_FOR_SIGN)})
        for alike in sign_settings(design, [setting for setting, _ in schedule])
        for setting in alike
    ]


class CircuitSet(_AssembledCircuits):
    """The circuits of one experiment.

    A *point* is a setting at a depth. The run makes passes over the points, and each point's twirls
    are spread evenly over them, so that a drift of the device is not mistaken for a decay. Qubit
    ``i`` of the circuits is the physical qubit ``layout[i]``, or the device's own qubit ``i`` if
    that is ``None``. Sets that share circuits each need a different ``number``.

    A few circuits for the signs of the fidelities follow those of the ``schedule``.
    """

    def __init__(
        self,
        design: Design,
        schedule: Sequence[Scheduled],
        device: Device,
        *,
        seed: int | None,
        layout: Sequence[int] | None,
        number: int = 0,
        register_width: float = math.inf,
        calibration_id: str | None = None,
    ):
        native = None if design.gate is None else compile_gate(design.gate, device)
        self.schedule = schedule
        with_signs = [*schedule, *_for_signs(design, schedule)]
        self._settings = settings = [setting for setting, _ in with_signs]
        #: Each point's setting, as an index into ``_settings``, and its depth.
        self.points: list[tuple[int, int]] = []
        #: Each point's number of twirls.
        self.twirls: list[int] = []
        for setting_index, (_, twirls_by_depth) in enumerate(with_signs):
            for depth, num_twirls in twirls_by_depth.items():
                self.points.append((setting_index, depth))
                self.twirls.append(num_twirls)
        self.design = replace(design, num_circuits=sum(self.twirls))

        self.has_mcms = any(setting.read for setting in settings)
        setting_of_kind = {template_kind(setting): setting for setting in settings}
        template_of_kind = {
            kind: Template(setting, native, device, design)
            for kind, setting in setting_of_kind.items()
        }
        self._templates = [template_of_kind[template_kind(setting)] for setting in settings]
        self._native = native
        self._costs = [
            self._templates[setting_index].cost(depth) for setting_index, depth in self.points
        ]
        self._calibration = metadata.of_calibration(calibration_id)
        self._design_text = self.design.encode()
        self._setting_texts = [setting.encode() for setting in settings]
        # The design is part of the seed, so that experiments with one seed get different twirls.
        self._seed = [
            secrets.randbits(128) if seed is None else seed,
            zlib.crc32(design.twirl_key.encode()),
        ]
        if layout is None:
            layout = range(getattr(device.target, "num_qubits", None) or max(design.qubits) + 1)
        self.circuit_qubits = tuple(map(layout.index, design.qubits))
        super().__init__(QuantumRegister(len(layout), "q"), register_width)
        # A circuit lists its parameters by name, which must be in the order of its sets.
        parameter_name = f"t{number:04d}"
        most_angles = max(cost.angles for cost in self._costs)
        qubits = [self.register[q] for q in self.circuit_qubits]
        self.slots = ParameterSlots(
            qubits, device.sequence, design.angle, parameter_name, most_angles
        )
        self._skeletons: dict[tuple[Any, ...], Skeleton] = {}

    def __len__(self) -> int:
        return self.design.num_circuits

    @cached_property
    def _twirlers(self) -> list[Twirler | AngleTwirler]:
        return [
            (AngleTwirler if setting.pairs else Twirler)(self.design, setting, self._native)
            for setting in self._settings
        ]

    @cached_property
    def passes(self) -> list[list[int]]:
        """The points of each pass, as indices into ``points``.

        After k of K passes, a point with T twirls has had kT/K of them, rounded half up. So with
        K = 4, a point with two twirls is in the first pass and the third. The last pass ends with
        all the circuits for signs.
        """
        twirls = [number for _, by_depth in self.schedule for number in by_depth.values()]
        num_passes = max(twirls)
        # Axes: pass, point. In integers, kT/K rounded half up is (2kT + K) // 2K.
        k_times_twirls = np.outer(range(num_passes + 1), twirls)
        twirls_done = (2 * k_times_twirls + num_passes) // (2 * num_passes)
        is_due = np.diff(twirls_done, axis=0).tolist()
        passes = [
            [point for point in _order(k, len(twirls)) if is_due[k][point]]
            for k in range(num_passes)
        ]
        for point in range(len(twirls), len(self.points)):
            passes[-1] += [point] * self.twirls[point]
        return passes

    @cached_property
    def _sequence(self) -> list[int]:
        return [point for points in self.passes for point in points]

    def point(self, index: int) -> int:
        """Return which setting and depth a circuit has, as an index into ``points``."""
        return self._sequence[index]

    def setting(self, index: int) -> Setting:
        """Return a circuit's setting."""
        setting_index, _ = self.points[self.point(index)]
        return self._settings[setting_index]

    def cost(self, index: int) -> Cost:
        """Return one circuit's cost without building it."""
        return self._costs[self.point(index)]

    def tally(self) -> list[tuple[Cost, int]]:
        """Return the cost of each setting and depth, with its number of twirls."""
        return list(zip(self._costs, self.twirls, strict=True))

    def instructions_of_pubs(self, costs: Sequence[Cost]) -> int:
        """Return the instructions of all the templates, given each point's cost."""
        by_shape = {}
        for (setting_index, depth), cost in zip(self.points, costs, strict=True):
            by_shape[template_kind(self._settings[setting_index]), depth] = cost.instructions
        return sum(by_shape.values())

    @property
    def template_rows(self) -> list[int]:
        """The rows of each template in the whole run, but for those for signs."""
        rows: Counter[tuple[Any, ...]] = Counter()
        for setting, twirls in self.schedule:
            rows.update({(template_kind(setting), depth): n for depth, n in twirls.items()})
        return list(rows.values())

    @property
    def sections(self) -> list[Section]:
        """The whole run, as one part."""
        return [Section(range(len(self)), self.instructions_of_pubs(self._costs))]

    def shape(self, index: int) -> tuple[Any, ...]:
        """Return all that a circuit's instructions depend on, apart from their angles."""
        setting_index, depth = self.points[self.point(index)]
        return *template_kind(self._settings[setting_index]), depth

    def skeleton(self, index: int, clbits: Sequence[Clbit], first: int, keep: bool) -> Skeleton:
        """Return a circuit's instructions on ``clbits`` from ``first`` on; ``keep`` saves them."""
        key = self.shape(index), clbits[first]
        skeleton = self._skeletons.get(key)
        if skeleton is None:
            setting_index, depth = self.points[self.point(index)]
            set_clbits = clbits[first : first + self.cost(index).clbits]
            template = self._templates[setting_index]
            skeleton = Skeleton(template.operations, template.order(depth), self.slots, set_clbits)
            if keep:
                self._skeletons[key] = skeleton
        return skeleton

    def draw(self, indices: list[int]) -> tuple[np.ndarray, dict[str, Any]]:
        """Return the Cliffords of some circuits of one shape, and their metadata."""
        row_settings = [self.points[self.point(index)][0] for index in indices]
        _, depth = self.points[self.point(indices[0])]
        by_setting = []
        for setting_index in sorted(set(row_settings)):
            chosen = compress(indices, np.equal(row_settings, setting_index))
            rngs = [np.random.default_rng([*self._seed, index]) for index in chosen]
            by_setting.append(self._twirlers[setting_index].draw(depth, rngs))
        in_order = np.argsort(np.argsort(row_settings, kind="stable"))
        cliffords, flips = (np.vstack(drawn)[in_order] for drawn in zip(*by_setting, strict=True))
        texts = [self._setting_texts[setting_index] for setting_index in row_settings]
        about = metadata.write(self._design_text, texts, depth, indices, flips)
        return cliffords, about | self._calibration

    def _locate(self, index: int) -> tuple[Sequence[CircuitSet], int]:
        return [self], index

    def _describe(self, index: int, metadata_of_sets: list[dict[str, Any]]) -> dict[str, Any]:
        return metadata_of_sets[0]


def _joint_cost(costs: Sequence[Cost]) -> Cost:
    """Return the cost of circuits that run side by side, on different qubits."""
    return Cost(
        weight=max(cost.weight for cost in costs),
        instructions=sum(cost.instructions for cost in costs),
        clbits=sum(cost.clbits for cost in costs),
        seconds=max(cost.seconds for cost in costs),
        angles=sum(cost.angles for cost in costs),
        broadcasts=sum(cost.broadcasts for cost in costs),
    )


class ParallelSets(_AssembledCircuits):
    """Groups of sets: those in a group share circuits, and the groups are interleaved in time.

    Groups whose templates are too large or too uneven for one job run one after the other instead.

    The sets of a group must have the same settings and depths, apart from their bases. The
    metadata has the form that Qiskit Experiments' composite analysis reads.
    """

    def __init__(self, sets: list[CircuitSet], groups: list[list[int]], experiment_type: str):
        super().__init__(sets[0].register, sets[0].register_width)
        self.sets = sets
        self.has_mcms = any(circuit_set.has_mcms for circuit_set in sets)
        self._type = experiment_type
        #: The members of each group, as indices into ``sets``.
        self._groups = [sorted(group) for group in groups]
        for group in groups:
            if any(sets[member].twirls != sets[group[0]].twirls for member in group):
                raise ValueError(
                    "Experiments that run side by side need the same num_samples and number of "
                    "settings. Set options on the survey, not on one of its components."
                )
        #: Axes: group, point.
        self._costs: list[list[Cost]] = []
        for group in groups:
            costs_by_point = zip(*(sets[member]._costs for member in group), strict=True)
            self._costs.append([_joint_cost(costs) for costs in costs_by_point])

    def _first_set(self, group: int) -> CircuitSet:
        """Return a group's first set. It represents the group, whose sets have the same passes."""
        return self.sets[self._groups[group][0]]

    def __len__(self) -> int:
        return sum(len(self._first_set(group)) for group in range(len(self._groups)))

    @cached_property
    def _template_sizes(self) -> list[int]:
        """The instructions of all the templates of each group."""
        sizes = []
        for group, costs in enumerate(self._costs):
            sizes.append(self._first_set(group).instructions_of_pubs(costs))
        return sizes

    @cached_property
    def _groups_by_section(self) -> list[list[int]]:
        """The groups of each section: as many in a row as have templates that fit in one job."""
        sections: list[list[int]] = [[]]
        for group in range(len(self._groups)):
            joined = [*sections[-1], group]
            size = sum(self._template_sizes[other] for other in joined)
            rows = [n for other in joined for n in self._first_set(other).template_rows]
            fits = size <= jobs.MAX_TEMPLATE_INSTRUCTIONS and chunks.is_even_enough(rows)
            if sections[-1] and not fits:
                sections.append([])
            sections[-1].append(group)
        return sections

    @property
    def sections(self) -> list[Section]:
        """The parts of the run that share no job."""
        sections = []
        start = 0
        for groups in self._groups_by_section:
            stop = start + sum(len(self._first_set(group)) for group in groups)
            size = sum(self._template_sizes[group] for group in groups)
            sections.append(Section(range(start, stop), size))
            start = stop
        return sections

    @cached_property
    def _sequence(self) -> list[tuple[int, int]]:
        """Each circuit's group, and its index in that group's sets.

        Pass k of a group's K has the time (k + 1/2)/K within its section, so that each group is
        spread over the whole section however many passes it has.
        """
        timed = []
        for section, groups in enumerate(self._groups_by_section):
            for group in groups:
                passes = self._first_set(group).passes
                times = [(k + 0.5) / len(passes) for k, points in enumerate(passes) for _ in points]
                for index_in_set, time in enumerate(times):
                    timed.append((section + time, group, index_in_set))
        return [(group, index_in_set) for _, group, index_in_set in sorted(timed)]

    def _locate(self, index: int) -> tuple[Sequence[CircuitSet], int]:
        group, index_in_set = self._sequence[index]
        return [self.sets[member] for member in self._groups[group]], index_in_set

    def cost(self, index: int) -> Cost:
        """Return one circuit's cost without building it."""
        group, index_in_set = self._sequence[index]
        return self._costs[group][self._first_set(group).point(index_in_set)]

    def tally(self) -> list[tuple[Cost, int]]:
        """Return the cost of each group's points, with their numbers of twirls."""
        tally: list[tuple[Cost, int]] = []
        for group, costs in enumerate(self._costs):
            tally += zip(costs, self._first_set(group).twirls, strict=True)
        return tally

    def _describe(self, index: int, metadata_of_sets: list[dict[str, Any]]) -> dict[str, Any]:
        group, _ = self._sequence[index]
        sets, index_in_set = self._locate(index)
        widths = [circuit_set.cost(index_in_set).clbits for circuit_set in sets]
        edges = np.cumsum([0, *widths]).tolist()
        return {
            "experiment_type": self._type,
            "composite_index": list(self._groups[group]),
            "composite_metadata": metadata_of_sets,
            "composite_qubits": [list(circuit_set.circuit_qubits) for circuit_set in sets],
            "composite_clbits": [list(range(start, stop)) for start, stop in pairwise(edges)],
        }
