"""Refusing a run that would exhaust the memory, before anything is built or paid for."""

from __future__ import annotations

import sys
from contextlib import suppress
from enum import Enum, auto
from pathlib import Path

import psutil

from .circuit_set import LazyCircuits, Section
from .jobs import MAX_ANGLES, MAX_INSTRUCTIONS, num_repeats

#: Measured sizes. A template's instruction counts with its parameter, and with its copies.
_BYTES_PER_INSTRUCTION = 120
_BYTES_PER_TEMPLATE_INSTRUCTION = 900
_BYTES_PER_ANGLE = 32
#: The same while IBM's client encodes a job, which holds all its templates and angles at once.
_BYTES_PER_SENT_INSTRUCTION = 1300
_BYTES_PER_SENT_ANGLE = 48
_BYTES_PER_OUTCOME = 120
_BYTES_PER_SHOT = 24
_BYTES_PER_CIRCUIT = 2000
#: Where Linux shows the limit of a container, in cgroup versions 2 and 1.
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
#: Even at its limit, a process can reuse about this many bytes of what it already holds.
_REUSABLE = 1e8
#: Names the only limit from which the memory in use has already been subtracted.
_PROCESS_LIMIT = "this process's limit leaves"


class CircuitForm(Enum):
    """The form in which a run's circuits are held, which decides the memory that they take."""

    #: Circuits with parameters and a row of angles for each twirl, as a Sampler takes them.
    TEMPLATES = auto()
    #: The same, one template at a time, as our simulator takes them.
    STREAMED = auto()
    #: Bound circuits, built for one job at a time.
    BY_JOB = auto()
    #: Bound circuits, all at once.
    KEPT = auto()


def available_bytes() -> tuple[float, str]:
    """Return the most memory that a run can have, and what sets that limit."""
    limits = [(float(psutil.virtual_memory().total), "this machine has")]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append((float(Path(path).read_text()), "this container has"))
    if sys.platform != "win32":
        import resource

        used = psutil.Process().memory_info()
        for kind, size in (
            (resource.RLIMIT_AS, used.vms),
            (resource.RLIMIT_DATA, getattr(used, "data", 0)),
        ):
            soft_limit = resource.getrlimit(kind)[0]
            if soft_limit != resource.RLIM_INFINITY:
                limits.append((max(soft_limit - size, _REUSABLE), _PROCESS_LIMIT))
    return min(limits)


def most_angles(section: Section, spare_bytes: float) -> float:
    """Return the angles that a job of templates may hold, given what :func:`check_memory` spares.

    Each job repeats the templates, and IBM charges for loading it. So a job's angles may take as
    much memory as its templates, if half of the spare memory holds them.
    """
    of_templates = section.instructions * _BYTES_PER_SENT_INSTRUCTION / _BYTES_PER_SENT_ANGLE
    return max(min(of_templates, MAX_ANGLES + spare_bytes / 2 / _BYTES_PER_SENT_ANGLE), MAX_ANGLES)


def check_memory(run: LazyCircuits, shots: int, form: CircuitForm) -> float:
    """Raise if a run cannot fit in the memory, and else return the bytes that it leaves spare."""
    tally = run.tally()
    circuits = sum(count for _, count in tally)
    instructions = sum(count * cost.instructions for cost, count in tally)
    largest = max(cost.instructions for cost, _ in tally)
    size = circuits * (_BYTES_PER_CIRCUIT + shots * _BYTES_PER_SHOT)
    if form in (CircuitForm.TEMPLATES, CircuitForm.STREAMED):
        # Each bit is held packed, and unpacked while its setting is fitted.
        size += sum(count * shots * cost.clbits for cost, count in tally) // 2
        if form is CircuitForm.STREAMED:
            size += largest * _BYTES_PER_TEMPLATE_INSTRUCTION
            size += max(count * cost.angles for cost, count in tally) * _BYTES_PER_ANGLE
            size += instructions // 2  # the simulator keeps a byte for each single-qubit gate
        else:
            templates = max(section.instructions for section in run.sections)
            angles = sum(count * cost.angles for cost, count in tally) // len(run.sections)
            size += templates * num_repeats(templates, angles) * _BYTES_PER_SENT_INSTRUCTION
            size += min(2 * angles, MAX_ANGLES) * _BYTES_PER_SENT_ANGLE  # sections are unequal
    else:
        largest_job = max(min(instructions, MAX_INSTRUCTIONS), largest)
        at_once = instructions if form is CircuitForm.KEPT else largest_job
        size += at_once * _BYTES_PER_INSTRUCTION
        for cost, count in tally:
            # Counts hold each distinct outcome as text, with a byte for each clbit.
            distinct_outcomes = min(shots, 2 ** min(cost.clbits, 64))
            size += count * distinct_outcomes * (cost.clbits + _BYTES_PER_OUTCOME)
    available, whose = available_bytes()
    if whose != _PROCESS_LIMIT:
        size += psutil.Process().memory_info().rss
    if size > available:
        gigabytes = -(-size // 10**9)  # rounded up
        raise MemoryError(
            f"{circuits:,} circuits of {shots:,} shots need about {gigabytes:,} GB, and "
            f"{whose} {available / 1e9:.1f} GB. Lower num_samples, depths or shots."
        )
    return available - size
