"""The metadata of a circuit: all that an analysis needs, in plain JSON types."""

from __future__ import annotations

import base64
from typing import Any

import numpy as np

from ..design.settings import Setting

#: The version of the format, stored under the key ``"mcmcb"``.
VERSION = 1


def write(design: str, setting: str, depth: int, index: int, flips: np.ndarray) -> dict[str, Any]:
    """Describe one circuit; ``index`` is its place in the order of execution.

    With ``m`` measured qubits, clbit ``m * i + j`` is round ``i`` of the ``j``-th of them, and
    the last readout of every qubit follows. ``flips`` marks the clbits that a twirl inverted.
    """
    return {
        "mcmcb": VERSION,
        "design": design,
        "setting": setting,
        "xval": depth,
        "index": index,
        "flips": base64.b64encode(np.packbits(flips).tobytes()).decode(),
    }


def check_version(metadata: dict[str, Any]) -> None:
    """Raise unless this release can read the metadata."""
    version = metadata.get("mcmcb")
    if version is None:
        raise ValueError(
            "These data are not from an experiment of this package: a circuit's metadata has the "
            f"keys {sorted(metadata)} and no 'mcmcb'."
        )
    if version != VERSION:
        raise ValueError(
            f"The circuit metadata has version {version!r}, but this release reads version "
            f"{VERSION}. Upgrade qiskit-experiments-mcmcb."
        )


def num_clbits(metadata: dict[str, Any]) -> int:
    """Return the width of a circuit's outcomes."""
    setting = Setting.decode(metadata["setting"])
    return len(setting.measured) * int(metadata["xval"]) + setting.num_qubits


def read_flips(metadata: list[dict[str, Any]]) -> np.ndarray:
    """Return the inverted clbits of circuits of one setting and depth, a row for each."""
    raw = b"".join(base64.b64decode(entry["flips"]) for entry in metadata)
    packed = np.frombuffer(raw, dtype=np.uint8).reshape(len(metadata), -1)
    return np.unpackbits(packed, axis=1, count=num_clbits(metadata[0]))
