"""What the package has to make of the samples in ``frozen``."""

from collections import Counter

import numpy as np
import pytest

from qiskit_experiments_mcmcb.records import Run
from test.helpers import qubits_of
from test.stored_formats import design_of, flips_of, letters_of

#: Values and errors that an analysis of each sample gave, by Pauli or name and then qubits.
PINNED = {
    "mcm protocol": {
        ("ZI", 0, 1): (0.98389, 0.00356),
        ("ZZ", 0, 1): (0.97775, 0.00354),
        ("readout_error", 0): (0.00437, 0.00031),
    },
    "sparse": {
        ("X", 0): (0.99128, 0.00209),
        ("Y", 0): (0.98073, 0.00347),
        ("Z", 0): (0.98793, 0.00160),
        ("X", 1): (0.98443, 0.00169),
        ("Y", 1): (0.98649, 0.00843),
        ("Z", 1): (0.97981, 0.00447),
        ("XX", 0, 1): (0.98779, 0.00209),
        ("XY", 0, 1): (0.97255, 0.00406),
        ("XZ", 0, 1): (0.97278, 0.00405),
        ("YX", 0, 1): (0.97755, 0.00339),
        ("YY", 0, 1): (0.98041, 0.00505),
        ("YZ", 0, 1): (0.99261, 0.00812),
        ("ZX", 0, 1): (0.98789, 0.00721),
        ("ZY", 0, 1): (0.97859, 0.00490),
        ("ZZ", 0, 1): (0.97731, 0.00446),
        ("readout_error", 0): (0.00554, 0.00050),
        ("readout_error", 1): (0.01139, 0.00039),
    },
    "local": {
        ("XX", 0, 1): (0.98378, 0.00289),
        ("readout_error", 1): (0.01110, 0.00065),
    },
    "direct": {
        ("ZI", 0, 1): (0.97592, 0.00934),
        ("ZZ", 0, 1): (0.97266, 0.01424),
    },
    "postselected": {
        ("ZI", 0, 1): (0.95997, 0.02447),
        ("ZZ", 0, 1): (1.00417, 0.02670),
    },
    "mcm": {
        ("mcm_fidelity", 1): (0.98655, 0.00092),
        ("readout_error", 1): (0.01177, 0.00063),
    },
    "markov": {
        ("flip_fidelity", 1): (0.98818, 0.00111),
        ("readout_error", 1): (0.01139, 0.00079),
    },
    "settling": {
        ("mcm_fidelity", 0): (0.98120, 0.00123),
    },
    "blocks": {
        ("ZI", 0, 1): (0.9853, 0.0022),
        ("ZZ", 0, 1): (0.9804, 0.0022),
        ("XI", 0, 1): (0.9894, 0.0019),
        ("readout_error", 0): (0.0044, 0.0004),
    },
    "shot_records_v1": {
        ("ZI", 0, 1): (0.98579, 0.00201),
        ("ZZ", 0, 1): (0.98010, 0.00200),
        ("readout_error", 0): (0.00510, 0.00010),
    },
    "shot_records_v2": {
        ("ZI", 0, 1): (0.98511, 0.00177),
        ("ZZ", 0, 1): (0.97723, 0.00176),
        ("readout_error", 0): (0.00533, 0.00020),
    },
    "shot_records_v2_options": {
        ("ZI", 0, 1): (0.98391, 0.00220),
        ("ZZ", 0, 1): (0.98074, 0.00219),
        ("readout_error", 0): (0.00485, 0.00046),
        ("readout_error", 1): (0.01022, 0.00073),
    },
    "experiment_v1": {
        ("ZI", 1, 0): (1.01773, 0.02021),
        ("ZZ", 1, 0): (1.02888, 0.02043),
        ("readout_error", 1): (-0.00055, 0.00213),
    },
    "bound circuits": {
        ("XI", 1, 2): (0.99079, 0.00184),
        ("XZ", 1, 2): (0.98275, 0.00182),
        ("readout_error", 1): (0.01150, 0.00046),
    },
    "templates": {
        ("XI", 1, 2): (0.98594, 0.00192),
        ("XZ", 1, 2): (0.97581, 0.00190),
        ("readout_error", 1): (0.01111, 0.00034),
    },
    "survey templates": {
        ("XI", 1, 2): (0.99024, 0.00231),
        ("XZ", 1, 2): (0.98198, 0.00229),
        ("XI", 5, 6): (0.99138, 0.00137),
        ("XZ", 5, 6): (0.99723, 0.00138),
        ("readout_error", 1): (0.01043, 0.00040),
        ("readout_error", 5): (0.00091, 0.00014),
    },
}


def assert_pinned(data, sample):
    """Check each result within 1σ of its pinned value, and its error within a factor of 1.5.

    The shots are the same, so only another estimator or a misreading moves a result. Better
    estimators have moved them by nearly 1σ; what is smaller is for :func:`assert_read_exactly`.
    """
    found = {
        (row.pauli if row.name == "pauli_fidelity" else row.name, *qubits_of(row)): row.value
        for row in data.analysis_results(dataframe=True).itertuples()
    }
    for key, (value, error) in PINNED[sample].items():
        assert found[key].n == pytest.approx(value, abs=error), key
        assert error / 1.5 < found[key].s < error * 1.5, key


def assert_read_exactly(records, circuits):
    """Check an experiment's shot records against the circuits that a plain reader found."""
    assert len(circuits) == design_of(circuits[0]["metadata"])["num_circuits"]
    for read, stored in zip(records.data, circuits, strict=True):
        for field in ("metadata", "job_id", "counts", "memory"):
            assert read.get(field) == stored.get(field), (field, stored["metadata"]["index"])
    run = Run(records.data)
    _assert_design(run.design, design_of(circuits[0]["metadata"]))
    times = []
    for setting in run.settings:
        for record in run.shots(setting):
            for number, time in enumerate(record.time):
                _assert_circuit(record, number, circuits[time])
                times.append(time)
    assert sorted(times) == list(range(len(circuits)))


def _assert_design(design, fields):
    assert design.model_kind.value == fields["model_name"]
    for name in ("experiment", "twirled", "angle"):
        assert getattr(design, name) == fields[name], name
    for name in ("qubits", "measured", "edges"):
        assert np.array_equal(getattr(design, name), fields[name]), name
    assert design.protocol.name == fields["protocol"]
    assert design.settling_time == fields.get("settling_time", 0)
    assert (design.gate and design.gate.name) == (fields["gate"] and fields["gate"]["name"])


def _assert_circuit(record, number, circuit):
    """Check the bits that the estimators get of one circuit, by qubit and round."""
    metadata, flips = circuit["metadata"], flips_of(circuit["metadata"])
    measured = [q for q, letter in enumerate(letters_of(metadata)) if letter.islower()]
    assert (list(record.setting.measured), record.depth) == (measured, metadata["xval"])

    def clbits(rounds, final, k):
        return (*rounds[:, k].T.ravel().tolist(), *final[:, k].tolist())

    assert clbits(record.twirl, record.final_twirl, number) == tuple(flips)
    untwirled = {
        key: tuple(int(bit) ^ flip for bit, flip in zip(key[::-1], flips, strict=True))
        for key in circuit["counts"]
    }
    own = np.flatnonzero(record.circuit == number)
    outcomes = {k: clbits(record.readings, record.final, k) for k in own}
    shots = [outcomes[k] for k in record.outcome_of_shot.tolist() if k in outcomes]
    assert Counter(shots) == {untwirled[key]: n for key, n in circuit["counts"].items()}
    if "memory" in circuit:
        assert shots == [untwirled[key] for key in circuit["memory"]]
    else:
        assert record.order is None
