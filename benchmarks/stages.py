"""The wall time of each stage of the default monitored survey, as JSON.

``classical.py`` runs this as a script on each commit, so it uses only the public interface.
"""

import json
import tempfile
import time
from pathlib import Path

from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_experiments_mcmcb import (
    MCMCycleBenchmark,
    MCMSimulator,
    SQLiteExperimentService,
    device_survey,
)


def stages(folder):
    """Yield the name of each stage once it has ended."""
    simulator = MCMSimulator.from_backend(FakePittsburgh(), seed=1)
    MCMCycleBenchmark([0], num_samples=5).run(simulator).block_for_results()  # which compiles
    yield "start"
    survey = device_survey(simulator, protocol="monitored", seed=1)
    survey.plan()
    yield "plan"
    data = survey.run(analysis=None).block_for_results()
    yield "simulate"
    data = survey.analysis.run(data).block_for_results()
    assert not data.errors()
    yield "analyse"
    service = SQLiteExperimentService(Path(folder, "results.db"))
    if hasattr(service, "save"):
        service.save(data)
    else:
        data.service = service
        data.save(suppress_errors=False)
    yield "save"


if __name__ == "__main__":
    seconds, last = {}, time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        for stage in stages(scratch):
            seconds[stage], last = time.perf_counter() - last, time.perf_counter()
    print(json.dumps(seconds))
