"""The command ``mcmcb``: run experiments, and work with a database of runs."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence

from qiskit.exceptions import QiskitError

from .arguments import parse


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    with warnings.catch_warnings():
        warnings.filterwarnings("default", category=UserWarning)
        warnings.showwarning = lambda text, *_, **__: print(f"warning: {text}", file=sys.stderr)
        options = parse(sys.argv[1:] if arguments is None else list(arguments))
        try:
            options.action(options)
        except BrokenPipeError:  # the reader, such as head, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except (ValueError, OSError, MemoryError, QiskitError) as error:
            print(f"error: {getattr(error, 'message', error)}", file=sys.stderr)
            return 2
        except KeyboardInterrupt as interruption:
            print("\nInterrupted.", *interruption.args, file=sys.stderr)
            return 130
    return 0
