"""Independent fits in several processes, with results that do not depend on how many."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager
from pickle import PicklingError
from typing import Any, TypeVar

import psutil
from threadpoolctl import threadpool_limits

from . import checks
from .garbage import manual_garbage_collection

T = TypeVar("T")

#: A process takes seconds to import Qiskit, so it has to be given about this many qubits to fit.
_QUBITS_PER_WORKER = 24
_BYTES_PER_WORKER = 1e9

_lock = threading.Lock()
_blas_limit, _blas_users = ExitStack(), 0


def default_workers(num_qubits: int) -> int:
    """Return the processes that pay off for fits on some qubits, given the cores and the memory."""
    if num_qubits < 2 * _QUBITS_PER_WORKER:
        return 1
    from joblib import cpu_count  # which knows the limits of a container

    affordable = int(psutil.virtual_memory().available / _BYTES_PER_WORKER)
    return max(min(cpu_count(), num_qubits // _QUBITS_PER_WORKER, affordable), 1)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, which is the fastest for small matrices.

    The limit is the whole process's, so it is lifted only when the last thread leaves.
    """
    global _blas_users
    with _lock:
        if not _blas_users:
            _blas_limit.enter_context(threadpool_limits(1, "blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()


def in_workers(
    function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], workers: int
) -> Iterator[T]:
    """Yield ``function(*task)`` for each task in order, computed by some processes or by this one.

    joblib starts them afresh without importing the user's script, which thus needs no main guard.
    Their warnings are issued here. If they fail, this process does the tasks that are left.
    """
    done = 0
    if (workers := min(workers, len(tasks))) > 1:
        from joblib import Parallel, delayed, parallel_config

        try:
            with parallel_config("loky", inner_max_num_threads=1):
                pool = Parallel(workers, return_as="generator", batch_size=1, max_nbytes=None)
                for value, issued in pool(delayed(_recorded)(function, task) for task in tasks):
                    for message in issued:
                        warnings.warn(message, stacklevel=2)
                    done += 1
                    yield value
        except (BrokenExecutor, OSError, PicklingError, RuntimeError) as error:
            cause = str(error).strip().partition("\n")[0]
            checks.warn(f"The worker processes failed, so this one does their work: {cause}")
    for task in tasks[done:]:
        with one_blas_thread():
            value = function(*task)
        yield value


def _recorded(function: Callable[..., T], task: tuple[Any, ...]) -> tuple[T, list[Warning | str]]:
    """Do one task in a worker, and return its value with its warnings."""
    with warnings.catch_warnings(record=True) as issued, manual_garbage_collection():
        warnings.simplefilter("always")
        return function(*task), [warning.message for warning in issued]
