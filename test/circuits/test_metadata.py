"""Circuit metadata on their way to a device and back."""

import json

import numpy as np
import pytest
from qiskit.circuit.library import CZGate
from qiskit_experiments.framework import ParallelExperiment
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder
from qiskit_ibm_runtime.fake_provider import FakeTorino

from qiskit_experiments_mcmcb import CliffordMCMCycleBenchmark, device_survey
from test.helpers import TINY


def parallel_circuits():
    parts = [
        CliffordMCMCycleBenchmark(np.array(q), CZGate(), seed=np.int64(1), **TINY)
        for q in ([1, 2], [4, 5])
    ]
    parallel = ParallelExperiment(parts, backend=FakeTorino())
    survey = device_survey(parallel.backend, [(1, 2), (4, 5)], **TINY)
    return [*parallel._transpiled_circuits()[:3], *survey._transpiled_circuits()[:3]]


def test_metadata_is_small_and_survives_the_runtime_encoder():
    circuits = parallel_circuits()
    for circuit in circuits:
        decoded = json.loads(json.dumps(circuit, cls=RuntimeEncoder), cls=RuntimeDecoder)
        assert repr(decoded.metadata) == repr(circuit.metadata)
        assert decoded == circuit
        assert len(json.dumps(circuit.metadata["composite_metadata"][0])) < 500


def test_metadata_survives_the_payload_of_the_sampler():
    preparing = pytest.importorskip("qiskit_ibm_runtime.executor_sampler.prepare")
    from qiskit_ibm_runtime import Executor, SamplerV2
    from qiskit_ibm_runtime.quantum_program.params_converters import (
        QUANTUM_PROGRAM_PARAMS_CONVERTERS,
    )

    circuits, backend = parallel_circuits(), FakeTorino()
    program, options = preparing.prepare(circuits, SamplerV2(backend).options, 10, backend=backend)
    converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS[Executor._SCHEMA_VERSION]
    payload = converter.encoder(program, options).model_dump_json()
    received, _ = converter.decoder(converter.model.model_validate_json(payload))
    returned = received.passthrough_data["post_processor"]["circuits_metadata"]
    assert json.dumps(returned) == json.dumps([circuit.metadata for circuit in circuits])
