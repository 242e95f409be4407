"""Running a list of circuits: twirls of one circuit are gathered and sampled together."""

from __future__ import annotations

import hashlib
import threading
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import Target

from ..garbage import collecting_by_hand
from ..outcomes import Outcomes
from ..progress import progress
from .on_aer import AerProgram
from .program import Program
from .reader import NOT_CLIFFORD, NotClifford, Outline, Rotations, Structure
from .schedule import DriftSchedule

T = TypeVar("T")


class TwirlKey(NamedTuple):
    """What the twirls of one circuit share: a structure, and its segments up to Paulis."""

    structure: Structure
    permutations: bytes
    axes: bytes


#: The rows of a circuit that has to run on Aer, by their numbers, and their parameters' values.
_ForAer = tuple["_ParsedCircuit", range, np.ndarray]

#: The shots that are simulated at once, and their clbits; both bound the memory in use.
_BATCH_SHOTS = 2**17
_BATCH_BITS = 2**26
#: The instructions whose structures and programs are kept for later runs.
_CACHED_INSTRUCTIONS = 500_000


class Bindings(NamedTuple):
    """A circuit, and values of its parameters in the order of ``circuit.parameters``, by row."""

    circuit: QuantumCircuit
    values: np.ndarray
    #: Each row's metadata, and its place in the order of execution if that is not the order given.
    metadata: list[dict[str, Any]]
    order: list[int] | None = None
    #: Whether each parameter is known to be the angle of one gate, and to follow the gates' order.
    one_to_one: bool = False


class Sampled(NamedTuple):
    """A circuit's header, and its shots in their order."""

    header: dict[str, Any]
    outcomes: Outcomes


class _BoundCircuit(NamedTuple):
    header: dict[str, Any]
    time: int


class ShotSource:
    """Samples circuits under a schedule of noise. A Sampler's copies of a backend share it."""

    def __init__(self, schedule: DriftSchedule, target: Target):
        self.schedule = schedule
        self._target = target
        #: Each entry's value and size, the oldest first.
        self._cache: OrderedDict[Any, tuple[Any, int]] = OrderedDict()
        self._cached_size = 0
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return ShotSource, (self.schedule, self._target)

    def _cached(self, key: Any, size: int, build: Callable[..., T], *args: Any) -> T:
        """Return ``build(*args)``, which is kept until newer entries need its room."""
        if key not in self._cache:
            while self._cache and self._cached_size + size > _CACHED_INSTRUCTIONS:
                _, (_, freed_size) = self._cache.popitem(last=False)
                self._cached_size -= freed_size
            self._cache[key] = build(*args), size
            self._cached_size += size
        value, _ = self._cache[key]
        return value

    def run(
        self, circuits: Iterable[Bindings], shots: int, seed: int, repeats: Counter[bytes]
    ) -> list[Sampled]:
        """Sample each row of each circuit, keeping none of them.

        The noise follows from ``seed``, the circuits themselves and how often ``repeats`` has seen
        them. It is thus fresh for every circuit, and the same however threads are scheduled.
        """
        rows: list[_BoundCircuit] = []
        outcomes: dict[int, Outcomes] = {}
        with self._lock, collecting_by_hand() as collect:
            for groups, for_aer in self._read(circuits, rows):
                # With drift there is one set of groups, so that every row's time is known by now.
                # Sorting twice gives each row's rank in the order of execution.
                ranks = np.argsort(np.argsort([row.time for row in rows], kind="stable"))
                noise_of_shot = self.schedule.advance(len(rows), shots)
                for key, members in groups.items():
                    members.sort(key=lambda member: rows[member[0]].time)
                    numbers, rotations = zip(*members, strict=True)
                    noises = noise_of_shot[ranks[list(numbers)]]
                    packed = self._sample(key, rotations, noises, seed, repeats)
                    for number, row_shots in zip(numbers, packed, strict=True):
                        outcomes[number] = Outcomes(row_shots, key.structure.num_clbits)
                for parsed, of_circuit, values in for_aer:
                    noises = noise_of_shot[ranks[of_circuit]]
                    packed = self._on_aer(parsed, values, noises, seed, repeats)
                    for number, row_shots in zip(of_circuit, packed, strict=True):
                        outcomes[number] = Outcomes(row_shots, parsed.structure.num_clbits)
                collect()
        in_time = sorted(outcomes, key=lambda number: (rows[number].time, number))
        return [Sampled(rows[number].header, outcomes[number]) for number in in_time]

    def _sample(
        self,
        key: TwirlKey,
        rotations: Sequence[Rotations],
        noises: np.ndarray,
        seed: int,
        repeats: Counter[bytes],
    ) -> np.ndarray:
        """Return the packed clbits of twirls of one circuit. Axes: circuit, shot, byte.

        ``noises`` has each shot's place in the schedule's noises. Axes: circuit, shot.
        """
        structure = key.structure
        programs = [
            self._cached((key, k), structure.size, Program, structure, rotations[0], noise)
            for k, noise in enumerate(self.schedule.noises)
        ]
        digest = _digest(programs[0], rotations)
        repeats[digest] += 1
        rng = np.random.default_rng([seed, int.from_bytes(digest, "big"), repeats[digest]])
        num_bytes = (structure.num_clbits + 7) // 8
        packed = np.zeros((*noises.shape, num_bytes), dtype=np.uint8)
        batch_size = max(min(_BATCH_SHOTS, _BATCH_BITS // max(structure.num_clbits, 1)), 1)
        for k, program in enumerate(programs):
            shots_of_circuit = [int((circuit_noises == k).sum()) for circuit_noises in noises]
            for circuits, done, shots in _batches(shots_of_circuit, batch_size):
                # Axes: clbit, and the shots of one circuit after those of another.
                record = program.sample([rotations[circuit] for circuit in circuits], shots, rng)
                sampled = np.packbits(record, axis=0, bitorder="little").T
                for j, circuit in enumerate(circuits):
                    places = np.flatnonzero(noises[circuit] == k)[done : done + shots]
                    packed[circuit, places] = sampled[j * shots : (j + 1) * shots]
        return packed

    def _on_aer(
        self,
        parsed: _ParsedCircuit,
        values: np.ndarray,
        noises: np.ndarray,
        seed: int,
        repeats: Counter[bytes],
    ) -> np.ndarray:
        """Return what :meth:`_sample` does, for the rows of a circuit that is not Clifford."""
        numbers = (p for entry in parsed.instructions for p in entry.params if isinstance(p, float))
        angles = np.fromiter(numbers, float).tobytes() + values.tobytes()
        digest = hashlib.blake2b(angles, digest_size=16).digest()
        repeats[digest] += 1
        rng = np.random.default_rng([seed, int.from_bytes(digest, "big"), repeats[digest]])
        packed = np.zeros((*noises.shape, (parsed.structure.num_clbits + 7) // 8), dtype=np.uint8)
        for k in np.unique(noises).tolist():
            program = AerProgram(parsed.structure, parsed.instructions, self.schedule.noises[k])
            packed[noises == k] = program.sample(values, noises.shape[1], rng)[noises == k]
        return packed

    def _rotations_for_stim(
        self, parsed: _ParsedCircuit, values: np.ndarray
    ) -> list[Rotations] | None:
        """Return the segments of each row, or ``None`` if stim cannot simulate one exactly."""
        structure, found = parsed.structure, []
        try:
            for some in (values[:1], values[1:]):  # the first row mostly decides
                for rotations in parsed.rotations(some):
                    found.append(rotations)
                    if rotations.cliffords.max(initial=0) == NOT_CLIFFORD:
                        key = TwirlKey(structure, *rotations.up_to_paulis()), 0
                        noise = self.schedule.noises[0]
                        self._cached(key, structure.size, Program, structure, rotations, noise)
        except NotClifford:
            return None
        return found

    def _read(
        self, circuits: Iterable[Bindings], rows: list[_BoundCircuit]
    ) -> Iterator[tuple[dict[TwirlKey, list[tuple[int, Rotations]]], list[_ForAer]]]:
        """Add to ``rows``, and yield their numbers in groups that differ only by Paulis.

        Those that stim cannot simulate come second.

        A template's groups are yielded as soon as they are whole, so that its memory is freed.
        """
        groups: dict[TwirlKey, list[tuple[int, Rotations]]] = defaultdict(list)
        structures: dict[Outline, Structure] = {}
        for_aer: list[_ForAer] = []
        parsed = None
        steady = len(self.schedule.noises) == 1
        for circuit, values, metadata, order, one_to_one in progress(circuits, "Simulating"):
            if parsed is None or circuit is not parsed.circuit or not circuit.num_parameters:
                if order and steady and groups:
                    yield groups, []
                    groups = defaultdict(list)
                    structures = {}
                parsed = _ParsedCircuit(circuit, partial(self._structure, structures), one_to_one)
            times = order or range(len(rows), len(rows) + len(values))
            numbers = range(len(rows), len(rows) + len(values))
            for row_metadata, time in zip(metadata, times, strict=True):
                rows.append(_BoundCircuit({**parsed.header, "metadata": row_metadata}, time))
            if (of_rows := self._rotations_for_stim(parsed, values)) is None:
                for_aer.append((parsed, numbers, values))
                continue
            for number, rotations in zip(numbers, of_rows, strict=True):
                key = TwirlKey(parsed.structure, *rotations.up_to_paulis())
                groups[key].append((number, rotations))
        yield groups, for_aer

    def _structure(
        self, known: dict[Outline, Structure], circuit: QuantumCircuit, instructions: list[Any]
    ) -> Structure:
        outline = Outline.of(circuit, instructions)
        structure = known.get(outline)
        if structure is None:
            outline = outline.compacted()
            size = len(instructions)
            structure = self._cached(outline, size, Structure, outline, instructions, self._target)
            known[outline] = structure
        return structure


class _ParsedCircuit:
    """A circuit that has been read, and can be given any values of its parameters."""

    def __init__(
        self, circuit: QuantumCircuit, structure_of: Callable[..., Structure], one_to_one: bool
    ):
        self.circuit = circuit
        self.instructions = list(circuit.data)
        self.structure = structure_of(circuit, self.instructions)
        self.header = {
            "name": circuit.name,
            "memory_slots": circuit.num_clbits,
            "creg_sizes": [[register.name, register.size] for register in circuit.cregs],
        }
        #: The parameter of each rz, if every rz has a parameter and nothing else does.
        self._columns: list[int] | slice | None = None
        if not (circuit.num_parameters and self.structure.binds_only_rz(self.instructions)):
            return
        if one_to_one and circuit.num_parameters == self.structure.num_rz:
            self._columns = slice(None)
        else:
            column = {parameter: k for k, parameter in enumerate(circuit.parameters)}
            with suppress(KeyError):
                self._columns = [column[p] for p in self.structure.rz_angles(self.instructions)]

    def rotations(self, values: np.ndarray) -> list[Rotations]:
        """Return the segments of each row."""
        structure = self.structure
        if self._columns is not None:
            return structure.rotations(self.instructions, values[:, self._columns])
        rotations = []
        for row in values:
            instructions = self.instructions
            if len(row):
                instructions = list(self.circuit.assign_parameters(row).data)
            angles = np.array([structure.rz_angles(instructions)], dtype=float)
            rotations += structure.rotations(instructions, angles)
        return rotations


def _batches(shots_of_circuit: list[int], batch_size: int) -> Iterator[tuple[list[int], int, int]]:
    """Yield some circuits, the shots that each has had, and those that each gets in this batch.

    Circuits with equally many shots share a batch, and one with too many is spread over several.
    """
    circuits_with_shots = defaultdict(list)
    for circuit, shots in enumerate(shots_of_circuit):
        circuits_with_shots[shots].append(circuit)
    for shots, circuits in circuits_with_shots.items():
        together = max(batch_size // max(shots, 1), 1)
        for first in range(0, len(circuits), together):
            for done in range(0, shots, batch_size):
                yield circuits[first : first + together], done, min(batch_size, shots - done)


def _digest(program: Program, circuits: Sequence[Rotations]) -> bytes:
    digest = hashlib.blake2b(program.fingerprint, digest_size=16)
    for rotations in circuits:
        digest.update(rotations.cliffords.tobytes())
    return digest.digest()
