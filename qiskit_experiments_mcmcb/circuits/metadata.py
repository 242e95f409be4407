"""The metadata of a circuit: all that an analysis needs, in plain JSON types."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..design.settings import Setting

#: The version of the format, stored under the key ``"mcmcb"``. Version 2 has settings in blocks.
#: Version 3 has settings for waits, resets, angles and signs, and the backend's durations.
VERSION = 3
#: The same for a template's metadata, which describes a circuit for each row of its angles.
TEMPLATE = "mcmcb_template"
TEMPLATE_VERSION = 2
#: Marks a circuit or a template of a dry run, whose bits are random.
DRY_RUN = "dry_run"
#: The key, in the metadata of a circuit or a run, of a calibration other than the device's default.
CALIBRATION = "calibration_id"
#: In version 2 of a template, each row has a setting of its own.
_BY_ROW = ("index", "flips", "setting")


def write(
    design: str, settings: list[str], depth: int, indices: list[int], flips: np.ndarray
) -> dict[str, Any]:
    """Describe some twirls of one circuit, with lists that :func:`row` takes one entry from.

    A circuit's ``index`` is its position in the order of execution. With ``m`` measured qubits,
    clbit ``m * i + j`` is round ``i`` of the ``j``-th of them, and the last readout of every qubit
    follows. ``flips`` marks the clbits that a twirl inverted. ``settings`` has an entry per twirl.
    """
    in_blocks = bool(Setting.decode(settings[0]).blocks)
    return {
        "mcmcb": VERSION,
        "design": design,
        "setting": settings if in_blocks or len(set(settings)) > 1 else settings[0],
        "xval": depth,
        **of_twirls(indices, flips),
    }


def of_calibration(calibration_id: str | None) -> dict[str, str]:
    """Return the entry that names a calibration; the default has none."""
    return {CALIBRATION: calibration_id} if calibration_id else {}


def calibration_names(calibration_ids: Iterable[str | None]) -> str:
    """Name some calibrations in a message."""
    return " and ".join(sorted(repr(name) if name else "the default" for name in calibration_ids))


def shared_calibration(described: Iterable[Mapping[str, Any]]) -> str | None:
    """Return the calibration in the metadata of some circuits; raise if they have several."""
    found = {about.get(CALIBRATION) for about in described}
    if len(found) > 1:
        raise ValueError(
            "Runs with different calibration_id have different gates, and cannot be pooled; these "
            f"have {calibration_names(found)}. Analyse each alone, and compare them."
        )
    return next(iter(found), None)


def of_twirls(indices: list[int], flips: np.ndarray) -> dict[str, Any]:
    """Return the entries that differ between twirls."""
    packed = np.packbits(flips, axis=1).copy("C")
    return {"index": indices, "flips": [base64.b64encode(twirl).decode() for twirl in packed]}


def row(twirls: dict[str, Any], number: int) -> dict[str, Any]:
    """Return the metadata of twirl ``number``, for a single or a composite experiment."""
    if "composite_metadata" in twirls:
        components = [row(component, number) for component in twirls["composite_metadata"]]
        return {**twirls, "composite_metadata": components}
    listed = (name for name in _BY_ROW if isinstance(twirls.get(name), list))
    return {**twirls, **{name: twirls[name][number] for name in listed}}


def of_template(twirls: dict[str, Any], order: list[int]) -> dict[str, Any]:
    """Return a template's metadata; ``order`` has each row's position in the run.

    ``average_params`` lets a plain ``ExperimentData`` take the result, with its rows in one memory.
    """
    members = twirls.get("composite_metadata", [twirls])
    by_row = any(isinstance(member.get("setting"), list) for member in members)
    version = TEMPLATE_VERSION if by_row else 1
    return {TEMPLATE: version, "average_params": True, "order": order, "twirls": twirls}


def rows(template: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the metadata of each circuit that a template stands for."""
    _require(template[TEMPLATE], TEMPLATE_VERSION, "template")
    marks = {DRY_RUN: True} if template.get(DRY_RUN) else {}
    return [row(template["twirls"], number) | marks for number in range(len(template["order"]))]


def is_ours(metadata: Any) -> bool:
    """Tell whether a backend has returned metadata of this package, or of a composite, intact."""
    marks = ("mcmcb", TEMPLATE, "composite_metadata")
    return isinstance(metadata, dict) and any(mark in metadata for mark in marks)


def _require(version: Any, known: int, kind: str) -> None:
    if version not in range(1, known + 1):
        raise ValueError(
            f"The {kind} metadata has version {version!r}, but this release reads up to version "
            f"{known}. Upgrade qiskit-experiments-mcmcb."
        )


def check_version(metadata: dict[str, Any]) -> None:
    """Raise unless this release can read the metadata."""
    version = metadata.get("mcmcb")
    if version is None:
        raise ValueError(
            "These data are not from an experiment of this package: a circuit's metadata has the "
            f"keys {sorted(metadata)} and no 'mcmcb'."
        )
    _require(version, VERSION, "circuit")


def num_clbits(metadata: dict[str, Any]) -> int:
    """Return the width of a circuit's outcomes."""
    return Setting.decode(metadata["setting"]).num_clbits(int(metadata["xval"]))


def read_flips(metadata: list[dict[str, Any]]) -> np.ndarray:
    """Return the inverted clbits of circuits of one setting and depth, a row for each."""
    raw = b"".join(base64.b64decode(entry["flips"]) for entry in metadata)
    packed = np.frombuffer(raw, dtype=np.uint8).reshape(len(metadata), -1)
    return np.unpackbits(packed, axis=1, count=num_clbits(metadata[0]))
