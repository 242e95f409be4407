"""The circuits of a run, in their order of execution, built only when they are asked for."""

from __future__ import annotations

import secrets
import zlib
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, cast, overload

import numpy as np
from qiskit.circuit import Clbit, QuantumCircuit, QuantumRegister

from ..design.design import Design
from ..design.settings import Setting
from . import jobs, metadata
from .device import Device
from .jobs import Cost
from .native import compile_gate
from .template import Gaps, Skeleton, Template
from .twirl import Twirler


class Scheduled(NamedTuple):
    """A setting, and its number of twirls at each depth."""

    setting: Setting
    twirls: dict[int, int]


class Pub(NamedTuple):
    """The twirls of one setting and depth: a parametrised circuit, and a row of angles for each.

    Angle k is that of the circuit's k-th gate with a parameter, and of its k-th parameter.
    Settings with the same instructions share the ``circuit``, so its ``metadata`` is kept apart.
    """

    circuit: QuantumCircuit
    angles: np.ndarray
    metadata: dict[str, Any]


class Section(NamedTuple):
    """Some successive circuits, and the instructions of all their templates."""

    indices: range
    instructions: int


class LazyCircuits(Sequence[QuantumCircuit]):
    """A list of circuits that holds none of them: a large run's would fill the memory."""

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
    def pubs(self, job: slice) -> Iterator[Pub]:
        """Yield the circuits of a job as templates."""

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
        return self.build(chosen) if isinstance(chosen, int) else [self.build(i) for i in chosen]

    def __iter__(self) -> Iterator[QuantumCircuit]:
        return map(self.build, range(len(self)))


class _OfSets(LazyCircuits):
    """Circuits that each hold a circuit of one or more sets."""

    def __init__(self, register: QuantumRegister):
        super().__init__(register)
        self._blanks: dict[int, QuantumCircuit] = {}

    @abstractmethod
    def _locate(self, index: int) -> tuple[Sequence[CircuitSet], int]:
        """Return the sets that share a circuit, and its index in them."""

    @abstractmethod
    def _describe(self, index: int, parts: list[dict[str, Any]]) -> dict[str, Any]:
        """Return the metadata of twirls of a circuit, given that of each set in it."""

    def _assemble(self, index: int, cliffords: Sequence[np.ndarray | None]) -> QuantumCircuit:
        """Build a circuit from each set's Cliffords, or with parameters in their place."""
        (sets, inner), width = self._locate(index), self.cost(index).clbits
        if width not in self._blanks:
            self._blanks[width] = QuantumCircuit(len(self.register), width)
        circuit = self._blanks[width].copy_empty_like(f"mcmcb_{index}")
        clbits, first = circuit.cregs[0] if len(sets) == 1 else list(circuit.clbits), 0
        for circuit_set, own in zip(sets, cliffords, strict=True):
            instructions = circuit_set.skeleton(inner, clbits, first, own is not None).fill(own)
            # The public ways to append check each instruction, and take several times as long.
            circuit._data.reserve(len(instructions))
            circuit._data.extend(instructions)
            first += circuit_set.cost(inner).clbits
        return circuit

    def build(self, index: int) -> QuantumCircuit:
        """Build one circuit."""
        sets, inner = self._locate(index)
        cliffords, parts = zip(*(circuit_set.draw([inner]) for circuit_set in sets), strict=True)
        circuit = self._assemble(index, [own[0] for own in cliffords])
        circuit.metadata = metadata.row(self._describe(index, list(parts)), 0)
        return circuit

    def pubs(self, job: slice) -> Iterator[Pub]:
        """Yield the circuits of a job as templates, those with the same instructions in a row."""
        alike: dict[tuple[Any, ...], list[int]] = defaultdict(list)
        for index in range(len(self))[job]:
            (first, *_), inner = self._locate(index)
            alike[first.places, first.shape(inner), first.point(inner)].append(index)
        last_key, in_use = None, cast(Sequence[CircuitSet], ())
        for _, indices in sorted(alike.items()):
            sets, inners = self._locate(indices[0])[0], [self._locate(i)[1] for i in indices]
            key = id(sets[0]), [circuit_set.shape(inners[0]) for circuit_set in sets]
            if key != last_key:
                for circuit_set in in_use if in_use and in_use[0] is not sets[0] else ():
                    circuit_set.gaps.forget_parameters()
                in_use = sets
                circuit, last_key = self._assemble(indices[0], [None] * len(sets)), key
            cliffords, parts = zip(*(circuit_set.draw(inners) for circuit_set in sets), strict=True)
            each = (
                circuit_set.gaps.angles[own]
                for circuit_set, own in zip(sets, cliffords, strict=True)
            )
            angles = np.hstack([own.reshape(len(indices), -1) for own in each])
            twirls = self._describe(indices[0], list(parts))
            yield Pub(circuit, angles, metadata.of_template(twirls, indices))


@lru_cache(maxsize=64)
def _order(sample: int, size: int) -> list[int]:
    """Shuffle one pass over the settings and depths, in the same way whatever the seed."""
    return list(np.random.default_rng(sample).permutation(size).tolist())


def _kind(setting: Setting) -> tuple[Any, ...]:
    """Return all that a setting's instructions depend on, apart from their angles."""
    return setting.kind, bool(setting.turns), setting.measured


class CircuitSet(_OfSets):
    """The circuits of one experiment.

    A *point* is a setting at a depth. The run makes passes over the points, and each point's twirls
    are spread evenly over them, so that a drift of the device cannot pose as a decay. Qubit ``i``
    of the circuits is the physical qubit ``layout[i]``, or the device's own qubit ``i`` if that is
    ``None``. Sets that share circuits have each its own ``number``.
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
    ):
        native = None if design.gate is None else compile_gate(design.gate, device)
        self.schedule, settings = schedule, [setting for setting, _ in schedule]
        self.points = [(s, depth) for s, (_, own) in enumerate(schedule) for depth in own]
        self.twirls = [number for _, own in schedule for number in own.values()]
        self.design = replace(design, num_circuits=sum(self.twirls))
        alike = {_kind(s): s for s in settings}
        made = {k: Template(s, native, device, design) for k, s in alike.items()}
        self._templates = [made[_kind(s)] for s in settings]
        self._twirlers = [Twirler(design, s, native) for s in settings]
        self._costs = [self._templates[s].cost(depth) for s, depth in self.points]
        self._design_text = self.design.encode()
        self._setting_texts = [s.encode() for s in settings]
        # The design is part of the seed, so that experiments that share a seed twirl apart.
        self._seed = [
            secrets.randbits(128) if seed is None else seed,
            zlib.crc32(repr(design).encode()),
        ]
        if layout is None:
            layout = range(getattr(device.target, "num_qubits", None) or max(design.qubits) + 1)
        self.places = tuple(map(layout.index, design.qubits))
        super().__init__(QuantumRegister(len(layout), "q"))
        # A circuit lists its parameters by name, which must be in the order of its sets.
        name, most = f"t{number:04d}", max(c.angles for c in self._costs)
        qubits = [self.register[q] for q in self.places]
        self.gaps = Gaps(qubits, device.sequence, design.angle, name, most)
        self._skeletons: dict[tuple[Any, ...], Skeleton] = {}

    def __len__(self) -> int:
        return self.design.num_circuits

    @cached_property
    def passes(self) -> list[list[int]]:
        """The points of each pass, as places in ``points``."""
        count = max(self.twirls)
        done = (2 * np.outer(range(count + 1), self.twirls) + count) // (2 * count)
        due = np.diff(done, axis=0).tolist()
        return [[p for p in _order(k, len(self.points)) if due[k][p]] for k in range(count)]

    @cached_property
    def _sequence(self) -> list[int]:
        return [point for points in self.passes for point in points]

    def point(self, index: int) -> int:
        """Return which setting and depth a circuit has, as a place in ``points``."""
        return self._sequence[index]

    def cost(self, index: int) -> Cost:
        """Return one circuit's cost without building it."""
        return self._costs[self.point(index)]

    def tally(self) -> list[tuple[Cost, int]]:
        """Return the cost of each setting and depth, with its number of twirls."""
        return list(zip(self._costs, self.twirls, strict=True))

    def shape(self, index: int) -> tuple[Any, ...]:
        """Return all that a circuit's instructions depend on, apart from their angles."""
        s, depth = self.points[self.point(index)]
        return *_kind(self.schedule[s].setting), depth

    def skeleton(self, index: int, clbits: Sequence[Clbit], first: int, keep: bool) -> Skeleton:
        """Return a circuit's instructions on ``clbits`` from ``first`` on; ``keep`` saves them."""
        if (skeleton := self._skeletons.get(key := (self.shape(index), clbits[first]))) is None:
            s, depth = self.points[self.point(index)]
            own = clbits[first : first + self.cost(index).clbits]
            template = self._templates[s]
            skeleton = Skeleton(template.cycle, depth, template.ending, self.gaps, own)
            if keep:
                self._skeletons[key] = skeleton
        return skeleton

    def draw(self, indices: list[int]) -> tuple[np.ndarray, dict[str, Any]]:
        """Return the Cliffords of some circuits of one point, and their metadata."""
        s, depth = self.points[self.point(indices[0])]
        rngs = [np.random.default_rng([*self._seed, index]) for index in indices]
        cliffords, flips = self._twirlers[s].draw(depth, rngs)
        texts = self._design_text, self._setting_texts[s]
        return cliffords, metadata.write(*texts, depth, indices, flips)

    def _locate(self, index: int) -> tuple[Sequence[CircuitSet], int]:
        return [self], index

    def _describe(self, index: int, parts: list[dict[str, Any]]) -> dict[str, Any]:
        return parts[0]


def _joint_cost(costs: Sequence[Cost]) -> Cost:
    weight, instructions, clbits, seconds, angles = zip(*costs, strict=True)
    return Cost(max(weight), sum(instructions), sum(clbits), max(seconds), sum(angles))


class ParallelSets(_OfSets):
    """Groups of sets: those in a group share circuits, and the groups take turns.

    Groups whose templates are too large for one job together run one after the other instead.

    The sets of a group must have the same settings and depths, apart from their bases. The
    metadata has the form that Qiskit Experiments' composite analysis reads.
    """

    def __init__(self, sets: list[CircuitSet], groups: list[list[int]], experiment_type: str):
        super().__init__(sets[0].register)
        self.sets, self._groups, self._type = sets, list(map(sorted, groups)), experiment_type
        if any(sets[m].twirls != sets[group[0]].twirls for group in groups for m in group):
            raise ValueError(
                "Experiments that run side by side need the same num_samples and number of "
                "settings. Set options on the survey, not on one of its components."
            )
        self._costs = [
            [_joint_cost(row) for row in zip(*(sets[m]._costs for m in group), strict=True)]
            for group in groups
        ]

    def __len__(self) -> int:
        return sum(len(self.sets[group[0]]) for group in self._groups)

    @cached_property
    def _taking_turns(self) -> list[list[int]]:
        """The groups of each section."""
        sizes = [sum(cost.instructions for cost in costs) for costs in self._costs]
        found: list[list[int]] = [[]]
        for g, size in enumerate(sizes):
            if (
                found[-1]
                and size + sum(sizes[k] for k in found[-1]) > jobs.MAX_TEMPLATE_INSTRUCTIONS
            ):
                found.append([])
            found[-1].append(g)
        return found

    @property
    def sections(self) -> list[Section]:
        """The parts of the run that share no job."""
        found, first = [], 0
        for groups in self._taking_turns:
            count = sum(len(self.sets[self._groups[g][0]]) for g in groups)
            size = sum(cost.instructions for g in groups for cost in self._costs[g])
            found.append(Section(range(first, first := first + count), size))
        return found

    @cached_property
    def _sequence(self) -> list[tuple[int, int]]:
        """Each circuit's group, and its index in that group's sets."""
        found = []
        for section, groups in enumerate(self._taking_turns):
            for g in groups:
                passes = self.sets[self._groups[g][0]].passes
                times = [(k + 0.5) / len(passes) for k, points in enumerate(passes) for _ in points]
                found += [(section + time, g, inner) for inner, time in enumerate(times)]
        return [(g, inner) for _, g, inner in sorted(found)]

    def _locate(self, index: int) -> tuple[Sequence[CircuitSet], int]:
        group, inner = self._sequence[index]
        return [self.sets[m] for m in self._groups[group]], inner

    def cost(self, index: int) -> Cost:
        """Return one circuit's cost without building it."""
        group, inner = self._sequence[index]
        return self._costs[group][self.sets[self._groups[group][0]].point(inner)]

    def tally(self) -> list[tuple[Cost, int]]:
        """Return the cost of each group's points, with their numbers of twirls."""
        return [
            pair
            for group, costs in zip(self._groups, self._costs, strict=True)
            for pair in zip(costs, self.sets[group[0]].twirls, strict=True)
        ]

    def _describe(self, index: int, parts: list[dict[str, Any]]) -> dict[str, Any]:
        sets, inner = self._locate(index)
        edges = np.cumsum([0] + [circuit_set.cost(inner).clbits for circuit_set in sets]).tolist()
        return {
            "experiment_type": self._type,
            "composite_index": list(self._groups[self._sequence[index][0]]),
            "composite_metadata": parts,
            "composite_qubits": [list(circuit_set.places) for circuit_set in sets],
            "composite_clbits": [list(span) for span in map(range, edges, edges[1:])],
        }
