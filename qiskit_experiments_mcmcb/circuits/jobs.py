"""What circuits cost, and how to split them into jobs that IBM's service accepts."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import psutil

#: IBM's limits per job: circuits times shots, and weighted instructions on any one qubit.
MAX_EXECUTIONS = 10_000_000
MAX_QUBIT_WEIGHT = 26_800_000
#: Our own limit, which keeps the circuits of one job near 600 MB while they are submitted.
MAX_INSTRUCTIONS = 5_000_000

_START_WEIGHT = 50
_WEIGHTS = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2}
_BYTES_PER_INSTRUCTION = 120
_BYTES_PER_OUTCOME = 120
_BYTES_PER_SHOT = 24
_BYTES_PER_CIRCUIT = 2000


class Cost(NamedTuple):
    """One circuit's weight on its busiest qubit, instructions, clbits and seconds per shot."""

    weight: int
    instructions: int
    clbits: int
    seconds: float


def instruction_weight(name: str, num_qubits: int) -> int:
    """Return what an instruction counts toward IBM's limit per qubit."""
    return _WEIGHTS.get(name, 5 if num_qubits == 2 else 10)


def split(
    costs: Iterable[Cost], shots: int, max_circuits: int | None, max_instructions: int | None
) -> list[slice]:
    """Cut a list of circuits into jobs, keeping their order."""
    if shots > MAX_EXECUTIONS:
        raise ValueError(f"shots={shots} is over the {MAX_EXECUTIONS} that one job may hold.")
    most = min(MAX_EXECUTIONS // shots, max_circuits or MAX_EXECUTIONS)
    jobs, start, stop, weight, size = [], 0, 0, 0, 0
    for cost in costs:
        own = cost.weight + _START_WEIGHT
        if own > MAX_QUBIT_WEIGHT:
            raise ValueError(
                f"One circuit counts as {own} instructions on a qubit, over the "
                f"{MAX_QUBIT_WEIGHT} that a job may hold. Use smaller depths."
            )
        too_large = max_instructions is not None and size + cost.instructions > max_instructions
        if stop > start and (stop - start == most or weight + own > MAX_QUBIT_WEIGHT or too_large):
            jobs.append(slice(start, stop))
            start, weight, size = stop, 0, 0
        stop, weight, size = stop + 1, weight + own, size + cost.instructions
    return [*jobs, slice(start, stop)]


def check_memory(tally: Iterable[tuple[Cost, int]], shots: int, keeps_circuits: bool) -> None:
    """Refuse a run that cannot fit in this machine; ``tally`` pairs costs with circuit counts."""
    size = circuits = 0
    for cost, count in tally:
        outcomes = min(shots, 2 ** min(cost.clbits, 64))
        size += count * (_BYTES_PER_CIRCUIT + outcomes * (cost.clbits + _BYTES_PER_OUTCOME))
        size += count * shots * _BYTES_PER_SHOT
        size += (count if keeps_circuits else 1) * cost.instructions * _BYTES_PER_INSTRUCTION
        circuits += count
    if size > (available := psutil.virtual_memory().total):
        raise MemoryError(
            f"{circuits:,} circuits of {shots:,} shots need about {size / 1e9:,.0f} GB, and this "
            f"machine has {available / 1e9:.0f} GB. Lower num_samples, depths or shots."
        )
