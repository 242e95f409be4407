"""Layers whose noise IBM's NoiseLearner measured, simulated and learned again with the defaults.

python -m benchmarks.learned_layers FILE [--protocol mcm] [layer ...]

FILE is an npz archive of the models in qiskit-community/qdc-challenges-2024 (Apache 2.0). Its keys
are <device>_<model>_<layer>_<field>, with the fields `qubits`, `ecr` (the gates), and for each
generator its `letters`, the two qubits that it is `on` (padded with -1) and its `rates`.
"""

import argparse
import warnings
from collections import Counter
from functools import partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap
from qiskit_ibm_runtime.fake_provider import FakeCusco, FakeStrasbourg

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, MCMSimulator, to_pauli_lindblad_map

from .common import in_workers, print_table

DEVICES = {"cusco": FakeCusco, "strasbourg": FakeStrasbourg}
#: A qubit is dead if the rates of the generators on it add up to more than this.
DEAD = 0.5
#: The models say nothing of readouts, and a fifth of FakeCusco's are reported as coin tosses.
MOST_MISREAD = 0.1
MISREADS = ("misread_0", "misread_1", "final_misread_0", "final_misread_1")


def living_layer(models, name):
    """Return the qubits, gates and generators, without dead qubits and their gates."""
    qubits, gates, letters, on, rates = (
        models[f"{name}_{field}"].tolist() for field in ("qubits", "ecr", "letters", "on", "rates")
    )
    terms = [
        (label, [q for q in pair if q >= 0], rate)
        for label, pair, rate in zip(letters, on, rates, strict=True)
    ]
    totals = Counter()
    for _, pair, rate in terms:
        totals.update(dict.fromkeys(pair, rate))
    dead = {q for q, total in totals.items() if total > DEAD}
    dead |= {q for gate in gates if dead.intersection(gate) for q in gate}
    return (
        sorted(set(qubits) - dead),
        [tuple(gate) for gate in gates if dead.isdisjoint(gate)],
        [term for term in terms if term[2] and dead.isdisjoint(term[1])],
        len(dead),
    )


def learn(path, protocol, name):
    qubits, gates, terms, num_dead = living_layer(np.load(path), name)
    device = DEVICES[name.split("_")[0]]()
    truth = PauliLindbladMap.from_sparse_list(terms, device.num_qubits)
    layer = QuantumCircuit(len(qubits))
    for gate in gates:
        layer.ecr(*map(qubits.index, gate))
    reported = MCMSimulator.from_backend(device).noise
    misreads = {
        field: {q: min(reported.at(field, q), MOST_MISREAD) for q in qubits} for field in MISREADS
    }
    backend = MCMSimulator.from_backend(
        device,
        seed=1,
        gate_errors={},
        one_qubit_error=0.0,
        layer_errors=[(gates, truth)],
        **misreads,
    )
    experiment = CliffordMCMCycleBenchmark(qubits, layer, model="sparse", protocol=protocol, seed=1)
    experiment.set_experiment_options(allow_faulty=True)  # by the snapshot, not by the model
    experiment.analysis.set_options(plot=False)
    data = experiment.run(backend).block_for_results()
    true_rates = {frozenset(zip(label, on, strict=True)): rate for label, on, rate in terms}
    rows = data.analysis_results("pauli_lindblad_rate", dataframe=True)
    pulls = []
    for row in rows[rows.quality == "good"].itertuples():
        key = frozenset(zip(row.pauli[::-1], (q.index for q in row.components), strict=True))
        pulls.append((row.value.n - true_rates.get(key, 0)) / row.value.s)
    try:
        with warnings.catch_warnings(action="ignore"):  # of the bad rates, which are counted here
            total = f"{to_pauli_lindblad_map(data).rates.sum():.3f}"
    except ValueError as error:
        total = str(error)
    good, worst = f"{len(pulls)} of {len(rows)}", f"{np.abs(pulls).max():.1f}"
    return [name, len(qubits), num_dead, good, worst, f"{truth.rates.sum():.3f}", total]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("layers", nargs="*", metavar="layer")
    parser.add_argument("--protocol", default="mcm")
    options = parser.parse_intermixed_args()
    names = options.layers or sorted({key.rpartition("_")[0] for key in np.load(options.file)})
    header = ["layer", "qubits", "left out", "good rates", "worst pull", "total rate", "exported"]
    table = in_workers(partial(learn, options.file, options.protocol), names)
    print_table(f'The defaults of `protocol="{options.protocol}"`', header, table)


if __name__ == "__main__":
    main()
