"""Telling IBM's devices, simulators and other vendors' devices apart."""

from __future__ import annotations

import math
import sys
from collections.abc import Collection
from typing import Any

from qiskit.providers import Backend
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator

from ..circuits.usage import ShotLimits
from ..simulation import MCMSimulator
from .target_backend import TargetBackend

#: The width for unknown devices, which may not report their limit; Quantinuum's is 64 bits.
_NARROW_REGISTER = 32
#: This package takes seconds to import. Unless the user has done so, no backend can be from it.
_RUNTIME = "qiskit_ibm_runtime"


def is_ibm(backend: Backend | None) -> bool:
    """Tell whether a backend is a device of IBM's service, which only a Sampler can reach."""
    if _RUNTIME not in sys.modules:
        return False
    from qiskit_ibm_runtime import IBMBackend

    return isinstance(backend, IBMBackend)


def is_fake_ibm(backend: Backend | None) -> bool:
    """Tell whether a backend is a snapshot of one of IBM's devices."""
    if f"{_RUNTIME}.fake_provider" not in sys.modules:
        return False
    from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

    return isinstance(backend, FakeBackendV2) and type(backend).run is FakeBackendV2.run


def runs_on_aer(backend: Backend | None) -> bool:
    """Tell whether a backend's own ``run`` is a simulation by Aer."""
    if isinstance(backend, AerSimulator):
        return not isinstance(backend, MCMSimulator)
    return getattr(type(backend), "run", None) is GenericBackendV2.run or is_fake_ibm(backend)


def is_simulator(backend: Backend | None) -> bool:
    """Tell whether a backend is one of the simulators that we know."""
    return isinstance(backend, AerSimulator | BasicSimulator) or runs_on_aer(backend)


def register_width(backend: Backend | None) -> float:
    """Return the most clbits to put in one register."""
    if math.isfinite(listed := ShotLimits.of(backend).register_width):
        return listed
    takes_any = (
        isinstance(backend, TargetBackend | None) or is_simulator(backend) or is_ibm(backend)
    )
    return math.inf if takes_any else _NARROW_REGISTER


def takes_mcms_only_alone(backend: Backend | None) -> bool:
    """Tell whether a circuit with MCMs has to be a job of its own, as IonQ's provider demands."""
    return any(kind.__module__.startswith("qiskit_ionq") for kind in type(backend).__mro__)


def is_dry_run(backend: Backend | None) -> bool:
    """Tell whether a backend is one of the mocks to which IBM's service gives dry runs."""
    return str(getattr(backend, "name", "")).startswith("mock_") and is_ibm(backend)


def calibration_id(backend: Backend | None) -> str | None:
    """Return the id of the calibration that a backend was asked for, or ``None`` for its default.

    On IBM's devices it selects other pulses for the same instructions, and so other noise.
    """
    named = getattr(backend, "calibration_id", None)
    return named if isinstance(named, str) else None


def is_runtime_sampler(sampler: Any) -> bool:
    """Tell whether a Sampler is Qiskit Runtime's, by the options that only it has."""
    return hasattr(getattr(sampler, "options", None), "execution")


def backend_of(sampler: Any) -> Backend | None:
    """Return the backend that a Sampler runs on, if it says."""
    backend = getattr(sampler, "backend", None) or getattr(sampler, "_backend", None)
    return backend() if callable(backend) else backend


def require_reachable(backend: Backend, remedy: str) -> None:
    """Raise if Qiskit Runtime's Sampler would simulate a device in place of calling it."""
    if not (is_simulator(backend) or is_ibm(backend)):
        raise ValueError(
            f"Qiskit Runtime's Sampler would simulate {backend.name!r} on Aer, and never call the "
            f"device. {remedy}"
        )


def require_same(named: Backend, of_sampler: Backend) -> None:
    """Raise if a Sampler runs elsewhere than on the backend named, unless both are simulators."""
    if named.name != of_sampler.name and not (is_simulator(named) and is_simulator(of_sampler)):
        raise ValueError(f"The Sampler runs on {of_sampler.name!r}, not on {named.name!r}.")
    if calibration_id(named) != calibration_id(of_sampler):
        raise ValueError(
            f"The Sampler runs with calibration_id={calibration_id(of_sampler)!r}, not with the "
            f"backend's {calibration_id(named)!r}."
        )


def require_simulable(backend: Backend, mcm_instructions: Collection[str]) -> None:
    """Raise if Aer would be given an MCM that it does not know."""
    special = sorted(set(mcm_instructions) - {"measure", "reset"})
    if special and runs_on_aer(backend):
        raise ValueError(
            f"Aer, which simulates {backend.name}, cannot run mcm_instruction={special[0]!r}. Use "
            "MCMSimulator.from_backend(backend), or 'measure'."
        )
