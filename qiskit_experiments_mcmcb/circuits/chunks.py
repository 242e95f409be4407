"""Sizing jobs and their PUBs, so that IBM's service can cut a job into chunks.

The service runs a job in *chunks*, each of which has to fit in one loop over the shots. Every chunk
takes rows from every PUB, and the *smallest chunk* takes one row of the smallest PUB. With PUBs of
n_i rows it therefore has Σ ⌊n_i / min n⌋ circuits, and a PUB of one row makes it the whole job
(qiskit-ibm-runtime, pull request 2624). IBM does not publish how much a loop holds, so the smallest
chunk is kept under the size that a sub-job is taken to have.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .jobs import SUB_JOB

#: A template that is to share a job with N circuits is planned with N / 250 rows or more. The rest
#: of the sub-job's 300 is a margin for rounding.
_CIRCUITS_PER_ROW = 250


def least_rows(num_circuits: float) -> int:
    """Return the rows that each template needs, so that some circuits can be sent as one job."""
    return math.ceil(num_circuits / _CIRCUITS_PER_ROW)


def is_even_enough(rows: Sequence[int] | np.ndarray) -> bool:
    """Tell whether templates with some numbers of ``rows`` can be sent as one job."""
    return _is_small_enough(np.asarray(rows), min(rows))


def _is_small_enough(rows: np.ndarray, least: int) -> bool:
    """Tell whether templates of some ``rows`` fit, in any PUBs of at least ``least`` rows."""
    return bool((rows // least).sum() < SUB_JOB)


def cut_job(job: slice, by_template: Sequence[Sequence[int]]) -> list[slice]:
    """Cut a job whose rarest template has too few rows; ``by_template`` lists each one's circuits.

    Each piece is the longest one that fits, among the rest of the job and whole numbers of
    sub-jobs. So the circuits keep their order, and the pieces seldom add a sub-job.
    """
    template_of = np.empty(job.stop - job.start, int)
    for number, indices in enumerate(by_template):
        template_of[np.subtract(indices, job.start)] = number
    pieces = []
    start = job.start
    while start < job.stop:
        length = _longest_piece(template_of[start - job.start :], len(by_template))
        pieces.append(slice(start, start + length))
        start += length
    return pieces


def _longest_piece(template_of: np.ndarray, num_templates: int) -> int:
    """Return how many of some circuits, each given by its template, the next job is to hold."""
    total = len(template_of)
    longest = min(SUB_JOB - 1, total)  # which fits, however uneven it is
    rows = np.zeros(num_templates, int)
    for start in range(0, total, SUB_JOB):
        rows += np.bincount(template_of[start : start + SUB_JOB], minlength=num_templates)
        if is_even_enough(rows[rows > 0]):
            longest = min(start + SUB_JOB, total)
    return longest


def pub_sizes(rows: Sequence[int], most_turns: Sequence[int]) -> list[list[int]]:
    """Share out the ``rows`` of each of a job's templates, among at most ``most_turns`` PUBs.

    Every PUB gets a whole number of *units*, and the unit is the fewest rows that fit. The rows
    that are left over, fewer than a unit for each template, are dealt out one by one. So all PUBs
    last for nearly the same chunks.
    """
    counts, fewest = np.array(rows), min(rows)
    unit = next((size for size in range(1, fewest) if _is_small_enough(counts, size)), fewest)
    sizes = []
    for count, most in zip(rows, most_turns, strict=True):
        units, left_over = divmod(count, unit)
        turns = min(most, units)
        sizes.append((unit * _dealt(units, turns) + _dealt(left_over, turns)).tolist())
    return sizes


def _dealt(total: int, turns: int) -> np.ndarray:
    """Share out a number as evenly as can be, with the larger shares spread among the others."""
    return np.diff(total * np.arange(turns + 1) // turns)
