"""Finding the device that the command line names, and good qubits on it."""

from __future__ import annotations

import re
from typing import Any

from qiskit.providers import BackendV2, QiskitBackendNotFoundError

from ..circuits.device import Device


def ibm_service(account: str | None) -> Any:
    """Open one of the user's saved IBM accounts."""
    from qiskit_ibm_runtime import QiskitRuntimeService  # slow to import
    from qiskit_ibm_runtime.accounts import AccountNotFoundError

    try:
        return QiskitRuntimeService(name=account)
    except AccountNotFoundError:
        named = f" {account!r}" if account else ""
        raise ValueError(
            f"There is no saved IBM account{named}; save one with "
            "QiskitRuntimeService.save_account."
        ) from None


def ibm_backend(name: str, account: str | None, calibration_id: str | None) -> BackendV2:
    """Return a real device, with a calibration other than its default if one is named."""
    service = ibm_service(account)
    try:
        return service.backend(name, calibration_id=calibration_id)
    except QiskitBackendNotFoundError:
        names = sorted(backend.name for backend in service.backends())
    if calibration_id is not None and name in names:
        raise ValueError(f"The device {name} has no calibration {calibration_id!r}.")
    raise ValueError(f"The account has no device {name!r}; it has {', '.join(names) or 'none'}.")


def is_run_id(text: str) -> bool:
    """Return whether text is a run's whole id, a UUID, and not a part of one or a job's id."""
    return re.fullmatch(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", text.lower()) is not None


def ibm_jobs(ids: list[str], account: str | None) -> list[Any]:
    """Return some jobs; a run's id stands for all of its jobs."""
    service, jobs = ibm_service(account), []
    for text in ids:
        jobs += _jobs_of_run(service, text.lower()) if is_run_id(text) else [service.job(text)]
    return list({job.job_id(): job for job in jobs}.values())


def _jobs_of_run(service: Any, run_id: str) -> list[Any]:
    """Ask each instance of an account in turn, since ``service.jobs`` asks only one."""
    from qiskit_ibm_runtime.api.exceptions import RequestsApiError  # slow to import

    unreachable = ""
    for instance in service.instances():
        try:
            tagged = service.jobs(job_tags=[run_id], limit=None, instance=instance["crn"])
        except RequestsApiError as error:
            unreachable += f" The instance {instance['name']} could not be asked: {error}."
            continue
        if tagged:  # all of a run's jobs go to one instance
            return list(reversed(tagged))  # which come with the newest first
    raise ValueError(f"The account has no job of the run {run_id}.{unreachable}")


def fake_backend(name: str) -> BackendV2:
    """Return a snapshot of a device, whose name may be in any case and without its prefix."""
    from qiskit_ibm_runtime import fake_provider  # slow to import

    def plain(text: str) -> str:
        return re.sub(r"^(fake)?(ibm)?|v2$", "", text.lower().replace("_", ""))

    known = {
        plain(class_name): member
        for class_name, member in vars(fake_provider).items()
        if isinstance(member, type) and issubclass(member, BackendV2)
    }
    if plain(name) not in known:
        raise ValueError(
            f"There is no fake backend {name!r}; choose from {', '.join(sorted(known))}."
        )
    return known[plain(name)]()


def best_pair(backend: BackendV2) -> tuple[int, int]:
    """Return the coupler with the least gate and readout error."""
    device = Device(backend.target, tuple(range(backend.num_qubits)))
    gates = list(filter(None, (device.native_gate(a, b) for a, b in device.edges)))
    if not gates:
        raise ValueError(f"{backend.name} has no two-qubit gate.")

    def error(gate: tuple[str, tuple[int, int]]) -> tuple[int, float]:
        name, pair = gate
        errors = [device.reported("error", name, pair)]
        errors += [device.reported("error", "measure", [q]) for q in pair]
        return _rank(errors)

    _, best = min(gates, key=error)
    return best


def best_qubit(backend: BackendV2) -> int:
    """Return the qubit with the least readout error."""
    device = Device(backend.target, tuple(range(backend.num_qubits)))
    usable = [q for q in device.qubits if device.has("measure", [q])]
    return min(usable, key=lambda q: _rank([device.reported("error", "measure", [q])]))


def _rank(errors: list[float | None]) -> tuple[int, float]:
    """Return a key that sorts by the number of unreported errors, and then by the total error."""
    return errors.count(None), sum(filter(None, errors))
