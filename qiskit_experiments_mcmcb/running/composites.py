"""Checking a run that one of Qiskit Experiments' composites is about to submit in its own way."""

from __future__ import annotations

import inspect
import warnings
from typing import Any

from qiskit.providers import Backend
from qiskit_experiments.framework import BaseExperiment

from . import devices, options

#: All that the framework hands to a Sampler that it makes; one that it is given gets only shots.
_PASSED_ON = ("rep_delay", "seed_simulator")


def check_composite(backend: Backend) -> dict[str, Any] | None:
    """Refuse what a composite would run elsewhere or drop, and return its run options.

    A component is not told how it will be submitted, so this finds ``run`` on the call stack.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not inspect.unwrap(BaseExperiment.run).__code__:
        frame = frame.f_back
    if frame is None or not {"experiment", "sampler"} <= frame.f_locals.keys():
        warnings.warn(
            "Cannot tell how this experiment is submitted. A device that is not IBM's needs "
            "backend_run=True, or Aer simulates it.",
            stacklevel=2,
        )
        return None
    composite = frame.f_locals["experiment"]
    sampler = frame.f_locals["sampler"]
    run_options = options.checked_options(vars(composite.run_options), backend)
    if composite._backend_run:
        options.for_backend(run_options, backend)
        return run_options
    options.check_sampler(sampler)
    if sampler is None or devices.is_runtime_sampler(sampler):
        devices.require_reachable(backend, "Pass backend_run=True to the composite's run().")
    taken = {"shots", "memory", *options.IMPLIED}
    if sampler is None:
        taken.update(_PASSED_ON)
    if devices.is_ibm(backend):
        advice = "Set it on a Sampler that you pass."
    else:
        advice = "Pass backend_run=True."
    options.refuse_others(run_options, taken, "A composite experiment", advice)
    return run_options
