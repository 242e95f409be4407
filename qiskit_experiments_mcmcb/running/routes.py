"""The two ways to a device: its own ``run``, and a Sampler."""

from __future__ import annotations

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import reduce
from typing import Any

from qiskit.primitives import BackendSamplerV2
from qiskit.providers import Backend, Job

from .. import checks
from ..circuits import metadata
from ..circuits.circuit_set import LazyCircuits
from ..circuits.memory import CircuitForm
from ..progress import progress
from ..simulation import MCMSimulator
from . import devices, dry_runs, options
from .manifest import IN_JOB, Manifest

#: Where Qiskit Runtime's Sampler keeps each run option.
_SAMPLER_OPTIONS = {
    "rep_delay": "execution.rep_delay",
    "max_execution_time": "max_execution_time",
    "job_tags": "environment.job_tags",
    "seed_simulator": "simulator.seed_simulator",
}
#: ``BackendSamplerV2`` runs each template's twirls consecutively, so drift would bias the decays.
#: Splitting the run into this many jobs spreads every template over time.
_INTERLEAVED_JOBS = 10

#: A job, and the metadata of what it holds in the order sent, in case the results lack it.
Sent = tuple[Job, list[dict[str, Any]] | None]


class Route(ABC):
    """A way to submit jobs, with the run options that have been checked for it."""

    form = CircuitForm.TEMPLATES
    #: Whether the jobs come from the backend's own ``run``.
    calls_backend = False

    def __init__(self, backend: Backend, run_options: dict[str, Any]):
        self.backend = backend
        self.options = run_options

    @property
    def is_dry_run(self) -> bool:
        """Whether the jobs will return random bits."""
        return "dry_run" in self.options or devices.is_dry_run(self.backend)

    def most_circuits(self, in_run: int) -> float:
        """Return the most circuits per job on this route, for a run of ``in_run`` circuits."""
        return math.inf

    def require_simulable(self, mcm_instructions: Collection[str]) -> None:
        """Raise if this route would give Aer an MCM that it does not know."""
        devices.require_simulable(self.backend, mcm_instructions)

    @abstractmethod
    def submit(self, circuits: LazyCircuits, job: slice, manifest: Manifest) -> Sent:
        """Submit some of the circuits as one job, tagged with the run's id where jobs have tags."""


def _with_manifest(about: dict[str, Any], manifest: Manifest) -> dict[str, Any]:
    """Add the manifest to the metadata of a job's first circuit, if the run has several jobs."""
    return {**about, IN_JOB: manifest.encode()} if manifest.num_jobs > 1 else about


def usual_form(backend: Backend | None) -> CircuitForm:
    """Return the circuits' form for a backend, or for the device that a fake one stands for."""
    if isinstance(backend, MCMSimulator):
        return CircuitForm.STREAMED
    ibm = backend is None or devices.is_ibm(backend) or devices.is_fake_ibm(backend)
    return CircuitForm.TEMPLATES if ibm else CircuitForm.BY_JOB


def choose(backend: Backend, sampler: Any, run_options: dict[str, Any]) -> Route:
    """Return the route to a backend: its own ``run``, unless it is IBM's or a Sampler is given."""
    if sampler is None and devices.is_ibm(backend):
        from qiskit_ibm_runtime import SamplerV2  # slow to import

        sampler = SamplerV2(backend)
    if sampler is None:
        return _BackendRoute(backend, run_options)
    return _SamplerRoute(backend, run_options, sampler)


class _BackendRoute(Route):
    calls_backend = True

    def __init__(self, backend: Backend, run_options: dict[str, Any]):
        super().__init__(backend, options.checked_options(run_options, backend))
        self._arguments = options.for_backend(self.options, backend)
        self._declared = options.declared_by(backend)
        configuration = getattr(backend, "configuration", lambda: None)()
        if "memory" in self._declared and getattr(configuration, "memory", True):
            self._arguments.setdefault("memory", True)  # the test for drift needs each shot
        self.form = (
            CircuitForm.STREAMED if isinstance(backend, MCMSimulator) else CircuitForm.BY_JOB
        )

    def submit(self, circuits: LazyCircuits, job: slice, manifest: Manifest) -> Sent:
        arguments = dict(self._arguments)
        if "shots" in arguments:
            arguments["shots"] = self.options["shots"]
        if "job_tags" in self._declared:
            arguments["job_tags"] = [*arguments.get("job_tags", ()), manifest.run]
        if self.form is CircuitForm.STREAMED:
            return self.backend.run(circuits.pubs(job), **arguments), None
        indices = range(len(circuits))[job]
        batch = [circuits.build(index) for index in progress(indices, "Building circuits")]
        if devices.runs_on_aer(self.backend):
            # Aer's automatic method can return only zeros for circuits without MCMs when a job
            # starts with one that has them.
            batch.sort(key=lambda circuit: circuit.num_clbits)
        for circuit in batch if self.is_dry_run else ():
            circuit.metadata[metadata.DRY_RUN] = True
        batch[0].metadata = _with_manifest(batch[0].metadata, manifest)
        sent = batch if len(batch) > 1 else batch[0]  # some providers refuse a list of one
        return self.backend.run(sent, **arguments), [circuit.metadata for circuit in batch]


class _SamplerRoute(Route):
    def __init__(self, backend: Backend, run_options: dict[str, Any], sampler: Any):
        options.check_sampler(sampler)
        self._sampler = sampler
        self._runtime = devices.is_runtime_sampler(sampler)
        taken = {"shots", "memory", *options.IMPLIED}  # a Sampler always returns each shot
        set_on_sampler = {}
        if self._runtime:
            devices.require_reachable(backend, "Leave the Sampler out.")
            for name in options.OF_SERVICE:
                set_on_sampler[name] = _option(sampler, _SAMPLER_OPTIONS[name])
            taken.update(options.OF_SERVICE)
            if devices.is_simulator(backend):
                taken.add("seed_simulator")
            if devices.is_ibm(backend) and _takes(sampler.run, "dry_run"):
                taken.add("dry_run")
        given = options.checked_options(run_options, backend)
        ibm = devices.is_ibm(backend)
        advice = "" if ibm else "Leave the Sampler out, or pass backend_run=True."
        options.refuse_others(given, taken, "The Sampler", advice)
        tags = [*(set_on_sampler.get("job_tags") or ()), *given.get("job_tags", ())]
        combined = {**set_on_sampler, **given, "job_tags": tags}
        super().__init__(backend, options.checked_options(combined, backend))
        if "seed_simulator" in given and devices.runs_on_aer(backend):
            checks.warn(
                "The Sampler gives every circuit the same seed_simulator, which correlates their "
                "noise and spoils the error bars. Leave the Sampler out."
            )

    def most_circuits(self, in_run: int) -> float:
        if isinstance(self._sampler, BackendSamplerV2) and not devices.runs_on_aer(self.backend):
            return math.ceil(in_run / _INTERLEAVED_JOBS)
        return math.inf

    def require_simulable(self, mcm_instructions: Collection[str]) -> None:
        if type(self._sampler).__module__.startswith(("qiskit.", "qiskit_")):  # others may know it
            super().require_simulable(mcm_instructions)

    def submit(self, circuits: LazyCircuits, job: slice, manifest: Manifest) -> Sent:
        pubs: list[tuple[Any, Any]] = []
        for circuit, angles, about in circuits.pubs(job, in_turns=True):
            if any(circuit is earlier for earlier, _ in pubs):
                circuit = circuit.copy()
            circuit.metadata = {**about, metadata.DRY_RUN: True} if self.is_dry_run else about
            pubs.append((circuit, angles))
        if devices.runs_on_aer(self.backend):  # as in the route without a Sampler
            pubs.sort(key=lambda pub: pub[0].num_clbits)
        pubs[0][0].metadata = _with_manifest(pubs[0][0].metadata, manifest)
        arguments = {
            name: self.options[name] for name in ("shots", "dry_run") if name in self.options
        }
        tags = [*self.options["job_tags"], manifest.run]
        with (
            self._applied({**self.options, "job_tags": tags}),
            dry_runs.explaining_refusal(self.backend.name),
        ):
            return self._sampler.run(pubs, **arguments), [circuit.metadata for circuit, _ in pubs]

    @contextmanager
    def _applied(self, run_options: dict[str, Any]) -> Iterator[None]:
        """Set the run options on the Sampler, and give it back as its owner left it."""
        if not self._runtime:  # any other Sampler has none of these options
            yield
            return
        before = []
        try:
            for name in run_options.keys() & _SAMPLER_OPTIONS.keys():
                *path, field = _SAMPLER_OPTIONS[name].split(".")
                group = reduce(getattr, path, self._sampler.options)
                before.append((group, field, getattr(group, field)))
                setattr(group, field, run_options[name])
            yield
        finally:
            for group, field, value in before:
                setattr(group, field, value)


def _option(sampler: Any, path: str) -> Any:
    """Return a Sampler's option; ``None`` if it is not set, which older releases call ``Unset``."""
    value = reduce(getattr, path.split("."), sampler.options)
    return value if isinstance(value, int | float | list) else None


def _takes(function: Any, name: str) -> bool:
    parameters = inspect.signature(function).parameters.values()
    return any(p.name == name or p.kind is p.VAR_KEYWORD for p in parameters)
