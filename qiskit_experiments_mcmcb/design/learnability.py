"""What standard cycle benchmarking can learn about a gate, and where an MCM has to help."""

from __future__ import annotations

import rustworkx as rx

from ..clifford import paulis
from ..clifford.gate import CliffordGate, GateLike

#: Listing Paulis takes time and memory that grow as 4^n.
_MAX_LISTED_QUBITS = 8


def weight_mismatch(gate: GateLike, pauli: str) -> tuple[int, ...]:
    """Return the gate's qubits on which exactly one of P and G† P G is the identity.

    This is the weight mismatch, Eq. (9) of the paper. By its Theorem 6, these are the qubits that
    have to be measured to learn the fidelity of P.

    >>> from qiskit.circuit.library import CXGate
    >>> weight_mismatch(CXGate(), "ZZ"), weight_mismatch(CXGate(), "IZ")
    ((0,), ())
    """
    parsed = CliffordGate.parse(gate)
    beta = paulis.checked(pauli, parsed.num_qubits)
    return tuple(paulis.qubits_of(parsed.mismatch(beta)))


def learnable_paulis(gate: GateLike) -> list[str]:
    """List the Paulis whose fidelities standard cycle benchmarking can learn.

    They are those without a weight mismatch: Theorem 1, Eq. (10) of the paper.

    >>> from qiskit.circuit.library import CXGate
    >>> learnable_paulis(CXGate())
    ['IZ', 'XI', 'XZ', 'YX', 'YY', 'ZX', 'ZY']
    """
    graph = pattern_transfer_graph(gate)
    return sorted(label for source, target, label in graph.weighted_edge_list() if source == target)


def num_gauge_parameters(gate: GateLike) -> int:
    """Count the degrees of freedom that standard cycle benchmarking leaves open.

    The log fidelities are weights on the edges of :func:`pattern_transfer_graph`, and only their
    sums around cycles can be learned. Those stay the same if each pattern gets a number, and each
    edge gains the difference of the numbers at its ends. That leaves a degree of freedom for each
    pattern, less one for each connected component, where a common number changes nothing.

    >>> from qiskit.circuit.library import CXGate, SwapGate
    >>> num_gauge_parameters(CXGate()), num_gauge_parameters(SwapGate())
    (2, 1)
    """
    graph = pattern_transfer_graph(gate)
    return int(graph.num_nodes() - rx.number_weakly_connected_components(graph))


def pattern_transfer_graph(gate: GateLike) -> rx.PyDiGraph:
    """Return the graph with an edge from the pattern of G† P G to that of P, for each Pauli P.

    A node holds its pattern, with 1 for each qubit that is not I; an edge holds the label of P.
    Standard cycle benchmarking learns exactly the products of fidelities around its cycles.

    >>> from qiskit.circuit.library import CXGate
    >>> graph = pattern_transfer_graph(CXGate())
    >>> graph.nodes(), sorted(graph.get_all_edge_data(1, 2))
    (['01', '10', '11'], ['YZ', 'ZZ'])
    """
    parsed = CliffordGate.parse(gate)
    n = parsed.num_qubits
    if n > _MAX_LISTED_QUBITS:
        raise ValueError(
            f"A gate of {n} qubits has too many Paulis to list; the limit is "
            f"{_MAX_LISTED_QUBITS}. Ask about single ones with weight_mismatch."
        )
    graph = rx.PyDiGraph()
    node = {}
    for bits, pattern in enumerate(paulis.subpatterns(range(n))):
        if pattern:  # the identity has no fidelity to learn
            node[pattern] = graph.add_node(f"{bits:0{n}b}")
    for beta in paulis.all_on(n):
        source = node[paulis.support(parsed.backward(beta))]
        graph.add_edge(source, node[paulis.support(beta)], paulis.to_label(beta, n))
    return graph
