"""Cycle benchmarking with mid-circuit measurements, for Qiskit Experiments.

The method is from Cheng et al., "Characterization of Unlearnable Noise with
Mid-Circuit-Measurement-Based Cycle Benchmarking".
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from .version import __version__ as __version__

if TYPE_CHECKING:
    from ._public import *  # noqa: F403


def __getattr__(name: str) -> Any:
    """Import everything on first use. That takes seconds, in which the command must heed Ctrl-C."""
    is_module = not name.startswith("_") and find_spec(f".{name}", __name__) is not None
    if is_module:
        return import_module(f".{name}", __name__)
    if name == "__all__" or not name.startswith("_"):
        public = import_module("._public", __name__)
        globals().update({key: getattr(public, key) for key in ("__all__", *public.__all__)})
    if name not in globals():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*__getattr__("__all__"), *globals()})
