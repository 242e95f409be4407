"""Which qubits wait for an MCM, by the schedule.

An MCM takes tens of times as long as a gate, so time is counted in MCMs alone. Qubits that meet, at
a gate, a barrier or a condition, have to be at one time, and those that are early have waited.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable

import rustworkx as rx

#: A qubit, and the name of the MCM that it waits for.
Wait = tuple[int, str]


class McmClock:
    """Each qubit's time, as the names of the MCMs that it has been in or has waited for."""

    def __init__(self, num_qubits: int):
        self._past: list[list[str]] = [[] for _ in range(num_qubits)]
        #: For each clbit, the qubit that wrote it and its time by then.
        self._written: dict[int, tuple[int, int]] = {}
        self._met: set[tuple[int, ...]] = set()

    def measure(self, qubit: int, name: str, clbit: int) -> None:
        """Let an MCM pass."""
        self._past[qubit].append(name)
        self._written[clbit] = qubit, len(self._past[qubit])

    def meet(self, qubits: Collection[int]) -> list[Wait]:
        """Bring some qubits to the time of the latest."""
        self._met.add(tuple(qubits))
        return self._catch_up(qubits, max((self._past[q] for q in qubits), key=len, default=[]))

    def read(self, qubit: int, clbits: Iterable[int]) -> list[Wait]:
        """Bring a qubit to the time at which some clbits are known."""
        waits = []
        for writer, time in filter(None, map(self._written.get, sorted(clbits))):
            self._met.add((qubit, writer))
            waits += self._catch_up([qubit], self._past[writer][:time])
        return waits

    def end(self, read_last: Collection[int]) -> list[Wait]:
        """Let the last readouts coincide, among the qubits that have ever been joined."""
        graph = rx.PyGraph()
        graph.add_nodes_from(self._past)
        graph.add_edges_from_no_data([(qubits[0], q) for qubits in self._met for q in qubits[1:]])
        waits = []
        for joined in rx.connected_components(graph):
            latest = max((self._past[q] for q in sorted(joined)), key=len)
            waits += self._catch_up(sorted(joined.intersection(read_last)), latest)
        return waits

    def _catch_up(self, qubits: Iterable[int], latest: list[str]) -> list[Wait]:
        waits = []
        for qubit in qubits:
            if missed := latest[len(self._past[qubit]) :]:
                self._past[qubit] += missed
                waits += [(qubit, name) for name in missed]
        return waits


def by_mcm(waits: Iterable[Wait]) -> list[tuple[tuple[int, ...], str]]:
    """List the qubits that wait for each MCM instruction, each as often as it does."""
    qubits = defaultdict(list)
    for qubit, name in waits:
        qubits[name].append(qubit)
    return [(tuple(waiting), name) for name, waiting in qubits.items()]
