"""Ending the command at the first Ctrl-C.

A ``KeyboardInterrupt`` is not enough. Python would wait for the threads that poll a queue or run an
analysis, and one that is raised inside an import or a compiler leaves a traceback. Nothing needs
cleaning up: jobs go on at the service, and the database survives a process that dies.
"""

from __future__ import annotations

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

#: The exit status of a command that Ctrl-C has ended.
STATUS = 130
_advice: list[str] = []


def on_interruption(text: str | None) -> None:
    """Set the advice that is printed if the command is interrupted."""
    _advice[:] = filter(None, [text])


def message() -> str:
    """Return the message of an interruption, with that advice."""
    return " ".join(["\nInterrupted.", *_advice])


def _leave(*_: object) -> None:
    with suppress(OSError, RuntimeError):  # a closed pipe, or a print that was under way
        sys.stdout.flush()
    with suppress(OSError):
        os.write(2, f"{message()}\n".encode())
    os._exit(STATUS)


@contextmanager
def leaving_at_once() -> Iterator[None]:
    """Let Ctrl-C end the process, unless it is interactive or has its own use for the signal."""
    on_interruption(None)
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or hasattr(sys, "ps1") or threading.current_thread() != threading.main_thread():
        yield
        return
    signal.signal(signal.SIGINT, _leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
