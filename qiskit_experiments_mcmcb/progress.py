"""Progress bars that appear only where somebody is watching."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def progress(steps: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    """Wrap ``steps`` in a bar that shows after a second, on a terminal or in a notebook."""
    if not ("ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())):
        return steps
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # tqdm complains of a notebook without widgets
        from tqdm.auto import tqdm

    return tqdm(steps, desc=description, total=total, delay=1.0, leave=False)
