"""Running a list of circuits: twirls of one circuit are gathered and sampled together."""

from __future__ import annotations

import gc
import hashlib
import threading
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import Target

from ..progress import progress
from .program import Program
from .reader import Outline, Rotations, Structure
from .schedule import Schedule

T = TypeVar("T")
#: One structure under each noise of the schedule.
Programs = tuple[Program, ...]

#: The shots that are simulated at once, and their clbits; both bound the memory in use.
_BATCH_SHOTS = 2**17
_BATCH_BITS = 2**26
#: The instructions whose structures and programs are kept for later runs.
_CACHED_INSTRUCTIONS = 1_000_000


@dataclass
class Sampled:
    """A circuit's header, and its outcomes: counts of strings of bits, and hexadecimal memory."""

    header: dict[str, Any]
    counts: Counter[str] = field(default_factory=Counter)
    memory: list[str] = field(default_factory=list)

    def add(self, outcomes: list[str], memory: bool) -> None:
        """Count some more shots, and with ``memory`` list them too."""
        self.counts.update(outcomes)
        if memory:
            codes = {key: hex(int(key or "0", 2)) for key in self.counts}
            self.memory += map(codes.__getitem__, outcomes)


class Sampler:
    """Samples circuits under a schedule of noise. A Sampler's copies of a backend share it."""

    def __init__(self, schedule: Schedule, target: Target):
        self.schedule, self._target = schedule, target
        self._cache: OrderedDict[Any, tuple[Any, int]] = OrderedDict()
        self._cached_size = 0
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Sampler, (self.schedule, self._target)

    def _cached(self, key: Any, size: int, build: Callable[..., T], *args: Any) -> T:
        if key not in self._cache:
            while self._cache and self._cached_size + size > _CACHED_INSTRUCTIONS:
                self._cached_size -= self._cache.popitem(last=False)[1][1]
            self._cache[key] = build(*args), size
            self._cached_size += size
        return self._cache[key][0]

    def run(
        self,
        circuits: Iterable[QuantumCircuit],
        shots: int,
        memory: bool,
        seed: int,
        repeats: Counter[bytes],
    ) -> list[Sampled]:
        """Sample each circuit, keeping none of them.

        The noise follows from ``seed``, the circuits themselves and how often ``repeats`` has seen
        them. It is thus fresh for every circuit, and the same however threads are scheduled.
        """
        with self._lock:
            with _without_collector():
                results, groups = self._read(circuits)
            noise_of_shot = self.schedule.advance(len(results), shots)
            for programs, members in progress(groups.items(), "Simulating"):
                width = results[members[0][0]].header["memory_slots"]
                digest = _digest(programs[0], [rotations for _, rotations in members])
                repeats[digest] += 1
                rng = np.random.default_rng([seed, int.from_bytes(digest, "big"), repeats[digest]])
                for k, program in enumerate(programs):
                    by_number = defaultdict(list)
                    for member in members:
                        by_number[int((noise_of_shot[member[0]] == k).sum())].append(member)
                    for number, alike in by_number.items():
                        for index, strings in _sample(program, alike, number, width, rng):
                            results[index].add(strings, memory)
            # The shots were sampled noise by noise; put them in the order in which they ran.
            for result, noises in zip(results, noise_of_shot, strict=True):
                if memory and len(self.schedule.noises) > 1:
                    places = np.argsort(np.argsort(noises, kind="stable"))
                    result.memory = [result.memory[place] for place in places.tolist()]
        return results

    def _read(
        self, circuits: Iterable[QuantumCircuit]
    ) -> tuple[list[Sampled], dict[Programs, list[tuple[int, Rotations]]]]:
        results: list[Sampled] = []
        structures: dict[Any, Structure] = {}
        programs: dict[Any, Programs] = {}
        groups: dict[Programs, list[tuple[int, Rotations]]] = {}
        for circuit in circuits:
            if not isinstance(circuit, QuantumCircuit):
                raise TypeError(f"MCMSimulator runs circuits, not {circuit!r}.")
            if circuit.num_parameters:
                raise ValueError(
                    f"Circuit {circuit.name!r} has unbound parameters, such as "
                    f"{circuit.parameters[0].name}."
                )
            instructions = list(circuit.data)
            outline, size = Outline.of(circuit, instructions), len(instructions)
            if (structure := structures.get(outline)) is None:
                outline = outline.compacted()
                structure = self._cached(
                    outline, size, Structure, outline, instructions, self._target
                )
                structures[outline] = structure
            rotations = structure.rotations(instructions)
            tilts = np.abs(rotations.axes).round(9).tobytes()
            key = structure, (rotations.cliffords // 4).tobytes(), tilts
            if key not in programs:
                programs[key] = tuple(
                    self._cached((key, k), size, Program, structure, rotations, noise)
                    for k, noise in enumerate(self.schedule.noises)
                )
            groups.setdefault(programs[key], []).append((len(results), rotations))
            header = {
                "name": circuit.name,
                "metadata": circuit.metadata,
                "memory_slots": circuit.num_clbits,
                "creg_sizes": [[register.name, register.size] for register in circuit.cregs],
            }
            results.append(Sampled(header))
        return results, groups


def _sample(
    program: Program,
    circuits: list[tuple[int, Rotations]],
    shots: int,
    width: int,
    rng: np.random.Generator,
) -> Iterator[tuple[int, list[str]]]:
    """Yield a circuit's index and the outcomes of some of its shots, until all are sampled."""
    most = max(min(_BATCH_SHOTS, _BATCH_BITS // max(width, 1)), 1)
    together = max(most // max(shots, 1), 1)
    for first in range(0, len(circuits), together):
        indices, rotations = zip(*circuits[first : first + together], strict=True)
        for done in range(0, shots, most):
            part = min(most, shots - done)
            strings = _strings(program.sample(list(rotations), part, rng))
            for k, index in enumerate(indices):
                yield index, strings[k * part : (k + 1) * part]


@contextmanager
def _without_collector() -> Iterator[None]:
    """Pause the garbage collector, which the many short-lived instructions would keep busy."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _digest(program: Program, circuits: list[Rotations]) -> bytes:
    digest = hashlib.blake2b(program.fingerprint, digest_size=16)
    for rotations in circuits:
        digest.update(rotations.cliffords.tobytes())
    return digest.digest()


def _strings(record: np.ndarray) -> list[str]:
    """Write each shot as a string with clbit 0 rightmost."""
    text = np.full((record.shape[1], len(record) + 1), ord("\n"), dtype=np.uint8)
    for first in range(0, len(text), 1024):  # in blocks, the transpose stays in the cache
        np.add(record[::-1, first : first + 1024].T, ord("0"), out=text[first : first + 1024, :-1])
    return str(text.data, "ascii").split("\n")[:-1]
