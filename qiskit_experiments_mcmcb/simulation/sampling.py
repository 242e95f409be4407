"""Sampling a list of circuits, with the twirls of each circuit batched together.

Twirls differ only by Paulis, so they share one stim sampler. A circuit that stim cannot simulate
runs on Aer. A *row* is one set of values of a circuit's parameters, such as one twirl, and a *run*
is a sequence of consecutive single-qubit gates on a qubit, which is multiplied into one rotation.
"""

from __future__ import annotations

import hashlib
import threading
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import Target

from ..garbage import manual_garbage_collection
from ..outcomes import Outcomes
from ..program.instructions import Outline, flatten
from ..progress import progress
from .drift import DriftSchedule
from .on_aer import AerSampler
from .on_stim import StimSampler
from .operation_noise import OperationNoise
from .rotations import NOT_CLIFFORD, NotClifford, Rotations, SimulatedCircuit

T = TypeVar("T")


class TwirlKey(NamedTuple):
    """What the twirls of one circuit share: its structure, and its rotations up to Paulis."""

    simulated: SimulatedCircuit
    permutations: bytes
    axes: bytes


#: A circuit that has to run on Aer, the numbers of its rows, and their parameter values.
_AerRows = tuple["_ParsedCircuit", range, np.ndarray]
#: Gives the random numbers for the circuits with some hash.
_RngFor = Callable[[bytes], np.random.Generator]

#: The most shots, and the most measured bits, in one batch. Both bound the memory in use.
_BATCH_SHOTS = 2**17
_BATCH_BITS = 2**26
#: The size of the cache of parsed circuits and samplers, counted in instructions.
_CACHED_INSTRUCTIONS = 500_000


class Bindings(NamedTuple):
    """A circuit, and values of its parameters in the order of ``circuit.parameters``, by row."""

    circuit: QuantumCircuit
    values: np.ndarray
    #: Each row's metadata, and its rank in the order of execution if that is not the order given.
    metadata: list[dict[str, Any]]
    order: list[int] | None = None
    #: Whether parameter k is known to be the angle of the k-th rz gate, which saves a search.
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
        # All stretches of drift share a circuit's schedule, so one with a clock decides it.
        self._timing = OperationNoise(max(schedule.noises, key=attrgetter("has_clock"))).timing(
            target
        )
        #: Each entry's value and size, the oldest first.
        self._cache: OrderedDict[Any, tuple[Any, int]] = OrderedDict()
        self._cached_size = 0
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return ShotSource, (self.schedule, self._target)

    def _cached(self, key: Any, size: int, build: Callable[..., T], *args: Any) -> T:
        """Return ``build(*args)``, which is kept until newer entries need its memory."""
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
        """Sample each row of each circuit, and return the results in the order of execution.

        The random numbers are seeded by ``seed``, a hash of the circuits, and how often ``repeats``
        has counted that hash. A repeated circuit thus gets fresh noise, and the results do not
        depend on how threads are scheduled.
        """

        def rng_for(digest: bytes) -> np.random.Generator:
            repeats[digest] += 1
            return np.random.default_rng([seed, int.from_bytes(digest, "big"), repeats[digest]])

        rows: list[_BoundCircuit] = []
        outcomes: dict[int, Outcomes] = {}
        with self._lock, manual_garbage_collection() as collect:
            for groups, for_aer in self._grouped(circuits, rows):
                # With drift all groups come at once, so every row's time is known by now.
                # Sorting twice gives each row's rank in the order of execution.
                ranks = np.argsort(np.argsort([row.time for row in rows], kind="stable"))
                noise_of_shot = self.schedule.advance(len(rows), shots)
                for key, members in groups.items():
                    members.sort(key=lambda member: rows[member[0]].time)
                    numbers, rotations = zip(*members, strict=True)
                    noises = noise_of_shot[ranks[list(numbers)]]
                    packed = self._sample(key, rotations, noises, rng_for)
                    for number, row_shots in zip(numbers, packed, strict=True):
                        outcomes[number] = Outcomes(row_shots, key.simulated.program.num_clbits)
                for parsed, row_numbers, values in for_aer:
                    noises = noise_of_shot[ranks[row_numbers]]
                    packed = self._on_aer(parsed, values, noises, rng_for)
                    for number, row_shots in zip(row_numbers, packed, strict=True):
                        outcomes[number] = Outcomes(row_shots, parsed.simulated.program.num_clbits)
                collect()
        in_execution_order = sorted(outcomes, key=lambda number: (rows[number].time, number))
        return [Sampled(rows[number].header, outcomes[number]) for number in in_execution_order]

    def _samplers(self, key: TwirlKey, twirl: Rotations) -> list[StimSampler]:
        """Return a circuit's sampler for each of ``schedule.noises``."""
        return [
            self._cached((key, k), key.simulated.size, StimSampler, key.simulated, twirl, noise)
            for k, noise in enumerate(self.schedule.noises)
        ]

    def _sample(
        self, key: TwirlKey, rotations: Sequence[Rotations], noises: np.ndarray, rng_for: _RngFor
    ) -> np.ndarray:
        """Return the packed clbits of twirls of one circuit. Axes: circuit, shot, byte.

        ``noises`` has each shot's index into ``schedule.noises``. Axes: circuit, shot.
        """
        simulated, samplers = key.simulated, self._samplers(key, rotations[0])
        rng = rng_for(_digest(samplers[0], rotations))
        num_bytes = (simulated.program.num_clbits + 7) // 8
        packed = np.zeros((*noises.shape, num_bytes), dtype=np.uint8)
        batch_size = max(min(_BATCH_SHOTS, _BATCH_BITS // max(simulated.program.num_clbits, 1)), 1)
        for k, sampler in enumerate(samplers):
            shots_of_circuit = [int((circuit_noises == k).sum()) for circuit_noises in noises]
            most_shots = min(batch_size, sampler.most_shots)
            for circuits, done, shots in _batches(shots_of_circuit, most_shots):
                # Axes: clbit, and the shots of one circuit after those of another.
                record = sampler.sample([rotations[circuit] for circuit in circuits], shots, rng)
                sampled = _packed(record).T
                for j, circuit in enumerate(circuits):
                    shot_indices = np.flatnonzero(noises[circuit] == k)[done : done + shots]
                    packed[circuit, shot_indices] = sampled[j * shots : (j + 1) * shots]
        return packed

    def _on_aer(
        self, parsed: _ParsedCircuit, values: np.ndarray, noises: np.ndarray, rng_for: _RngFor
    ) -> np.ndarray:
        """Return what :meth:`_sample` does, for the rows of a circuit that is not Clifford."""
        numbers = (p for entry in parsed.instructions for p in entry.params if isinstance(p, float))
        angles = np.fromiter(numbers, float).tobytes() + values.tobytes()
        rng = rng_for(hashlib.blake2b(angles, digest_size=16).digest())
        packed = np.zeros(
            (*noises.shape, (parsed.simulated.program.num_clbits + 7) // 8), dtype=np.uint8
        )
        for k in np.unique(noises).tolist():
            sampler = AerSampler(parsed.simulated, parsed.instructions, self.schedule.noises[k])
            packed[noises == k] = sampler.sample(values, noises.shape[1], rng)[noises == k]
        return packed

    def _rotations_for_stim(
        self, parsed: _ParsedCircuit, values: np.ndarray
    ) -> list[Rotations] | None:
        """Return each row's single-qubit rotations, or ``None`` unless stim can simulate all."""
        simulated, found = parsed.simulated, []
        try:
            for part in (values[:1], values[1:]):  # the first row usually shows if stim fails
                for rotations in parsed.rotations(part):
                    found.append(rotations)
                    if rotations.cliffords.max(initial=0) == NOT_CLIFFORD:
                        # Building the samplers raises if stim cannot handle this rotation.
                        self._samplers(TwirlKey(simulated, *rotations.up_to_paulis()), rotations)
        except NotClifford:
            return None
        return found

    def _grouped(
        self, circuits: Iterable[Bindings], rows: list[_BoundCircuit]
    ) -> Iterator[tuple[dict[TwirlKey, list[tuple[int, Rotations]]], list[_AerRows]]]:
        """Append to ``rows``, and yield those for stim, grouped into twirls, and those for Aer.

        Without drift, a template's groups are yielded as soon as they are complete, so that its
        memory is freed.
        """
        groups: dict[TwirlKey, list[tuple[int, Rotations]]] = defaultdict(list)
        by_outline: dict[Outline, SimulatedCircuit] = {}
        for_aer: list[_AerRows] = []
        parsed = None
        steady = len(self.schedule.noises) == 1
        for circuit, values, metadata, order, one_to_one in progress(circuits, "Simulating"):
            if parsed is None or circuit is not parsed.circuit or not circuit.num_parameters:
                if order and steady and groups:
                    yield groups, []
                    groups = defaultdict(list)
                    by_outline = {}
                parsed = _ParsedCircuit(circuit, partial(self._simulated, by_outline), one_to_one)
            numbers = range(len(rows), len(rows) + len(values))
            times = order or numbers
            for row_metadata, time in zip(metadata, times, strict=True):
                rows.append(_BoundCircuit({**parsed.header, "metadata": row_metadata}, time))
            if (row_rotations := self._rotations_for_stim(parsed, values)) is None:
                for_aer.append((parsed, numbers, values))
                continue
            for number, rotations in zip(numbers, row_rotations, strict=True):
                key = TwirlKey(parsed.simulated, *rotations.up_to_paulis())
                groups[key].append((number, rotations))
        yield groups, for_aer

    def _simulated(
        self, known: dict[Outline, SimulatedCircuit], outline: Outline, instructions: list[Any]
    ) -> SimulatedCircuit:
        # A ParallelExperiment gives each circuit new registers, so clbits are told by their number.
        number_of = {clbit: k for k, clbit in enumerate(outline.all_clbits)}
        clbits = tuple(x and tuple(map(number_of.__getitem__, x)) for x in outline.clbits)
        outline = replace(outline, clbits=clbits, all_clbits=tuple(number_of.values()))
        simulated = known.get(outline)
        if simulated is None:
            outline = outline.compacted()
            size = len(instructions)
            simulated = self._cached(
                outline, size, SimulatedCircuit, outline, instructions, self._target, self._timing
            )
            known[outline] = simulated
        return simulated


class _ParsedCircuit:
    """A circuit that has been read, and can be given any values of its parameters."""

    def __init__(
        self,
        circuit: QuantumCircuit,
        simulated_of: Callable[..., SimulatedCircuit],
        one_to_one: bool,
    ):
        self.circuit = circuit
        outline, self.instructions = flatten(circuit)
        self.simulated = simulated_of(outline, self.instructions)
        self.header = {
            "name": circuit.name,
            "memory_slots": circuit.num_clbits,
            "creg_sizes": [[register.name, register.size] for register in circuit.cregs],
        }
        #: The column of each rz's angle in a row, if all rz gates and no others have parameters.
        self._columns: list[int] | slice | None = None
        if not (circuit.num_parameters and self.simulated.runs.binds_only_rz(self.instructions)):
            return
        if one_to_one and circuit.num_parameters == self.simulated.runs.num_rz:
            self._columns = slice(None)
        else:
            column = {parameter: k for k, parameter in enumerate(circuit.parameters)}
            with suppress(KeyError):
                self._columns = [
                    column[p] for p in self.simulated.runs.rz_angles(self.instructions)
                ]

    def rotations(self, values: np.ndarray) -> list[Rotations]:
        """Return, for each row, the rotation that each run of single-qubit gates amounts to."""
        simulated = self.simulated
        if self._columns is not None:
            return simulated.runs.rotations(self.instructions, values[:, self._columns])
        rotations = []
        for row in values:
            instructions = self.instructions
            if len(row):
                _, instructions = flatten(self.circuit.assign_parameters(row))
            angles = np.array([simulated.runs.rz_angles(instructions)], dtype=float)
            rotations += simulated.runs.rotations(instructions, angles)
        return rotations


def _batches(shots_of_circuit: list[int], batch_size: int) -> Iterator[tuple[list[int], int, int]]:
    """Yield each batch as (circuits, shots already sampled of each, shots to sample of each).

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


def _packed(record: np.ndarray) -> np.ndarray:
    """Pack the clbits on the first axis into bytes, several times as fast as ``packbits`` does."""
    packed = record[::8].copy()
    for bit in range(1, 8):
        rows = record[bit::8]
        packed[: len(rows)] += rows * np.uint8(1 << bit)
    return packed


def _digest(sampler: StimSampler, circuits: Sequence[Rotations]) -> bytes:
    digest = hashlib.blake2b(sampler.fingerprint, digest_size=16)
    for rotations in circuits:
        digest.update(rotations.cliffords.tobytes())
    return digest.digest()
