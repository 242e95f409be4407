"""What circuits cost, and how to split them into jobs that IBM's service accepts."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable
from typing import NamedTuple

#: IBM's limits per job: circuits times shots, and weighted instructions on any one qubit.
MAX_EXECUTIONS = 10_000_000
MAX_QUBIT_WEIGHT = 26_800_000
#: About how many bits a job may broadcast for feed-forward, over all of its circuits.
MAX_BROADCASTS = 2400
#: IBM cancels a job after three hours, with no results. Ours aim to stay under one.
MAX_SECONDS = 3 * 3600
_AIMED_SECONDS = 3600
#: Our own limits, which keep a job's bound circuits or its templates' angles within about 1 GB.
MAX_INSTRUCTIONS = 5_000_000
MAX_ANGLES = 25_000_000
#: A Sampler holds about 1 kB for each instruction of a job's templates. So groups of a survey share
#: a job only while their templates have at most this many instructions.
MAX_TEMPLATE_INSTRUCTIONS = 500_000
#: What IBM adds to the usage for each *sub-job*, which is as much of a job as it loads at once.
JOB_SECONDS = 2.0
#: IBM does not publish the size of a sub-job. Cost estimates assume 300 circuits, its devices'
#: former limit per job. Where a job must stay under a time limit, a cautious 60 is assumed.
SUB_JOB, _SMALL_SUB_JOB = 300, 60
#: A job repeats its templates to keep the settings interleaved, at most this many times.
_MAX_REPEATS = 8
#: The budget of instructions for the repeats is one per ``_ANGLES_PER_INSTRUCTION`` angles, which
#: adds half to the upload. It is kept in this range: the lower end lets the default CZ benchmark
#: repeat its templates, and the upper end limits the memory.
_REPEAT_BUDGET = (140_000, 500_000)
_ANGLES_PER_INSTRUCTION = 18

_START_WEIGHT = 50
_WEIGHTS = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2}


class Cost(NamedTuple):
    """One circuit's size and seconds per shot. ``weight`` is IBM's count on its busiest qubit."""

    weight: int
    instructions: int
    clbits: int
    seconds: float
    angles: int
    #: The bits that its conditions read, each of which the device has to broadcast.
    broadcasts: int = 0


class JobLimits(NamedTuple):
    """What a job may hold, beside the limits of IBM's service."""

    circuits: float = math.inf
    instructions: float = math.inf
    angles: float = math.inf
    broadcasts: float = math.inf
    #: The usage at which the job is cancelled.
    seconds: float = MAX_SECONDS


class _Load(NamedTuple):
    """How much of each of a job's resources some circuits use, or may use."""

    circuits: float
    weight: float
    instructions: float
    angles: float
    broadcasts: float
    seconds: float


def instruction_weight(name: str, num_qubits: int) -> int:
    """Return what an instruction counts toward IBM's limit per qubit."""
    return _WEIGHTS.get(name, 5 if num_qubits == 2 else 10)


def num_sub_jobs(jobs: Iterable[slice]) -> int:
    """Return the sub-jobs that some jobs are expected to take."""
    return sum(math.ceil((job.stop - job.start) / SUB_JOB) for job in jobs)


def num_repeats(instructions: int, angles: int) -> int:
    """Return how often a job may repeat its templates, given their total size and angles."""
    least, most = _REPEAT_BUDGET
    affordable = min(max(angles // _ANGLES_PER_INSTRUCTION, least), most)
    return min(max(affordable // instructions, 1), _MAX_REPEATS)


def split(
    costs: Iterable[Cost], shots: int, pause: float, limits: JobLimits, first: int = 0
) -> list[slice]:
    """Cut the circuits from the ``first`` on into jobs; each shot ends with a ``pause``."""
    if shots > MAX_EXECUTIONS:
        raise ValueError(f"shots={shots} is over the {MAX_EXECUTIONS} that one job may hold.")
    # The time of a job is only an estimate, so a tenth of its limit is left spare.
    allowed = 0.9 * (min(limits.seconds, MAX_SECONDS) - JOB_SECONDS)
    capacity = _Load(
        circuits=min(MAX_EXECUTIONS // shots, limits.circuits),
        weight=MAX_QUBIT_WEIGHT,
        instructions=limits.instructions,
        angles=limits.angles,
        broadcasts=limits.broadcasts,
        seconds=min(allowed, _AIMED_SECONDS),
    )
    jobs = []
    start = stop = first
    job_load = _Load(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for cost in costs:
        weight = cost.weight + _START_WEIGHT
        seconds = shots * (pause + (0 if math.isnan(cost.seconds) else cost.seconds))
        if weight > MAX_QUBIT_WEIGHT:
            raise ValueError(
                f"One circuit counts as {weight} instructions on a qubit, over the "
                f"{MAX_QUBIT_WEIGHT} that a job may hold. Use smaller depths."
            )
        if cost.broadcasts > limits.broadcasts:
            raise ValueError(
                f"One circuit broadcasts {cost.broadcasts:,} bits for its feed-forward, over the "
                f"{limits.broadcasts:,} that a job on IBM's devices may. Use fewer conditions."
            )
        if seconds > allowed:
            raise ValueError(
                f"One circuit with shots={shots} makes a job of {seconds + JOB_SECONDS:,.1f} s, "
                f"and a job is cancelled at max_execution_time={min(limits.seconds, MAX_SECONDS)}."
            )
        circuit_load = _Load(1, weight, cost.instructions, cost.angles, cost.broadcasts, seconds)
        job_load = _Load(*map(operator.add, job_load, circuit_load))
        overfull = any(load > most for load, most in zip(job_load, capacity, strict=True))
        further_sub_jobs = math.ceil(job_load.circuits / _SMALL_SUB_JOB) - 1
        overfull |= job_load.seconds + further_sub_jobs * JOB_SECONDS > allowed
        if overfull and stop > start:
            jobs.append(slice(start, stop))
            start = stop
            job_load = circuit_load
        stop += 1
    return [*jobs, slice(start, stop)]
