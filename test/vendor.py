"""A Sampler and a backend that are neither IBM's nor known to the package."""

from itertools import count

from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2, JobStatus, JobV1, Options
from qiskit.result import Result

from test.transmons import Circuits


class Job(JobV1):
    def __init__(self, backend, name, result, status):
        super().__init__(backend, name)
        self._result, self._status = result, status

    def submit(self):
        raise NotImplementedError

    def result(self):
        if self._status != JobStatus.DONE:
            raise QiskitError("no result")
        return self._result

    def status(self):
        return self._status


class Vendor(BackendV2):
    """Returns hexadecimal counts. ``fates`` ends some jobs otherwise; ``edit`` alters results."""

    def __init__(self, simulator, fates=None, edit=None, options=None, memory=False):
        super().__init__(name="vendor")
        self._simulator, self._fates, self._edit = simulator, fates or {}, edit
        self._memory, self.jobs, self.asked = memory, [], []
        self.options.update_options(**(options or {}))

    target = property(lambda self: self._simulator.target)
    max_circuits = None

    @classmethod
    def _default_options(cls):
        return Options(shots=100)

    def run(self, circuits, **options):
        fate = self._fates.get(len(self.jobs), JobStatus.DONE)
        if isinstance(fate, Exception):
            raise fate
        self.asked.append(options)
        job = self._simulator.run(circuits, shots=options["shots"], memory=self._memory)
        result = job.result().to_dict()
        for entry in result["results"]:
            counts = entry["data"]["counts"]
            entry["data"]["counts"] = {hex(int(key, 2)): n for key, n in counts.items()}
            if self._edit:
                self._edit(entry)
        self.jobs.append(Job(self, f"job-{len(self.jobs)}", Result.from_dict(result), fate))
        return self.jobs[-1]


class OnTransmons(BackendV2):
    """Runs circuits on the three-level transmons."""

    def __init__(self, device, target, seed):
        super().__init__(name="transmons")
        self._device, self._target, self._seeds = device, target, count(1000 * seed)

    target = property(lambda self: self._target)
    max_circuits = None

    @classmethod
    def _default_options(cls):
        return Options(shots=100)

    def run(self, circuits, shots):
        seed = next(self._seeds)
        results = [
            {
                "shots": shots,
                "success": True,
                "header": {"metadata": datum["metadata"], "memory_slots": len(datum["memory"][0])},
                "data": {"counts": {hex(int(key, 2)): n for key, n in datum["counts"].items()}},
            }
            for datum in Circuits(circuits).run([self._device], shots, seed)
        ]
        about = {"backend_name": self.name, "backend_version": "1", "job_id": f"job-{seed}"}
        result = Result.from_dict({**about, "success": True, "results": results})
        return Job(self, about["job_id"], result, JobStatus.DONE)


class Recorder:
    """A sampler on an MCMSimulator that keeps what it is given, and runs none of it."""

    def __init__(self, backend):
        self._backend, self.jobs = backend, []

    def run(self, pubs, shots):
        self.jobs.append((pubs, shots))
        return self._backend.run([], shots=1)
