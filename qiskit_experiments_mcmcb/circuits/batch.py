"""The circuits of a run, in their order of execution, built only when they are asked for."""

from __future__ import annotations

import secrets
import zlib
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, overload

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

    Each twirl of every setting and depth runs before the next twirl of any, so that a drift of
    the device cannot pose as a decay. Qubit ``i`` of the circuits is the physical qubit
    ``layout[i]``, or the device's own qubit ``i`` if that is ``None``.
    """

    def __init__(
        self,
        design: Design,
        settings: list[Setting],
        device: Device,
        *,
        depths: Callable[[Setting], Sequence[int]],
        num_samples: int,
        seed: int | None,
        mcm_instruction: str,
        decouple: bool,
        layout: Sequence[int] | None,
    ):
        native = None if design.gate is None else compile_gate(design.gate, device)
        self.settings, self.num_samples = settings, num_samples
        self.points = [
            (s, d) for s, setting in enumerate(settings) for d in setting.depths(depths(setting))
        ]
        self.design = replace(design, num_circuits=len(self.points) * num_samples)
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

    def point(self, index: int) -> int:
        """Return which setting and depth a circuit has, as a place in ``points``."""
        sample, place = divmod(index, len(self.points))
        return _order(sample, len(self.points))[place]

    def cost(self, index: int) -> Cost:
        """Return one circuit's cost without building it."""
        return self._costs[self.point(index)]

    def tally(self) -> list[tuple[Cost, int]]:
        """Return the cost of each setting and depth, with its number of twirls."""
        return [(cost, self.num_samples) for cost in self._costs]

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


class ParallelBatches(LazyCircuits):
    """Groups of batches: those in a group share circuits, and the groups take turns.

    The batches of a group must have the same settings and depths, apart from their bases. The
    metadata has the form that Qiskit Experiments' composite analysis reads.
    """

    def __init__(self, batches: list[Batch], groups: list[list[int]], experiment_type: str):
        self.batches, self._groups, self._type = batches, groups, experiment_type
        shapes = {
            (b.num_samples, len(b.points), len(batches[g[0]].points))
            for g in groups
            for b in (batches[m] for m in g)
        }
        if len({samples for samples, _, _ in shapes}) > 1 or any(a != b for _, a, b in shapes):
            raise ValueError(
                "Experiments that run side by side need the same num_samples and number of "
                "settings. Set options on the survey, not on one of its components."
            )
        self._register = batches[0].register
        self._blanks: dict[int, QuantumCircuit] = {}
        sizes = [len(batches[group[0]].points) for group in groups]
        self._pass = [(g, place, size) for g, size in enumerate(sizes) for place in range(size)]

    def __len__(self) -> int:
        return len(self._pass) * self.batches[0].num_samples

    def _locate(self, index: int) -> tuple[list[int], int]:
        sample, position = divmod(index, len(self._pass))
        group, place, size = self._pass[position]
        return self._groups[group], sample * size + place

    def cost(self, index: int) -> Cost:
        """Return one circuit's cost without building it."""
        members, inner = self._locate(index)
        weight, instructions, clbits, seconds = zip(
            *(self.batches[m].cost(inner) for m in members), strict=True
        )
        return Cost(max(weight), sum(instructions), sum(clbits), max(seconds))

    def tally(self) -> list[tuple[Cost, int]]:
        """Return the cost of each circuit of one pass, with the number of passes."""
        return [(self.cost(i), self.batches[0].num_samples) for i in range(len(self._pass))]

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
