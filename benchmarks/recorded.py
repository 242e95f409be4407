"""Seeded plans, results, figures and exports of every protocol, model, estimator and assumption.

It uses public names alone and imports nothing beside it, so that it runs on any commit's package.

python benchmarks/recorded.py FILE [CASE ...]
"""

import pickle
import re
import sys
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate, SwapGate
from qiskit_experiments.framework import ExperimentData, ParallelExperiment
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from uncertainties import UFloat

import qiskit_experiments_mcmcb as mcmcb

CHANNEL = {"IX": 0.004, "XI": 0.0014, "XX": 0.001, "IZ": 0.002, "ZZ": 0.0008, "YZ": 0.0016}
SYMMETRIC = {"IZ": 0.002, "ZI": 0.001, "ZZ": 0.001}
LINE = [(0, 1), (1, 2), (2, 3), (3, 4)]
NOISE = {
    "one_qubit_error": 2e-4,
    "preparation_error": 0.01,
    "relaxation_before": 0.006,
    "relaxation_after": {0: 0.008, 1: 0.004, 2: 0.006, 3: 0.005},
    "misread_0": 0.002,
    "misread_1": 0.008,
    "final_misread_0": 0.016,
    "final_misread_1": 0.024,
    "idle_errors": {q: {"X": 0.001, "Z": 0.006} for q in range(3)},
}
WARM = {"excitation_before": 0.0004, "excitation_after": 0.0008}
LEAKY = {"leakage_from_1": 0.002, "leakage_stay": 0.9, "leaked_reads_1": 0.8}
DISTURBED = {
    "joint_misreads": {(0, 1): 0.001},
    "excess_after_mcm": {0: {"Z": 0.003}, 1: {"X": 0.001}},
    "mcm_errors_after": {0: {(0, 1): {"XX": 0.001}}},
    "leakage_per_gate": 0.001,
}
DRIFT = [(30_000, {}), (30_000, {"relaxation_before": 0.03, "one_qubit_error": 0.002})]
SMALL = {"depths": [2, 6, 16, 32], "num_samples": 12}
ASSUMPTIONS = ("clean_ground_state", "clean_projection", "none", "steady_rates", "symmetric_gate")
EVERY_ANALYSIS = [{"estimator": e, "assumption": a} for e in ("auto", "decay") for a in ASSUMPTIONS]
TWO_ANALYSES = [{"estimator": "decay"}, {"assumption": "none"}]
#: These differ from run to run.
_VARYING = ["experiment_id", "result_id", "created_time", "run_time"]


def simulator(channel=CHANNEL, drift=None, gate="cz", **changes):
    gates = {(gate, pair): channel for pair in LINE}
    noise = mcmcb.DeviceNoise(gate_errors=gates, **{**NOISE, **changes})
    return mcmcb.MCMSimulator(noise, coupling_map=LINE, seed=1, drift=drift)


def circuit_of(width, *pairs):
    circuit = QuantumCircuit(width, name="gates")
    for pair in pairs:
        circuit.cz(*pair)
    return circuit


def gate(what=None, options=None, qubits=None, **arguments):
    what = CZGate() if what is None else what
    size = {} if arguments.keys() & {"precision", "qpu_seconds"} else SMALL
    experiment = mcmcb.CliffordMCMCycleBenchmark(
        qubits or range(what.num_qubits), what, seed=1, **{**size, **arguments}
    )
    experiment.set_experiment_options(**(options or {}))
    return experiment


def plain(value):
    """Turn any output into dictionaries, lists, numbers and text."""
    if isinstance(value, UFloat):
        return {"value": value.n, "error": value.s}
    if isinstance(value, pd.DataFrame):
        return plain(value.drop(columns=_VARYING, errors="ignore").to_dict("records"))
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray | pd.Series):
        return [plain(item) for item in (value.tolist() if hasattr(value, "tolist") else value)]
    return value if isinstance(value, float | int | None) else str(value)


def outcome(function, *args, **kwargs):
    """Return what a call gives or raises, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = plain(function(*args, **kwargs))
        except (ValueError, TypeError) as error:
            result = f"{type(error).__name__}: {error}"
    return [result, [str(w.message) for w in caught if "UFloat objects" not in str(w.message)]]


def table(data):
    return plain(data.block_for_results().analysis_results(columns="all", dataframe=True))


def drawn(data):
    """Return the words and the curves of each figure."""
    figures = {}
    for name in data.figure_names:
        figure = data.figure(name).figure
        words = [text.get_text() for text in figure.findobj(lambda a: hasattr(a, "get_text"))]
        curves = [np.array(line.get_xydata()) for axes in figure.axes for line in axes.lines]
        figures[re.sub(r"_[0-9a-f]{8}\.svg", "", name)] = plain([words, curves])
    return figures


def artifacts(data):
    found = []
    for artifact in sorted(data.artifacts(), key=lambda artifact: artifact.name):
        content = artifact.data
        if artifact.name == "fit_summary":
            content = [content.method, content.success, content.chisq, content.ufloat_params]
        found.append([artifact.name, plain(getattr(content, "dataframe", content))])
    return found


def device_noise(data):
    noise = mcmcb.to_device_noise(data)
    fields = {name: value for name, value in vars(noise).items() if np.any(value)}
    fields["layer_errors"] = [
        (pairs, rates.to_sparse_list()) for pairs, rates in noise.layer_errors
    ]
    circuit = circuit_of(2, (0, 1))
    circuit.measure_all()
    circuit.cz(0, 1)
    numbers = re.findall(r"\(([-0-9.e]+)\)", str(mcmcb.to_stim_circuit(circuit, noise)))
    return fields, [float(number) for number in numbers]


def predictions(data, backend):
    model = mcmcb.ConsistentNoiseModel(data)
    circuit = QuantumCircuit(5, 2)
    circuit.cz(0, 1)
    circuit.measure([0, 1], [0, 1])
    circuit.cz(0, 1)
    found = [model.parameters, model.observations, model.null_space.shape]
    for read in (circuit, circuit_of(5, (0, 1), (0, 1), (0, 1))):
        found.append(outcome(model.predict, read, "IIIZZ"))
        found.append(outcome(model.mitigate, read, "IIIIZ", backend, num_samples=4, seed=1))
    return found


def layer_model(data):
    circuit = QuantumCircuit(2)
    with circuit.box():
        circuit.cz(0, 1)
    return [rates.to_sparse_list() for _, rates in mcmcb.to_layer_noise_model(data, circuit.data)]


def exports(data, backend):
    def channel():
        error = mcmcb.to_quantum_error(data, qubits=first)
        return error.probabilities

    first = data.metadata.get("component_metadata", [data.metadata])[0]["physical_qubits"]
    return {
        "lindblad": outcome(lambda: mcmcb.to_pauli_lindblad_map(data, first).to_sparse_list()),
        "channel": outcome(channel),
        "layer": outcome(layer_model, data),
        "device": outcome(device_noise, data),
        "model": outcome(predictions, data, backend),
        "pairs": outcome(mcmcb.survey_table, data),
    }


def plan(experiment, backend):
    planned = experiment.plan(backend)
    return [repr(planned), planned.settings, planned.expected_errors, planned.qpu_seconds]


def everything(experiment, backend, analyses=(), shots=200):
    """Plan, run, analyse in several ways, and export."""
    found = {"plan": outcome(plan, experiment, backend)} if hasattr(experiment, "plan") else {}
    experiment.set_run_options(shots=shots)
    data = experiment.run(backend).block_for_results()
    found["circuits"] = plain([datum["metadata"] for datum in data.data()[::50]])
    found.update(results=table(data), figures=drawn(data), artifacts=artifacts(data))
    found["exports"] = exports(data, backend)
    for options in analyses:
        again = mcmcb.analyze(data, plot=False, **options)
        found[str(options)] = [table(again), outcome(device_noise, again)]
    found["seconds"] = min(analysis_seconds(data) for _ in range(2))
    return found


def analysis_seconds(data):
    bare = ExperimentData()
    bare.add_data(data.data())
    start = time.process_time()
    mcmcb.analyze(bare, plot=False)
    return time.process_time() - start


def pooled():
    """A native gate that calibrates the MCMs of a composite one, and an MCM by itself."""
    backend = simulator(SYMMETRIC, **WARM)
    composite = circuit_of(2, (0, 1))
    composite.h([0, 1])
    composite.cz(0, 1)
    experiments = gate(protocol="monitored"), gate(composite), mcmcb.MCMCycleBenchmark([0], seed=1)
    runs = [experiment.run(backend, analysis=None) for experiment in experiments]
    data = mcmcb.analyze(runs, assumption="symmetric_gate", plot_components=True)
    return {"results": table(data), "figures": drawn(data), "exports": exports(data, backend)}


def plans():
    """Goals for each protocol, model, estimator and assumption."""
    backend, found = FakeManilaV2(), {}
    layer = QuantumCircuit(5)
    layer.cx([0, 3], [1, 4])
    for protocol in ("mcm", "monitored", "standard"):
        for options in EVERY_ANALYSIS if protocol != "standard" else [{}]:
            experiment = gate(CXGate(), protocol=protocol, precision=5e-4)
            experiment.analysis.set_options(**options)
            found[f"{protocol} {options}"] = outcome(plan, experiment, backend)
        others = {
            "untwirled": gate(CXGate(), {"twirl_measurements": False}, protocol=protocol),
            "swap": gate(SwapGate(), protocol=protocol, qpu_seconds=200),
            "sparse": gate(layer, protocol=protocol, model="sparse", qpu_seconds=300),
            "survey": mcmcb.device_survey(backend, protocol=protocol),
            "survey of 12 twirls": mcmcb.device_survey(backend, protocol=protocol, num_samples=12),
            "survey with a goal": mcmcb.device_survey(backend, protocol=protocol, precision=1e-3),
        }
        found |= {f"{protocol} {name}": outcome(plan, e, backend) for name, e in others.items()}
    return found


def cases():
    ladder, layer = circuit_of(3, (0, 1), (1, 2)), circuit_of(5, (0, 1), (2, 3))
    untwirled, few = {"twirl_measurements": False}, {**SMALL, "num_samples": 8}
    steered = [{"fixed_parameters": {"amplitude_0": 0.93}, "bounds": {"rate": [0.5, 0.99]}}]
    warm, leaky, drifting = simulator(**WARM), simulator(**LEAKY), simulator(drift=DRIFT)
    runs = {
        "default": (gate(depths=None, num_samples=None), simulator(), (), 100),
        "mcm": (gate(), warm, EVERY_ANALYSIS + steered),
        "monitored": (gate(protocol="monitored"), warm, EVERY_ANALYSIS),
        "standard": (gate(protocol="standard"), warm, EVERY_ANALYSIS[:5]),
        "direct": (gate(protocol="direct"), warm, EVERY_ANALYSIS[:5]),
        "postselected": (gate(protocol="postselected"), warm, EVERY_ANALYSIS[:5]),
        "planned": (gate(protocol="monitored", precision=1e-3), simulator(SYMMETRIC, **WARM)),
        "disturbed": (gate(protocol="monitored"), simulator(**LEAKY, **DISTURBED), TWO_ANALYSES),
        "leaky": (gate(), leaky, TWO_ANALYSES),
        "untwirled": (gate(options=untwirled), leaky, EVERY_ANALYSIS),
        "monitored untwirled": (gate(options=untwirled, protocol="monitored"), leaky, TWO_ANALYSES),
        "drift": (gate(num_samples=30), drifting, TWO_ANALYSES),
        "monitored drift": (gate(protocol="monitored", num_samples=30), drifting, TWO_ANALYSES),
        "few paulis": (gate(CXGate(), paulis=["ZI"]), simulator(gate="cx"), EVERY_ANALYSIS),
        "too noisy": (gate(protocol="monitored", **few), simulator(one_qubit_error=0.2)),
        "noiseless": (gate(**few), mcmcb.MCMSimulator(seed=1)),
        "three qubits": (gate(ladder, paulis=["ZZI", "IXI", "ZII"], **few), warm, TWO_ANALYSES),
        "local": (gate(ladder, model="local", **few), warm, TWO_ANALYSES),
        "sparse": (gate(layer, model="sparse", **few), warm, TWO_ANALYSES),
        "sparse monitored": (
            gate(layer, model="sparse", protocol="monitored", **few),
            warm,
            [*TWO_ANALYSES, {"assumption": "symmetric_gate"}],
        ),
        "an mcm": (mcmcb.MCMCycleBenchmark([0, 1], seed=1, **SMALL), leaky, EVERY_ANALYSIS),
        "markov": (mcmcb.BinomialMarkovianityTest([0], num_samples=40, seed=1), leaky),
        "markov with a gate": (
            mcmcb.BinomialMarkovianityTest([0, 1], gate=CZGate(), num_samples=40, seed=1),
            drifting,
        ),
        "survey": (
            mcmcb.device_survey(warm, LINE[:3], protocol="monitored", seed=1, **few),
            warm,
            [{"assumption": "symmetric_gate"}],
        ),
        "parallel": (ParallelExperiment([gate(**few), gate(qubits=[2, 3], **few)]), warm),
    }
    found = {name: partial(everything, *arguments) for name, arguments in runs.items()}
    return {**found, "pooled": pooled, "plans": plans}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    file, *names = sys.argv[1:]
    # Each case gets backends of its own, whose noise does not depend on the cases before.
    recorded = {name: cases()[name]() for name in names or cases()}
    with open(file, "wb") as output:
        pickle.dump(recorded, output)
