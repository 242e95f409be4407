"""Reading a user's circuit as a sequence of benchmarked gates and MCMs.

A benchmarked gate is recognised by its two-qubit gates as they were written, and by the one-qubit
gates between them. Equal Cliffords are not enough: three CXs are a CX, with three times its noise.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

import stim

from ..design import local
from ..design.design import Design
from ..design.gate import CARRIERS, Step
from .instructions import Correction, Fence, Item, Local, Measurement


@dataclass(frozen=True, eq=False)
class Benchmarked:
    """An experiment, and how many bases its MCMs were calibrated in, by their measured places."""

    design: Design
    mcms: dict[tuple[int, ...], int]

    def physical(self, places: Iterable[int]) -> tuple[int, ...]:
        """Translate places in the experiment to the device's qubits."""
        return tuple(self.design.qubits[q] for q in places)


class Gated(NamedTuple):
    """A benchmark's gate, on its qubits."""

    benchmark: Benchmarked


class Mcm(NamedTuple):
    """An MCM of a benchmark, of some of its places."""

    benchmark: Benchmarked
    measured: tuple[int, ...]


class Measured(NamedTuple):
    """An MCM into some clbits.

    Qubits in use beyond its benchmark's are ``waiting``, each with an MCM beside which its noise
    was learned, or else ``unknown``.
    """

    mcm: Mcm
    clbits: tuple[int, ...]
    waiting: dict[int, Mcm]
    unknown: tuple[int, ...]


Layer = Local | Correction | Gated | Measured


def same_gate(a: Step, b: Step) -> bool:
    """Tell whether two steps do the same to the same qubits, in whichever order they list them."""
    if sorted(a.qubits) != sorted(b.qubits):
        return False
    turned = stim.Tableau(len(a.qubits))
    turned.append(b.tableau, [a.qubits.index(q) for q in b.qubits])
    return bool(turned == a.tableau)


def without_last_readout(
    items: list[Item], benchmarks: Sequence[Benchmarked], named: set[int]
) -> tuple[list[Item], dict[int, int]]:
    """Take off the measurements that ``measure_all()`` adds; return the qubit of each one's clbit.

    Closing measurements of every qubit in use are the last readout too, unless they are a
    benchmarked MCM without a barrier before them. ``named`` has the clbits of ``measure_all()``.
    """
    end = len(items)
    while end and isinstance(items[end - 1], Fence):
        end -= 1
    last: dict[int, int] = {}
    while end and isinstance(item := items[end - 1], Measurement) and item.qubits[0] not in last:
        last[item.qubits[0]], end = item.clbit, end - 1
    in_use = {q for item in items if not isinstance(item, Fence) for q in item.qubits}
    fenced = end and isinstance(items[end - 1], Fence)
    is_mcm = any(set(b.physical(measured)) == set(last) for b in benchmarks for measured in b.mcms)
    if set(last.values()) <= named or (set(last) == in_use and (fenced or not is_mcm)):
        return items[:end], {clbit: q for q, clbit in last.items()}
    return items, {}


def layers_of(items: list[Item], benchmarks: Sequence[Benchmarked]) -> list[Layer]:
    """Group a circuit's items into what was benchmarked, or raise an error that names one."""
    return _Matcher(items, benchmarks).layers


class _Matcher:
    """Takes the items in their order; a gate or an MCM takes its later items along."""

    def __init__(self, items: list[Item], benchmarks: Sequence[Benchmarked]):
        self._items, self._benchmarks = items, benchmarks
        self._in_use = {q for item in items if not isinstance(item, Fence) for q in item.qubits}
        #: The items that are still to come on each qubit.
        self._queues: dict[int, deque[int]] = defaultdict(deque)
        for k, item in enumerate(items):
            for q in item.qubits:
                self._queues[q].append(k)
        self._taken: set[int] = set()
        self.layers: list[Layer] = []
        for k, item in enumerate(items):
            if k in self._taken:
                continue
            if isinstance(item, Step):
                self._add_gate(k, item)
            elif isinstance(item, Measurement):
                self._add_mcms(k)
            else:
                self._take([k])
                self.layers += [] if isinstance(item, Fence) else [item]

    def _take(self, numbers: Iterable[int]) -> None:
        for k in set(numbers):
            self._taken.add(k)
            for q in self._items[k].qubits:
                self._queues[q].remove(k)

    def _add_gate(self, first: int, step: Step) -> None:
        gates = [b for b in self._benchmarks if b.design.gate]
        near = [b for b in gates if set(step.qubits) <= set(b.design.qubits)]
        for benchmark in sorted(near, key=lambda b: -len(b.design.model.gate.entangling_steps)):
            found = self._as_written(benchmark) or self._as_a_whole(benchmark, first)
            if found and first in found[0]:
                self._take(found[0])
                self.layers += found[1]
                return
        known = [f"{b.design.model.gate.name!r} on {list(b.design.qubits)}" for b in near or gates]
        raise ValueError(
            f"The circuit's {step.name!r} on qubits {list(step.qubits)} and the gates beside it do "
            f"not make up the benchmarked gate {' or '.join(known[:4])}{' or …' * (len(known) > 4)}"
            ". Write that gate as it was benchmarked, or transpile the circuit to it."
        )

    def _as_written(self, benchmark: Benchmarked) -> tuple[list[int], list[Layer]] | None:
        """Match the front of the queues to a gate; return the items used, and their layers.

        One-qubit gates at either end of the benchmarked gate need not be there, and are undone.
        """
        steps = benchmark.design.model.gate.steps
        skipped = (Local, Fence) if any(not step.qubits for step in steps) else (Local,)
        ahead = {q: iter(self._queues[q]) for q in benchmark.design.qubits}
        own = dict.fromkeys(ahead, 0)  # the gate's one-qubit gates since its last two-qubit one
        before: dict[int, int] = {}
        used: list[int] = []
        for step in steps:
            on = benchmark.physical(step.qubits)
            if len(on) == 1:
                own[on[0]] = local.THEN[own[on[0]], local.index_of(step.tableau)]
            met = set()
            for q in on if len(on) > 1 else ():
                written, k = 0, next(ahead[q], None)
                while k is not None and isinstance(item := self._items[k], skipped):
                    written = local.THEN[written, item.clifford if isinstance(item, Local) else 0]
                    used, k = [*used, k], next(ahead[q], None)
                if k is None or (q in before and written != own[q]):
                    return None
                before.setdefault(q, local.THEN[written, local.INVERSE[own[q]]])
                own[q] = 0
                met.add(k)
            for k in met:
                item = self._items[k]
                if len(met) > 1 or not isinstance(item, Step):
                    return None
                if not same_gate(item, Step(step.name, on, step.images)):
                    return None
                used.append(k)
        after = [Local((q,), local.INVERSE[clifford]) for q, clifford in own.items()]
        return used, [*(Local((q,), c) for q, c in before.items()), Gated(benchmark), *after]

    def _as_a_whole(
        self, benchmark: Benchmarked, first: int
    ) -> tuple[list[int], list[Layer]] | None:
        """Match by the Clifford alone, where one side is a single step with no written circuit."""
        gate, qubits = benchmark.design.model.gate, benchmark.design.qubits
        unwritten = len(gate.steps) == 1 and gate.steps[0].name not in CARRIERS
        whole = stim.Tableau(len(qubits))
        for k, item in enumerate(self._items[first:], start=first):
            if k in self._taken or not isinstance(item, Step) or set(item.qubits) - set(qubits):
                break
            whole.append(item.tableau, [qubits.index(q) for q in item.qubits])
            a_part = item.name in (*CARRIERS, *(step.name for step in gate.steps))
            if whole == gate.tableau and (unwritten or (k == first and not a_part)):
                return list(range(first, k + 1)), [Gated(benchmark)]
        return None

    def _add_mcms(self, first: int) -> None:
        """Add consecutive measurements as the largest benchmarked MCMs, one after the other."""
        clbits: dict[int, int] = {}

        def joins(k: int) -> bool:
            item = self._items[k]
            if not isinstance(item, Measurement) or item.qubits[0] in clbits:
                return False
            if item.clbit in clbits.values():
                return False
            instruction = self._benchmarks[0].design.mcm_instruction
            if item.name not in ("measure", instruction):
                raise ValueError(
                    f"The circuit's {item.name!r} on qubit {item.qubits[0]} is outside the model, "
                    f"whose MCMs are {instruction!r}."
                )
            clbits[item.qubits[0]] = item.clbit
            return True

        later = (k for k in range(first, len(self._items)) if k not in self._taken)
        self._take(list(takewhile(joins, later)))
        mcms = [Mcm(b, measured) for b in self._benchmarks for measured in b.mcms]
        while clbits:
            fitting = [m for m in mcms if set(m.benchmark.physical(m.measured)) <= clbits.keys()]
            if not fitting:
                raise ValueError(
                    f"The circuit's 'measure' of qubit(s) {sorted(clbits)} is outside the model, "
                    "which has no MCM of just those. A monitored benchmark measures all its qubits "
                    "together; add an MCMCycleBenchmark of these and their neighbours."
                )
            mcm = max(fitting, key=lambda mcm: (len(mcm.measured), *self._merit(mcm)))
            waiting, others = {}, sorted(self._in_use - set(mcm.benchmark.design.qubits))
            for q in others:
                beside = [m for m in mcms if q in m.benchmark.design.qubits]
                if beside := [m for m in beside if q not in m.benchmark.physical(m.measured)]:
                    waiting[q] = max(beside, key=lambda m: m.benchmark.mcms[m.measured])
            into = tuple(map(clbits.pop, mcm.benchmark.physical(mcm.measured)))
            unknown = tuple(q for q in others if q not in waiting)
            self.layers.append(Measured(mcm, into, waiting, unknown))

    def _merit(self, mcm: Mcm) -> tuple[int, int, int]:
        """Prefer the benchmark with the most qubits in use, the most bases and the least else."""
        qubits = set(mcm.benchmark.design.qubits)
        return len(qubits & self._in_use), mcm.benchmark.mcms[mcm.measured], -len(qubits)
