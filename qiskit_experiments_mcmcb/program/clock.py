"""Each qubit's time along a circuit, and the waits that bring qubits to the same time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

import rustworkx as rx

from .operations import Conditional, Operation, Wait

#: A wait of fewer seconds than this is a rounding error.
NO_TIME = 1e-12
#: The name and the seconds of each MCM that a qubit has been in or has waited for.
_Mcms = list[tuple[str, float]]


class QubitClocks:
    """Counts each qubit's time twice: in MCMs, and in seconds.

    The noise of a qubit that waits for an MCM is learned for that MCM as a whole. So a qubit that
    is behind gets a ``Wait`` for each MCM that it has missed, and one more for any seconds left.
    """

    def __init__(self, num_qubits: int):
        self.seconds = [0.0] * num_qubits
        #: For each qubit, how far its last MCM waits have overlapped with what it did meanwhile.
        self.overlaps: dict[int, float] = {}
        self._mcms: list[_Mcms] = [[] for _ in range(num_qubits)]
        #: For each clbit, the qubit that wrote it, and that qubit's MCMs and seconds by then.
        self._written: dict[int, tuple[int, int, float]] = {}
        self._met: set[tuple[int, ...]] = set()

    def measure(self, qubit: int, name: str, seconds: float, clbits: Iterable[int]) -> None:
        """Let an MCM pass."""
        self._mcms[qubit].append((name, seconds))
        self.seconds[qubit] += seconds
        for clbit in clbits:
            self._written[clbit] = qubit, len(self._mcms[qubit]), self.seconds[qubit]

    def meet(self, qubits: Collection[int]) -> list[Wait]:
        """Bring some qubits to the time of the latest."""
        self._met.add(tuple(qubits))
        return self._catch_up(qubits, *self._latest(qubits)) if qubits else []

    def read(self, qubit: int, clbits: Iterable[int], latency: float) -> list[Wait]:
        """Bring a qubit to the time at which some clbits have reached it."""
        written = [self._written[clbit] for clbit in sorted(clbits) if clbit in self._written]
        self._met.update((qubit, writer) for writer, _, _ in written)
        mcms = max(
            (self._mcms[writer][:count] for writer, count, _ in written), key=len, default=[]
        )
        arrival = max((seconds + latency for _, _, seconds in written), default=0.0)
        return self._catch_up([qubit], mcms, arrival)

    def end(self, read_last: Collection[int]) -> list[Wait]:
        """Let the last readouts coincide, among the qubits that have ever been joined."""
        graph = rx.PyGraph()
        graph.add_nodes_from(self._mcms)
        graph.add_edges_from_no_data([(qubits[0], q) for qubits in self._met for q in qubits[1:]])
        waits = []
        for joined in rx.connected_components(graph):
            readouts = sorted(joined.intersection(read_last))
            waits += self._catch_up(readouts, *self._latest(sorted(joined)))
        return waits

    def _latest(self, qubits: Collection[int]) -> tuple[_Mcms, float]:
        _, _, with_most = max((len(self._mcms[q]), self.seconds[q], -q) for q in qubits)
        return self._mcms[-with_most], max(self.seconds[q] for q in qubits)

    def _catch_up(self, qubits: Iterable[int], mcms: _Mcms, seconds: float) -> list[Wait]:
        waits = []
        for qubit in qubits:
            left = max(seconds - self.seconds[qubit], 0.0)
            self.seconds[qubit] += left
            if missed := mcms[len(self._mcms[qubit]) :]:
                self._mcms[qubit] += missed
                waits += [Wait((qubit,), *mcm) for mcm in missed]
                left -= sum(of_mcm for _, of_mcm in missed)
            if left > NO_TIME:
                waits.append(Wait((qubit,), "", round(left, 12)))
            if missed:
                self.overlaps[qubit] = max(-left, 0.0)
        return waits


def start_times(
    operations: Sequence[Operation],
    seconds: Sequence[float],
    clbits_written: Sequence[Iterable[int]],
    latency: float,
) -> tuple[list[float], float]:
    """Return when each operation starts, given its ``seconds``, and when the last one ends.

    Each operation runs as late as it can, as on IBM's devices. A conditional gate comes at least
    the ``latency`` after the operations that write its clbits.
    """
    # Going backward, these are the seconds from the next use of each bit to the circuit's end.
    of_qubit: dict[int, float] = defaultdict(float)
    of_clbit: dict[int, float] = defaultdict(float)
    before_end = []
    backward = zip(operations[::-1], seconds[::-1], clbits_written[::-1], strict=True)
    for operation, duration, clbits in backward:
        uses = [*map(of_qubit.__getitem__, operation.qubits), *(of_clbit.pop(c, 0) for c in clbits)]
        before_end.append(start := max(uses, default=0.0) + duration)
        of_qubit.update(dict.fromkeys(operation.qubits, start))
        if isinstance(operation, Conditional):
            for clbit in operation.condition.bits:
                of_clbit[clbit] = max(of_clbit[clbit], start + latency)
    total = max(before_end, default=0.0)
    return [total - start for start in reversed(before_end)], total
