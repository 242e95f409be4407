"""Checking run options before any job is submitted.

An option that is silently dropped can waste QPU time, so each is either applied or refused. The
checks cover a backend's ``run``, a Sampler's own options, and Qiskit Experiments' composite
experiments, which submit their components' circuits themselves.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Collection, Mapping
from typing import Any

from qiskit.providers import Backend
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import BaseExperiment

from .. import checks
from ..circuits.usage import ShotLimits
from ..simulation import MCMSimulator
from . import devices
from .devices import is_simulator, runs_on_aer

#: The shots of each twirl.
DEFAULT_SHOTS = 100
_MAX_TAGS = 8
#: Options that ask for what every run does anyway, once :func:`checked_options` has accepted them.
IMPLIED = ("meas_level", "meas_return", "init_qubits")
#: Options of IBM's service. A simulator takes them too, so that a run can be rehearsed.
OF_SERVICE = ("rep_delay", "job_tags", "max_execution_time")


def checked_options(options: Mapping[str, Any], backend: Backend | None) -> dict[str, Any]:
    """Return the options that are set, if a benchmark can be run with them on this backend."""
    given = {name: value for name, value in options.items() if value is not None}
    if given.get("meas_level", 2) != 2:
        raise ValueError(
            f"meas_level={int(given['meas_level'])} asks for IQ points, but the analysis needs "
            "classified bits, which is meas_level=2."
        )
    if not checks.flag(given.get("init_qubits", True), "init_qubits"):
        raise ValueError("init_qubits=False is not possible: every shot has to start in 0.")
    if not checks.flag(given.get("dry_run", False), "dry_run"):
        given.pop("dry_run", None)
    limits = ShotLimits.of(backend)
    limits.delay(given.get("rep_delay"))
    if "shots" in given:
        limits.check_shots(checks.integer(given["shots"], "shots", 1))
    if "max_execution_time" in given:
        checks.number(given["max_execution_time"], "max_execution_time", 1, math.inf)
    tags = checks.items(given.get("job_tags", ()), "job_tags")
    if wrong := [tag for tag in tags if not isinstance(tag, str)]:
        raise TypeError(f"Each of job_tags must be a string, not {wrong[0]!r}.")
    if len(tags) >= _MAX_TAGS:
        raise ValueError(
            f"job_tags has {len(tags)} tags, {list(tags)}. A job takes {_MAX_TAGS}, and one of "
            "those is the run's id."
        )
    return given


def refuse_others(
    options: Mapping[str, Any], taken: Collection[str], who: str, advice: str
) -> None:
    """Raise if an option would be dropped."""
    for name, value in options.items():
        if name not in taken:
            shown = f"{name}={value!r}" if len(repr(value)) < 40 else name
            raise ValueError(f"{who} cannot apply the run option {shown}. {advice}".strip())


def declared_by(backend: Backend) -> set[str]:
    """Return the options that a backend's ``run`` says that it takes."""
    options = set(getattr(backend, "options", None) or ())
    if runs_on_aer(backend):  # its options are Aer's, whatever it lists
        options |= set(AerSimulator._default_options())
    elif isinstance(backend, MCMSimulator):
        options = {"shots", "memory", "seed_simulator"}
    return options | set(list(inspect.signature(backend.run).parameters)[1:])


def for_backend(options: Mapping[str, Any], backend: Backend) -> dict[str, Any]:
    """Return the arguments of ``backend.run`` for what :func:`checked_options` gave."""
    declared = declared_by(backend) | {"shots"}
    who = f"The backend {backend.name!r}"
    if is_simulator(backend):
        refuse_others(options, {*declared, *IMPLIED, *OF_SERVICE, "memory"}, who, "")
        return {name: value for name, value in options.items() if name in declared}
    # A provider may take options that it does not list, but these are too costly to lose.
    costly = {*OF_SERVICE, "dry_run"} - declared
    refuse_others(options, options.keys() - costly, who, "It does not list it among its options.")
    if unlisted := sorted(options.keys() - {*declared, *IMPLIED, "memory"}):
        checks.warn(f"{who} does not list the options {unlisted}, and may ignore them.")
    return {
        name: value for name, value in options.items() if name in declared or name not in IMPLIED
    }


def check_sampler(sampler: Any) -> None:
    """Refuse a Sampler whose own options would change the circuits or their results."""

    def option(group: str, name: str) -> Any:
        return getattr(getattr(getattr(sampler, "options", None), group, None), name, None)

    for name in ("enable_gates", "enable_measure"):
        if option("twirling", name) is True:
            raise ValueError(
                f"The Sampler has twirling.{name}=True. These circuits are twirled already, and "
                "the analysis has to know each twirl; turn the Sampler's off."
            )
    kind = option("execution", "meas_type")
    if kind in ("kerneled", "avg_kerneled"):
        raise ValueError(
            f"The Sampler has meas_type={kind!r}, but the analysis needs 'classified'."
        )
    if option("execution", "init_qubits") is False:
        raise ValueError("The Sampler has init_qubits=False, but every shot has to start in 0.")
    passed_on = getattr(getattr(sampler, "options", None), "run_options", None)
    checked_options(passed_on if isinstance(passed_on, dict) else {}, None)
    if option("dynamical_decoupling", "enable") is True:
        checks.warn(
            "The Sampler's dynamical decoupling may differ between calibration and interleaved "
            "circuits. Use the experiment option dynamical_decoupling=True instead."
        )


#: The options besides shots that the framework sets on its own Sampler, but not on a user's.
_PASSED_ON = ("rep_delay", "seed_simulator")


def check_composite(backend: Backend) -> BaseExperiment | None:
    """Return the composite being run; raise if it would drop an option or simulate the device.

    A component is not told how it will be submitted, so this finds ``run`` on the call stack.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not inspect.unwrap(BaseExperiment.run).__code__:
        frame = frame.f_back
    if frame is None or not {"experiment", "sampler"} <= frame.f_locals.keys():
        checks.warn(
            "Cannot tell how this experiment is submitted. A device that is not IBM's needs "
            "backend_run=True, or Aer simulates it."
        )
        return None
    composite = frame.f_locals["experiment"]
    sampler = frame.f_locals["sampler"]
    run_options = checked_options(vars(composite.run_options), backend)
    if composite._backend_run:
        for_backend(run_options, backend)
        return composite
    check_sampler(sampler)
    if sampler is None or devices.is_runtime_sampler(sampler):
        devices.require_reachable(backend, "Pass backend_run=True to the composite's run().")
    taken = {"shots", "memory", *IMPLIED}
    if sampler is None:
        taken.update(_PASSED_ON)
    if devices.is_ibm(backend):
        advice = "Set it on a Sampler that you pass."
    else:
        advice = "Pass backend_run=True."
    refuse_others(run_options, taken, "A composite experiment", advice)
    return composite
