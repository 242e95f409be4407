"""Checking run options, each of which is applied or else refused before any job."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Collection, Mapping
from typing import Any

from qiskit.providers import Backend
from qiskit_aer import AerSimulator

from .. import checks
from ..circuits.usage import ShotLimits
from ..simulation import MCMSimulator
from .devices import is_simulator, runs_on_aer

#: The shots of each twirl.
DEFAULT_SHOTS = 100
_MOST_TAGS = 8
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
    if len(tags) >= _MOST_TAGS:
        raise ValueError(
            f"job_tags has {len(tags)} tags, {list(tags)}. A job takes {_MOST_TAGS}, and one of "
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
        warnings.warn(
            f"{who} does not list the options {unlisted}, and may ignore them.", stacklevel=2
        )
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
        warnings.warn(
            "The Sampler's dynamical decoupling may differ between calibration and interleaved "
            "circuits. Use the experiment option dynamical_decoupling=True instead.",
            stacklevel=2,
        )
