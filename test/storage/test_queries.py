"""Searching the database."""

from datetime import date, datetime, timedelta, timezone

import numpy as np
import pytest
from qiskit.circuit.library import CXGate
from qiskit.quantum_info import Pauli, PauliList

from qiskit_experiments_mcmcb.storage import SQLiteExperimentService
from test.sample_runs import make_family, make_run, saved

NOON = datetime(2026, 3, 10, 12, tzinfo=timezone.utc)


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    service = SQLiteExperimentService(tmp_path_factory.mktemp("queries") / "results.db")
    family = make_family(service, day=20)
    family.tags = ["survey", "cold"]
    reverse = make_run(service, day=10, qubits=(1, 0), backend="beta", fidelity=0.9)
    reverse.tags = ["cold"]
    markov = make_run(service, day=1, qubits=(10, 11))
    markov.add_analysis_results(name="markovian", value=False, experiment="Markov", tags=["odd"])
    for data in (family, reverse, markov):
        saved(data)
    return service


@pytest.mark.parametrize(
    ("filters", "count"),
    [
        ({}, 16),
        ({"experiment_type": "Markov"}, 1),
        ({"experiment_type": "ParallelExperiment"}, 3),
        ({"backend": "beta"}, 3),
        ({"backend": ["alpha", "beta"]}, 16),
        ({"qubits": [0, 1]}, 3),
        ({"qubits": np.array([1, 0]), "backend": "beta"}, 3),
        ({"qubits": 1}, 6),
        ({"qubits": [1]}, 0),
        ({"name": "pauli_fidelity", "pauli": ["ZI", "ZZ"]}, 10),
        ({"name": "pauli'; --"}, 0),
        ({"pauli": "zi"}, 5),
        ({"pauli": PauliList(["ZI", "ZZ"])}, 10),
        ({"pauli": Pauli("ZZ")}, 5),
        ({"gate": "cx"}, 15),
        ({"gate": [CXGate(), "cz"], "backend": "beta"}, 3),
        ({"gate": "c"}, 0),
        ({"gate": []}, 0),
        ({"quality": "bad"}, 5),
        ({"quality": "unknown"}, 1),
        ({"tags": "cold"}, 12),
        ({"tags": ["cold", "survey"]}, 9),
        ({"tags": "odd"}, 1),
        ({"tags": "col"}, 0),
        ({"since": NOON}, 12),
        ({"since": NOON + timedelta(microseconds=1)}, 9),
        ({"until": "2026-03-10T13:59:00+02:00"}, 4),
        ({"until": NOON.astimezone().replace(tzinfo=None)}, 7),
        ({"since": date(2026, 3, 5), "until": str(NOON.astimezone().date())}, 3),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_filters(service, filters, count):
    assert len(service.query(**filters)) == count


def test_columns(service):
    found = service.query(backend="beta").set_index("pauli")
    row = found.loc["ZI"]
    assert (row.started, row.qubits, row.tags, row.gate) == (NOON, (1, 0), ("cold",), "cx")
    assert [row.value, row.std_dev, row.lower] == pytest.approx([0.9, 0.005, 0.88])
    assert found.value.dtype == float
    assert np.isnan(found.value["XX"])
    assert found.reason["XX"] == "The signal decayed too early."
    assert service.query(name="markovian").value.tolist() == [False]
    assert service.query().started.is_monotonic_increasing
    assert service.query(name="absent").value.empty


def test_runs(service):
    runs = service.runs()
    assert runs.qubits.tolist() == [(10, 11), (1, 0), (0, 1)]
    assert (runs.results.tolist(), runs.bad.tolist()) == ([4, 3, 9], [1, 1, 3])
    assert len(service.runs(children=True, tags="survey")) == 3
    assert len(service.runs(qubits=[1, 0], since="2026-03-05")) == 1
    assert len(service.query(experiment_id=runs.experiment_id.iloc[2])) == 9


@pytest.mark.parametrize(
    ("filters", "message"),
    [
        ({"qubit": 0}, "Unknown filter 'qubit'"),
        ({"qubits": "Q0"}, "'Q0'"),
        ({"quality": "fine"}, "'fine'"),
        ({"since": "yesterday"}, "'yesterday'"),
        ({"until": 2026}, "2026"),
        ({"backend": 5}, "not 5"),
    ],
)
def test_bad_filters_are_named(service, filters, message):
    for search in (service.query, service.runs):
        with pytest.raises(ValueError, match=message):
            search(**filters)


def test_runs_refuse_filters_of_results(service):
    with pytest.raises(ValueError, match=r"pauli=.'ZZ'"):
        service.runs(pauli="ZZ")


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    service = SQLiteExperimentService(tmp_path_factory.mktemp("mixed") / "results.db")
    parent = make_run(service, day=1, backend="mcm_simulator(fake_torino)")
    parent.tags = ["Cold"]
    parent.add_child_data(child := make_run(gate="ecr"))
    child.add_analysis_results(name="a", value=1, assumption="steady_rates", bound=np.inf)
    child.add_analysis_results(name="b", value=1, inner={"assumption": "steady_rates"})
    saved(parent)
    saved(make_run(service, day=2, gate="cz"))
    return service


def test_gate_and_assumption_find_results_and_their_runs(mixed):
    assert mixed.query(assumption="steady_rates").name.tolist() == ["a"]
    assert mixed.runs(gate="cz").backend.tolist() == ["alpha"]
    assert mixed.runs(gate="ecr", assumption="steady_rates").tags.tolist() == [("Cold",)]
    assert len(mixed.runs(gate="ecr", children=True)) == 2


@pytest.mark.parametrize(
    ("filters", "exists"),
    [
        *(
            ({"backend": name}, "mcm_simulator(fake_torino)")
            for name in ("ibm_torino", "FakeTorino", "mcm_simulator")
        ),
        ({"backend": "Alpha"}, "alpha"),
        ({"gate": "CZ"}, "cz"),
        ({"assumption": "Steady rates"}, "steady_rates"),
        ({"tags": "cold"}, "Cold"),
        ({"experiment_type": "cliffordmcmcyclebenchmark"}, "CliffordMCMCycleBenchmark"),
    ],
)
def test_a_near_miss_says_what_exists(mixed, filters, exists):
    for search in (mixed.query, mixed.runs):
        with pytest.warns(UserWarning) as said:
            assert search(**filters).empty
        assert [str(warning.message).partition("has [")[2] for warning in said] == [f"{exists!r}]."]
