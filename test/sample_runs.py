"""Runs in the shape of this package's, for the tests of the database and the report."""

import base64
from datetime import datetime, timezone

import numpy as np
from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import (
    AnalysisResultData,
    ArtifactData,
    BaseAnalysis,
    ExperimentData,
)
from uncertainties import ufloat


def svg(text):
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" width="90" height="30">'
        f'<text y="20">{text}</text></svg>'
    ).encode()


def make_run(service=None, *, day=1, qubits=(0, 1), backend="alpha", gate="cx", fidelity=0.99):
    """Return a run with two correlated fidelities, a bad one, a figure and an artifact."""
    data = ExperimentData(
        service=service, start_datetime=datetime(2026, 3, day, 12, tzinfo=timezone.utc)
    )
    data.experiment_type = "CliffordMCMCycleBenchmark"
    data._db_data.backend = backend
    data.metadata["physical_qubits"] = list(qubits)
    gauge = ufloat(0, 0.004)
    values = {
        "ZI": ufloat(fidelity, 0.003) + gauge,
        "ZZ": ufloat(fidelity - 0.01, 0.003) - gauge,
        "XX": ufloat(np.nan, np.nan),
    }
    for pauli, value in values.items():
        bad = pauli == "XX"
        data.add_analysis_results(
            name="pauli_fidelity",
            value=value,
            components=[Qubit(qubit) for qubit in qubits],
            quality="bad" if bad else "good",
            pauli=pauli,
            gate=gate,
            learnable=np.bool_(bad),
            lower=np.nan if bad else fidelity - 0.02,
            reason="The signal decayed too early." if bad else None,
        )
    data.add_figures(svg(f"day {day}"), "decays.svg")
    data.add_artifacts(ArtifactData("decays", {"depths": np.arange(4) * day}))
    return data


def make_family(service=None, **options):
    """Return a run like :func:`make_run`'s with two such children, on other qubits."""
    data = make_run(**options)
    data.experiment_type = "ParallelExperiment"
    for qubits in [(2, 3), (4, 5)]:
        data.add_child_data(make_run(qubits=qubits, **options))
    if service is not None:
        data.service = service
    return data


def saved(data):
    data.save(suppress_errors=False)
    return data


def contents(data):
    """Return what a run and its children hold, in a form that can be compared."""
    table = data.analysis_results(dataframe=True, columns="all")
    columns = sorted(set(table) - {"experiment_id", "result_id"})
    table = table[columns].assign(value=[f"{value:.10e}" for value in table.value])
    return {
        "run": (data.experiment_type, data.backend_name, data.tags, data.notes, data.job_ids),
        "results": table.fillna(np.nan).replace({np.nan: None, "unknown": None}).to_dict("records"),
        "figures": [data.figure(name).name for name in data.figure_names],
        "artifacts": sorted((item.name, item.artifact_id, item.dtype) for item in data.artifacts()),
        "children": [contents(child) for child in data.child_data()],
    }


def shot_record(seed, size=300_000):
    return base64.b64encode(np.random.default_rng(seed).bytes(size)).decode()


class Relabel(BaseAnalysis):
    """Gives a result, an artifact and a figure under the sample runs' names, once it may go."""

    def __init__(self, value, go=None):
        super().__init__()
        self.value, self.go = value, go
        self.set_options(figure_names=["decays.svg"])

    def _run_analysis(self, experiment_data):
        assert self.go is None or self.go.wait(30)
        results = [
            AnalysisResultData("pauli_fidelity", ufloat(self.value, 0.01), quality="good"),
            ArtifactData("decays", self.value),
        ]
        return results, [svg(self.value)]


def analysable(data):
    data.add_data({"counts": {"0": 1}})
    return data
