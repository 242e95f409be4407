"""The circuits of a run, in their order of execution, built only when they are asked for."""

from __future__ import annotations

import secrets
import zlib
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, overload

import numpy as np
from qiskit.circuit import CircuitInstruction, Clbit, QuantumCircuit, QuantumRegister, Qubit

from ..design.design import Design
from ..design.settings import Setting
from . import metadata
from .device import Device
from .jobs import Cost
from .native import compile_gate
from .template import Pulses, Skeleton, Template
from .twirl import Twirler


class Scheduled(NamedTuple):
    """A setting, and its number of twirls at each depth."""

    setting: Setting
    twirls: dict[int, int]


class LazyCircuits(Sequence[QuantumCircuit]):
    """A list of circuits that holds none of them: a large run's would fill the memory."""

    @abstractmethod
    def build(self, index: int) -> QuantumCircuit:
        """Build one circuit."""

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


@lru_cache(maxsize=64)
def _order(sample: int, size: int) -> list[int]:
    """Shuffle one pass over the settings and depths, in the same way whatever the seed."""
    return list(np.random.default_rng(sample).permutation(size).tolist())


def _extend(circuit: QuantumCircuit, instructions: list[CircuitInstruction]) -> None:
    # The public ways to append check each instruction, and take several times as long.
    circuit._data.reserve(len(instructions))
    circuit._data.extend(instructions)


class Batch(LazyCircuits):
    """The circuits of one experiment.

    A *point* is a setting at a depth. The run makes passes over the points, and each point's twirls
    are spread evenly over them, so that a drift of the device cannot pose as a decay. Qubit ``i``
    of the circuits is the physical qubit ``layout[i]``, or the device's own qubit ``i`` if that is
    ``None``.
    """

    def __init__(
        self,
        design: Design,
        schedule: Sequence[Scheduled],
        device: Device,
        *,
        seed: int | None,
        mcm_instruction: str,
        decouple: bool,
        layout: Sequence[int] | None,
    ):
        native = None if design.gate is None else compile_gate(design.gate, device)
        self.schedule, settings = schedule, [setting for setting, _ in schedule]
        self.points = [(s, depth) for s, (_, own) in enumerate(schedule) for depth in own]
        self.twirls = [number for _, own in schedule for number in own.values()]
        self.design = replace(design, num_circuits=sum(self.twirls))
        self._templates = [Template(s, native, device, mcm_instruction, decouple) for s in settings]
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
        self.register = QuantumRegister(len(layout), "q")
        self._pulses = Pulses([self.register[q] for q in self.places], design.angle)
        self._skeletons: dict[tuple[int, Clbit], Skeleton] = {}
        self._blanks: dict[int, QuantumCircuit] = {}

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

    def write(self, index: int, circuit: QuantumCircuit, clbits: Sequence[Clbit]) -> dict[str, Any]:
        """Append one circuit's instructions to a circuit on ``register``; return its metadata."""
        point = self.point(index)
        s, depth = self.points[point]
        if (key := (point, clbits[0])) not in self._skeletons:
            self._skeletons[key] = Skeleton(self._templates[s], depth, self._pulses, clbits)
        twirl = self._twirlers[s].draw(depth, np.random.default_rng([*self._seed, index]))
        _extend(circuit, self._skeletons[key].fill(twirl.cliffords))
        return metadata.write(self._design_text, self._setting_texts[s], depth, index, twirl.flips)

    def build(self, index: int) -> QuantumCircuit:
        """Build one circuit."""
        circuit = _blank(self._blanks, self.register, self.cost(index).clbits, index)
        circuit.metadata = self.write(index, circuit, circuit.cregs[0])
        return circuit


def _blank(
    cache: dict[int, QuantumCircuit], qubits: Sequence[Qubit], num_clbits: int, index: int
) -> QuantumCircuit:
    if num_clbits not in cache:
        cache[num_clbits] = QuantumCircuit(len(qubits), num_clbits)
    return cache[num_clbits].copy_empty_like(f"mcmcb_{index}")


def _side_by_side(costs: Sequence[Cost]) -> Cost:
    weight, instructions, clbits, seconds = zip(*costs, strict=True)
    return Cost(max(weight), sum(instructions), sum(clbits), max(seconds))


class ParallelBatches(LazyCircuits):
    """Groups of batches: those in a group share circuits, and the groups take turns.

    The batches of a group must have the same settings and depths, apart from their bases. The
    metadata has the form that Qiskit Experiments' composite analysis reads.
    """

    def __init__(self, batches: list[Batch], groups: list[list[int]], experiment_type: str):
        self.batches, self._groups, self._type = batches, groups, experiment_type
        if any(batches[m].twirls != batches[group[0]].twirls for group in groups for m in group):
            raise ValueError(
                "Experiments that run side by side need the same num_samples and number of "
                "settings. Set options on the survey, not on one of its components."
            )
        self._register = batches[0].register
        self._blanks: dict[int, QuantumCircuit] = {}
        self._costs = [
            [_side_by_side(row) for row in zip(*(batches[m]._costs for m in group), strict=True)]
            for group in groups
        ]

    def __len__(self) -> int:
        return sum(len(self.batches[group[0]]) for group in self._groups)

    @cached_property
    def _sequence(self) -> list[tuple[int, int]]:
        """Each circuit's group, and its index in that group's batches."""
        found = []
        for g, group in enumerate(self._groups):
            passes = self.batches[group[0]].passes
            times = [(k + 0.5) / len(passes) for k, points in enumerate(passes) for _ in points]
            found += [(time, g, inner) for inner, time in enumerate(times)]
        return [(g, inner) for _, g, inner in sorted(found)]

    def _locate(self, index: int) -> tuple[list[int], int]:
        group, inner = self._sequence[index]
        return self._groups[group], inner

    def cost(self, index: int) -> Cost:
        """Return one circuit's cost without building it."""
        group, inner = self._sequence[index]
        return self._costs[group][self.batches[self._groups[group][0]].point(inner)]

    def tally(self) -> list[tuple[Cost, int]]:
        """Return the cost of each group's points, with their numbers of twirls."""
        return [
            pair
            for group, costs in zip(self._groups, self._costs, strict=True)
            for pair in zip(costs, self.batches[group[0]].twirls, strict=True)
        ]

    def build(self, index: int) -> QuantumCircuit:
        """Build one circuit."""
        members, inner = self._locate(index)
        edges = np.cumsum([0] + [self.batches[m].cost(inner).clbits for m in members]).tolist()
        circuit = _blank(self._blanks, self._register, edges[-1], index)
        clbits, spans = list(circuit.clbits), list(map(range, edges, edges[1:]))
        circuit.metadata = {
            "experiment_type": self._type,
            "composite_index": list(members),
            "composite_metadata": [
                self.batches[m].write(inner, circuit, clbits[span.start : span.stop])
                for m, span in zip(members, spans, strict=True)
            ],
            "composite_qubits": [list(self.batches[m].places) for m in members],
            "composite_clbits": [list(span) for span in spans],
        }
        return circuit
