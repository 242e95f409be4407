"""Running the samples of several circuits in shared jobs, and reading each Pauli's mean from them.

Rotations are parameters of a template. So the circuits of a sweep, which differ only in their
angles, have the same template, and go out as the rows of one PUB.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit, QuantumRegister
from qiskit.providers import Backend
from scipy import sparse

from .. import checks
from ..circuits import metadata
from ..circuits.circuit_set import LazyCircuits, Pub
from ..circuits.jobs import Cost
from ..circuits.memory import check_memory
from ..clifford import paulis
from ..design.design import Design
from ..outcomes import Datum, Outcomes
from ..records.reading import outcomes_of
from ..running import devices, routes
from ..running.data import TolerantData
from ..running.submission import plan_on_route, submit
from .correction import BasisSamples, Correction
from .dressed import DressedCircuits

#: The most values of ±1 that are held at once.
_MOST_SIGNS = 2**22


def device_of(backend: Any) -> tuple[Backend, Any]:
    """Return the backend and no Sampler, or a Sampler's backend and the Sampler."""
    device = backend if isinstance(backend, Backend) else devices.backend_of(backend)
    if getattr(device, "target", None) is None:
        raise TypeError(f"backend must be a BackendV2, or a Sampler on one, not {backend!r}.")
    sampler = None if device is backend else backend
    return device, sampler


class SampledCircuit:
    """The samples of one circuit, which are drawn only when their job is built.

    The bases take turns in a pattern that is repeated, each time at the next gain, so that a drift
    affects all alike.

    Args:
        counts: For each basis, the samples at each gain.
        mcms: A design whose MCMs all benchmarks share.
    """

    def __init__(
        self,
        correction: Correction,
        counts: Sequence[int],
        mcms: Design,
        device: Backend,
        rng: np.random.Generator,
    ):
        self._correction, self._mcms, self._device = correction, mcms, device
        self._seed = rng.integers(2**63)
        self._feed_forward, self._readings = correction.readings(device)
        self._in_pattern = [count // math.gcd(*counts) for count in counts]
        self.size = sum(counts) * len(correction.gains)
        # One sample of each basis shows the cost, and raises whatever all of them would.
        probe = self._dressed(np.flatnonzero(self._in_pattern), 1, {}, rng)
        self.cost, self.qubits, self.has_mcms = probe.cost(0), probe.qubits, probe.has_mcms

    def _dressed(
        self, pattern: np.ndarray, repeats: int, errors: Any, rng: np.random.Generator
    ) -> DressedCircuits:
        bases = [self._correction.sums.bases[number].pauli for number in pattern]
        return DressedCircuits(
            self._correction.circuit.layers,
            bases,
            self._mcms,
            self._device,
            count=repeats * len(pattern),
            rng=rng,
            errors=errors,
            real=self._feed_forward.real,
        )

    def draw(self) -> DressedCircuits:
        """Draw the samples, always the same, and keep what is needed to read them."""
        correction, rng = self._correction, np.random.default_rng(self._seed)
        pattern = rng.permutation(np.repeat(np.arange(len(self._in_pattern)), self._in_pattern))
        repeats = self.size // len(pattern)
        self._basis = np.tile(pattern, repeats)
        self._gain = np.repeat(np.arange(repeats) % len(correction.gains), len(pattern))
        self._fired = correction.draw(self._gain, rng)
        circuits = self._dressed(pattern, repeats, correction.letters(self._fired), rng)
        self._flips = circuits.flips
        return circuits

    def read(self, data: dict[int, Datum]) -> dict[int, BasisSamples]:
        """Return the samples of each basis that has any, from the ``data`` by their index."""
        indices = defaultdict(list)
        for index in sorted(data):
            indices[int(self._basis[index])].append(index)
        found = {}
        for number, rows in indices.items():
            members = self._correction.sums.bases[number].members
            outcomes = [outcomes_of(data[index], self._flips.shape[1]) for index in rows]
            step = max(_MOST_SIGNS // (len(members) * max(len(x.packed) for x in outcomes)), 1)
            chunks = [
                self._means(members, outcomes[k : k + step], rows[k : k + step])
                for k in range(0, len(rows), step)
            ]
            means, shots = map(np.concatenate, zip(*chunks, strict=True))
            fired = sparse.csr_array(self._fired[rows])
            found[number] = BasisSamples(self._gain[rows], fired, means, shots)
        return found

    def _means(
        self, members: np.ndarray, outcomes: list[Outcomes], rows: list[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return some Paulis' means (axes: sample, Pauli), and each sample's shots.

        A shot gives −1 if a Pauli's clbits have odd parity once the twirl's flips are undone. They
        are its readings, and the last readout of its qubits.
        """
        observed = [self._correction.sums.observed[number].pauli for number in members]
        num_clbits = self._flips.shape[1]
        clbit_of = {q: k for k, q in enumerate(self.qubits, start=num_clbits - len(self.qubits))}
        lengths = [len(of_sample.packed) for of_sample in outcomes]
        bits = (Outcomes.joined(outcomes) ^ np.repeat(self._flips[rows], lengths, axis=0)).T.copy()
        is_odd = self._feed_forward.apply(bits, observed)  # axes: Pauli, outcome
        for row, pauli, number in zip(is_odd, observed, members, strict=True):
            clbits = [*self._readings[number], *map(clbit_of.__getitem__, paulis.qubits_of(pauli))]
            row ^= np.bitwise_xor.reduce(bits[clbits], axis=0).astype(bool)
        repeats = np.concatenate(
            [np.ones(len(x.packed)) if x.counts is None else x.counts for x in outcomes]
        )
        starts = np.cumsum([0, *lengths[:-1]])
        shots = np.add.reduceat(repeats, starts)
        return 1 - 2 * (np.add.reduceat(is_odd * repeats, starts, axis=1) / shots).T, shots


class JoinedCircuits(LazyCircuits):
    """The samples of one circuit after those of another. Only one circuit's are held at a time."""

    def __init__(self, members: Sequence[SampledCircuit], num_qubits: int):
        super().__init__(QuantumRegister(num_qubits, "q"))
        self._members = members
        self._firsts = [0, *accumulate(member.size for member in members)]
        self._held: dict[int, DressedCircuits] = {}
        self.has_mcms = any(member.has_mcms for member in members)

    def __len__(self) -> int:
        return self._firsts[-1]

    def locate(self, index: int) -> tuple[int, int]:
        """Return the number of the member that has a circuit, and its index there."""
        number = bisect_right(self._firsts, index) - 1
        return number, index - self._firsts[number]

    def _drawn(self, number: int) -> DressedCircuits:
        if number not in self._held:
            self._held = {number: self._members[number].draw()}
        return self._held[number]

    def forget(self) -> None:
        """Free the twirls that are held."""
        self._held = {}

    def build(self, index: int) -> QuantumCircuit:
        """Build one circuit."""
        number, own_index = self.locate(index)
        circuit = self._drawn(number).build(own_index)
        circuit.name, circuit.metadata["index"] = f"mcmcb_{index}", index
        return circuit

    def pubs(self, job: slice, in_turns: bool = False) -> Iterator[Pub]:
        """Yield the circuits of a job, with one PUB for each distinct template."""
        start, stop, _ = job.indices(len(self))
        templates: dict[Hashable, QuantumCircuit] = {}
        rows = defaultdict(list)
        for number in range(self.locate(start)[0], self.locate(stop - 1)[0] + 1):
            first, circuits = self._firsts[number], self._drawn(number)
            for pub in circuits.pubs(slice(max(start - first, 0), stop - first)):
                templates.setdefault(key := _structure(pub.circuit), pub.circuit)
                own = pub.metadata["order"]
                rows[key].append((pub.angles, first + np.array(own), circuits.flips[own]))
        for key, template in templates.items():
            angles, order, flips = map(np.concatenate, zip(*rows.pop(key), strict=True))
            twirls = {"mitigation": True, **metadata.of_twirls(order.tolist(), flips)}
            yield Pub(template, angles, metadata.of_template(twirls, order.tolist()))

    def cost(self, index: int) -> Cost:
        """Return one circuit's cost."""
        return self._members[self.locate(index)[0]].cost

    def tally(self) -> list[tuple[Cost, int]]:
        """Return each distinct cost, with the number of circuits that have it."""
        costs: dict[str, Cost] = {}  # by their text, since an unknown duration is NaN
        counts: Counter[str] = Counter()
        for member in self._members:
            costs[repr(member.cost)] = member.cost
            counts[repr(member.cost)] += member.size
        return [(cost, counts[text]) for text, cost in costs.items()]


def _structure(template: QuantumCircuit) -> Hashable:
    """Return what is equal for two templates that differ only in the identity of the parameters."""

    def of(step: Any) -> Hashable:
        if step.is_control_flow():
            blocks = tuple(map(_structure, step.operation.blocks))
            return step.name, step.qubits, step.clbits, repr(step.operation.condition), blocks
        return step.name, step.qubits, step.clbits, *map(str, step.params)

    return tuple(map(of, template.data))


class TwirledRun:
    """The samples of some circuits, with their jobs planned. Nothing is sent or drawn yet."""

    def __init__(self, members: Sequence[SampledCircuit], backend: Any, shots: int, mcms: Design):
        device, sampler = device_of(backend)
        self._members, self._route = members, routes.choose(device, sampler, {"shots": shots})
        self._circuits = circuits = JoinedCircuits(members, device.target.num_qubits)
        check_memory(circuits, shots, self._route.form)  # which takes sizes that len() would not
        if circuits.has_mcms:
            self._route.require_simulable([mcms.mcm_instruction])
        qubits = sorted({qubit for member in members for qubit in member.qubits})
        self._plan = plan_on_route(self._route, circuits, qubits, None)
        self.data = TolerantData()

    def submit(self) -> None:
        """Send the jobs."""
        submit(self._plan, self._route, self.data)
        self._circuits.forget()

    def read(self) -> tuple[list[dict[int, BasisSamples]], bool]:
        """Wait, and return each circuit's samples by their basis, and whether none is missing."""
        by_member: list[dict[int, Datum]] = [{} for _ in self._members]
        for datum in self.data.block_for_results().data():
            number, index = self._circuits.locate(datum["metadata"]["index"])
            by_member[number][index] = datum
        total, arrived = len(self._circuits), sum(map(len, by_member))
        if 0 < arrived < total:
            checks.warn(
                f"{total - arrived} of {total} circuits are missing. The jobs that were sent are "
                f"{self.data.job_ids}."
            )
        return list(map(SampledCircuit.read, self._members, by_member)), arrived == total
