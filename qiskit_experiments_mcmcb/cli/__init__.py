"""The command ``mcmcb``: run experiments, and work with a database of runs."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence

from . import interruption


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    with interruption.leaving_at_once():
        try:
            return _run(sys.argv[1:] if arguments is None else list(arguments))
        except KeyboardInterrupt:
            print(interruption.message(), file=sys.stderr)
            return interruption.STATUS


def _run(arguments: list[str]) -> int:
    from qiskit.exceptions import QiskitError  # these take seconds to import

    from .arguments import parse

    with warnings.catch_warnings():
        warnings.filterwarnings("default", category=UserWarning)
        warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
        options = parse(arguments)
        try:
            options.action(options)
        except BrokenPipeError:  # the reader, such as head, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (ValueError, OSError, MemoryError, QiskitError) as error:
            text = str(getattr(error, "message", error))
            if isinstance(error, MemoryError):  # which often comes without a word
                text = f"The memory has run out. {text}".strip()
            print(f"error: {text}", file=sys.stderr)
            return 2
    return 0
