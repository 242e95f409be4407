"""Keeping Python's garbage collector from walking a large run's objects again and again."""

from __future__ import annotations

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def collecting_by_hand() -> Iterator[Callable[[], object]]:
    """Pause the collector, and give a function that frees the cycles made since its last call."""
    if not gc.isenabled():
        yield lambda: None
        return
    gc.disable()
    try:
        yield lambda: gc.collect(0)
    finally:
        gc.enable()
