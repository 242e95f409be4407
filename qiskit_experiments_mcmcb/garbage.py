"""Manual garbage collection, which spares Python repeated scans of a large run's objects."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def manual_garbage_collection() -> Iterator[Callable[[], object]]:
    """Pause the collector, and yield a function that frees the newest reference cycles."""
    if not gc.isenabled():
        yield lambda: None
        return
    gc.disable()
    try:
        yield lambda: gc.collect(0)
    finally:
        gc.enable()
