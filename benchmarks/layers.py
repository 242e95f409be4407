"""The sparse model of a layer of FakePittsburgh: its accuracy, and its cost against width."""

import sys

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMSimulator

from .common import coverage, in_workers, peak_gigabytes, print_table, pulls, timed

WIDTHS = (16, 32, 64, 128, 156)


def layer_on(backend, width):
    """Return the first qubits of a backend, a layer of its working CZs, and all their couplers."""
    edges = sorted({tuple(sorted(e)) for e in backend.coupling_map if max(e) < width})
    graph = rx.PyGraph()
    graph.add_nodes_from(range(width))
    graph.add_edges_from_no_data([e for e in edges if backend.target["cz"][e].error < 0.02])
    pairs = sorted(tuple(sorted(pair)) for pair in rx.max_weight_matching(graph, True))
    layer = QuantumCircuit(width)
    for pair in pairs:
        layer.cz(*pair)
    return layer, pairs, edges


def crosstalk(width, edges, rng):
    """Return uneven noise: a fifth of all generators have a rate, on every coupler and qubit."""
    terms = [(a, [q]) for q in range(width) for a in "XYZ"]
    terms += [(a + b, list(edge)) for edge in edges for a in "XYZ" for b in "XYZ"]
    return [(*term, rng.exponential(4e-4)) for term in terms if rng.random() < 0.2]


def true_fidelities(simulator, layer, rows):
    labels = []
    for row in rows.itertuples():
        letters = dict(zip((c.index for c in row.components), row.pauli[::-1], strict=True))
        labels.append("".join(letters.get(q, "I") for q in reversed(range(layer.num_qubits))))
    return list(simulator.true_fidelities(layer, range(layer.num_qubits), labels).values())


def learn(width, figures=None):
    backend = FakePittsburgh()
    layer, pairs, edges = layer_on(backend, width)
    terms = crosstalk(width, edges, np.random.default_rng(width))
    noise = [(pairs, PauliLindbladMap.from_sparse_list(terms, width))]
    simulator, idle = (
        MCMSimulator.from_backend(backend, seed=1, layer_errors=noise),
        peak_gigabytes(),
    )
    experiment = CliffordMCMCycleBenchmark(
        range(width), layer, model="sparse", depths=[2, 8, 20, 40], num_samples=20, seed=1
    )
    running, data = timed(lambda: experiment.run(simulator, analysis=None).block_for_results())
    analysing, data = timed(lambda: experiment.analysis.run(data).block_for_results())
    memory = peak_gigabytes() - idle
    rows = data.analysis_results("pauli_fidelity", dataframe=True)
    good = rows[rows.quality == "good"]
    z = pulls(good.value, true_fidelities(simulator, layer, good))
    for name in data.figure_names if figures else ():
        data.figure(name).figure.savefig(f"{figures}/{name.split('_')[0]}_{width}.png", dpi=90)
    return [
        width,
        len(experiment.plan(simulator).settings),
        f"{len(good)} of {len(rows)}",
        f"{np.median([v.s for v in good.value]):.5f}",
        f"{np.sqrt(np.mean(z**2)):.2f}",
        *coverage(z),
        *(
            f"{1e3 * cost / width:.{digits}f}"
            for cost, digits in ((running, 0), (analysing, 0), (memory, 1))
        ),
    ]


def main():
    figures = [sys.argv[1] if len(sys.argv) > 1 else None] * len(WIDTHS)
    print_table(
        "A layer of CZs with cross-talk",
        [
            *("qubits", "settings", "good fidelities", "median σ", "r.m.s. pull", "within 1σ"),
            *("within 2σ", "run, ms a qubit", "analysis, ms a qubit", "MB a qubit"),
        ],
        in_workers(learn, WIDTHS, figures, fresh=True),
    )


if __name__ == "__main__":
    main()
