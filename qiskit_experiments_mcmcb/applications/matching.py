"""Reading a user's circuit as a sequence of benchmarked gates and MCMs.

A benchmarked gate is recognised by its two-qubit gates as they were written, and by the one-qubit
gates between them. Equal Cliffords are not enough: three CXs are a CX, with three times its noise.
"""

from __future__ import annotations

import warnings
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

import stim

from ..circuits.conditions import ConditionalPauli
from ..circuits.native import dressing
from ..design import local
from ..design.design import Design
from ..design.gate import CARRIERS, ROTATIONS, Step
from .instructions import Fence, Item, Local, Measurement, Rotation, Wait


@dataclass(frozen=True, eq=False)
class Benchmarked:
    """An experiment, and how many bases its MCMs were calibrated in, by their measured places."""

    design: Design
    mcms: dict[tuple[int, ...], int]


class Gated(NamedTuple):
    """A benchmark's gate, on its qubits."""

    benchmark: Benchmarked


class Mcm(NamedTuple):
    """An MCM of a benchmark, of some of its places."""

    benchmark: Benchmarked
    measured: tuple[int, ...]

    @property
    def measured_qubits(self) -> tuple[int, ...]:
        """The device's qubits that it measures."""
        return self.benchmark.design.physical(self.measured)

    @property
    def num_bases(self) -> int:
        """The number of bases that it was calibrated in."""
        return self.benchmark.mcms[self.measured]


class Measured(NamedTuple):
    """An MCM into some clbits.

    Qubits in use beyond its benchmark's are ``waiting``, each with an MCM beside which its noise
    was learned, or else ``unknown``.
    """

    mcm: Mcm
    clbits: tuple[int, ...]
    waiting: dict[int, Mcm]
    unknown: tuple[int, ...]


Layer = Local | Rotation | Wait | ConditionalPauli | Gated | Measured


class _Match(NamedTuple):
    """The items that make up a benchmarked gate, by their numbers, and the layers for them."""

    used: list[int]
    layers: list[Layer]


def same_gate(a: Step, b: Step) -> bool:
    """Tell whether two steps do the same to the same qubits, in whichever order they list them."""
    if (a.qubits, a.images) == (b.qubits, b.images):
        return True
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
    clbit_of_qubit: dict[int, int] = {}
    while end:
        item = items[end - 1]
        if not isinstance(item, Measurement) or item.qubits[0] in clbit_of_qubit:
            break
        clbit_of_qubit[item.qubits[0]] = item.clbit
        end -= 1

    read_qubits = set(clbit_of_qubit)
    from_measure_all = set(clbit_of_qubit.values()) <= named
    reads_all = read_qubits == _qubits_in_use(items)
    after_barrier = end > 0 and isinstance(items[end - 1], Fence)
    is_mcm = any(
        set(benchmark.design.physical(measured)) == read_qubits
        for benchmark in benchmarks
        for measured in benchmark.mcms
    )
    if from_measure_all or (reads_all and (after_barrier or not is_mcm)):
        return items[:end], {clbit: q for q, clbit in clbit_of_qubit.items()}
    return items, {}


def _qubits_in_use(items: list[Item]) -> set[int]:
    """Return the qubits that have anything but barriers and delays."""
    qubits: set[int] = set()
    for item in items:
        if not isinstance(item, Fence | Wait):
            qubits.update(item.qubits)
    return qubits


def _clbits_of(item: Item) -> Collection[int]:
    if isinstance(item, ConditionalPauli):
        return item.condition.bits
    return [item.clbit] if isinstance(item, Measurement) else []


def layers_of(items: list[Item], benchmarks: Sequence[Benchmarked]) -> list[Layer]:
    """Group a circuit's items into what was benchmarked, or raise an error that names one."""
    return _Matcher(list(_with_benchmarked_rotations(items, benchmarks)), benchmarks).layers


def _with_benchmarked_rotations(
    items: list[Item], benchmarks: Sequence[Benchmarked]
) -> Iterator[Item]:
    """Write each rzz(±π/2) or the like as a benchmarked gate between one-qubit Cliffords."""
    on_pair = defaultdict(list)
    for design in (benchmark.design for benchmark in benchmarks):
        for step in design.model.gate.entangling_steps:
            qubits = design.physical(step.qubits)
            on_pair[frozenset(qubits)].append(Step(step.name, qubits, step.images))
    for item in items:
        if not isinstance(item, Step) or item.name not in ROTATIONS:
            yield item
            continue
        known = on_pair[frozenset(item.qubits)]
        ways = ((s, dressing(item.images, s.images, s.qubits != item.qubits)) for s in known)
        step, cliffords = next(((s, found) for s, found in ways if found), (item, None))
        if cliffords is None or any(same_gate(item, other) for other in known):
            yield item
            continue
        before, after = (list(map(Local, zip(item.qubits), side)) for side in cliffords)
        yield from before
        yield step
        yield from after


class _Matcher:
    """Takes the items in their order; a gate or an MCM takes its later items along."""

    def __init__(self, items: list[Item], benchmarks: Sequence[Benchmarked]):
        self._items = items
        self._benchmarks = benchmarks
        self._in_use = _qubits_in_use(items)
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
                if not isinstance(item, Fence) and item.qubits[0] in self._in_use:
                    self.layers.append(item)

    def _take(self, numbers: Iterable[int]) -> None:
        for k in set(numbers):
            self._taken.add(k)
            for q in self._items[k].qubits:
                self._queues[q].remove(k)

    def _add_gate(self, first: int, step: Step) -> None:
        """Add the largest benchmarked gate that holds ``step``, which is item ``first``."""
        with_gate = [benchmark for benchmark in self._benchmarks if benchmark.design.gate]
        candidates = [
            benchmark for benchmark in with_gate if set(step.qubits) <= set(benchmark.design.qubits)
        ]

        def size(benchmark: Benchmarked) -> int:
            return len(benchmark.design.model.gate.entangling_steps)

        for benchmark in sorted(candidates, key=size, reverse=True):
            match = self._as_written(benchmark) or self._as_a_whole(benchmark, first)
            if match and first in match.used:
                self._take(match.used)
                self.layers += match.layers
                return
        known = [
            f"{benchmark.design.model.gate.name!r} on {list(benchmark.design.qubits)}"
            for benchmark in candidates or with_gate
        ]
        if len(known) > 4:
            known = [*known[:4], "…"]
        raise ValueError(
            f"The circuit's {step.name!r} on qubits {list(step.qubits)} and the gates beside it do "
            f"not make up the benchmarked gate {' or '.join(known)}. Write that gate as it was "
            "benchmarked, or transpile the circuit to it."
        )

    def _as_written(self, benchmark: Benchmarked) -> _Match | None:
        """Match the front of the queues to a gate, one two-qubit step after the other.

        One-qubit gates at either end of the benchmarked gate need not be there, and are undone. If
        the gate starts with the Clifford E on a qubit where the circuit has W, then W and E† come
        before the gate. If it ends with F, then F† comes after it.
        """
        steps = benchmark.design.model.gate.steps
        has_barrier = any(not step.qubits for step in steps)
        passed_over = (Local, Fence) if has_barrier else (Local,)
        ahead = {q: iter(self._queues[q]) for q in benchmark.design.qubits}
        # The product of the gate's one-qubit steps on each qubit, since its last two-qubit step.
        expected = dict.fromkeys(ahead, 0)
        # The Clifford before the gate, for each qubit that has had a two-qubit step.
        before: dict[int, int] = {}
        leading: list[Layer] = []
        used: list[int] = []
        for step in steps:
            on = benchmark.design.physical(step.qubits)
            if len(on) == 1:
                expected[on[0]] = local.THEN[expected[on[0]], local.index_of(step.tableau)]
            if len(on) < 2:
                continue

            next_items = set()
            for q in on:
                written = 0  # the product of the circuit's one-qubit gates in the same stretch
                for k in ahead[q]:
                    item = self._items[k]
                    if q not in before and isinstance(item, Rotation | Wait):
                        leading += [Local((q,), written), item]
                        written = 0
                    elif not isinstance(item, passed_over):
                        next_items.add(k)
                        break
                    if isinstance(item, Local):
                        written = local.THEN[written, item.clifford]
                    used.append(k)
                else:
                    return None  # the circuit ends before the gate does
                if q not in before:
                    before[q] = local.THEN[written, local.INVERSE[expected[q]]]
                elif written != expected[q]:
                    return None
                expected[q] = 0

            # All the step's qubits must have reached one item, which does what the step does.
            if len(next_items) > 1:
                return None
            (k,) = next_items
            item = self._items[k]
            if not (isinstance(item, Step) and same_gate(item, Step(step.name, on, step.images))):
                return None
            used.append(k)
        entering = [Local((q,), clifford) for q, clifford in before.items()]
        leaving = [Local((q,), local.INVERSE[clifford]) for q, clifford in expected.items()]
        return _Match(used, [*leading, *entering, Gated(benchmark), *leaving])

    def _as_a_whole(self, benchmark: Benchmarked, first: int) -> _Match | None:
        """Match by the Clifford alone, where one side is a single step with no written circuit."""
        gate = benchmark.design.model.gate
        qubits = benchmark.design.qubits
        gate_is_unwritten = len(gate.steps) == 1 and gate.steps[0].name not in CARRIERS
        building_blocks = (*CARRIERS, *(step.name for step in gate.steps))
        product = stim.Tableau(len(qubits))
        for k, item in enumerate(self._items[first:], start=first):
            if k in self._taken or not isinstance(item, Step) or set(item.qubits) - set(qubits):
                break
            product.append(item.tableau, [qubits.index(q) for q in item.qubits])
            item_is_unwritten = k == first and item.name not in building_blocks
            if product == gate.tableau and (gate_is_unwritten or item_is_unwritten):
                return _Match(list(range(first, k + 1)), [Gated(benchmark)])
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
            if item.name != instruction and (item.name == "measure" or "reset" in item.name):
                warnings.warn(
                    f"The circuit's {item.name!r} is taken to be the model's MCM, {instruction!r}, "
                    "and is run as that.",
                    stacklevel=2,
                )
            elif item.name not in ("", instruction):
                raise ValueError(
                    f"The circuit's {item.name!r} on qubit {item.qubits[0]} is outside the model, "
                    f"whose MCMs are {instruction!r}."
                )
            clbits[item.qubits[0]] = item.clbit
            return True

        later = (k for k in range(first, len(self._items)) if k not in self._taken)
        self._take(list(takewhile(joins, later)))
        mcms = [
            Mcm(benchmark, measured)
            for benchmark in self._benchmarks
            for measured in benchmark.mcms
        ]
        self._take_partners(mcms, clbits, joins)
        while clbits:
            fitting = [mcm for mcm in mcms if set(mcm.measured_qubits) <= clbits.keys()]
            if not fitting:
                raise ValueError(
                    f"The circuit's 'measure' of qubit(s) {sorted(clbits)} is outside the model, "
                    "which has no MCM of just those. A monitored benchmark measures all its qubits "
                    "together; set its option calibrate_all_bases=True, or add an "
                    "MCMCycleBenchmark of these and their neighbours. A reset runs as an MCM too."
                )
            chosen = max(fitting, key=self._merit)
            waiting = {}
            unknown = []
            for q in sorted(self._in_use - set(chosen.benchmark.design.qubits)):
                beside = [
                    mcm
                    for mcm in mcms
                    if q in mcm.benchmark.design.qubits and q not in mcm.measured_qubits
                ]
                if beside:
                    waiting[q] = max(beside, key=lambda mcm: mcm.num_bases)
                else:
                    unknown.append(q)
            into_clbits = tuple(clbits.pop(q) for q in chosen.measured_qubits)
            self.layers.append(Measured(chosen, into_clbits, waiting, tuple(unknown)))

    def _take_partners(
        self, mcms: list[Mcm], clbits: dict[int, int], joins: Callable[[int], bool]
    ) -> None:
        """Complete MCMs whose measurements a transpiler has put apart, with gates between them."""
        served = {
            q for m in mcms if set(m.measured_qubits) <= clbits.keys() for q in m.measured_qubits
        }
        for mcm in mcms:
            if not (clbits.keys() - served).intersection(mcm.measured_qubits):
                continue
            fronts = [self._up_to_measurement(q) for q in mcm.measured_qubits if q not in clbits]
            if all(fronts) and all(joins(front[-1]) for front in fronts):
                leading = (self._items[k] for front in fronts for k in front)
                self.layers += [item for item in leading if isinstance(item, Local | Rotation)]
                self._take(k for front in fronts for k in front)
                served.update(mcm.measured_qubits)

    def _up_to_measurement(self, qubit: int) -> list[int]:
        """Return a qubit's next items, if they are gates and a measurement into a free clbit."""
        front = []
        for k in self._queues[qubit]:
            front.append(k)
            if isinstance(item := self._items[k], Measurement):
                earlier = (self._items[j] for j in range(k) if j not in self._taken)
                return [] if any(item.clbit in _clbits_of(other) for other in earlier) else front
            if not isinstance(item, Local | Rotation):
                break
        return []

    def _merit(self, mcm: Mcm) -> tuple[int, int, int, int]:
        """Rank by qubits measured, then by qubits in use, by bases, and by the fewest others."""
        qubits = set(mcm.benchmark.design.qubits)
        return len(mcm.measured), len(qubits & self._in_use), mcm.num_bases, -len(qubits)
