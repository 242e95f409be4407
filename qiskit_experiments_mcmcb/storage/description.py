"""What a stored run is, read without its shots and without building its experiment."""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Iterator
from typing import Any

from qiskit_experiments.framework import ExperimentConfig, ExperimentDecoder

from ..circuits.metadata import CALIBRATION
from ..version import BUILT_BY
from . import configuration, database
from .encoding import text_to_time
from .records import KEY

#: The key under which a run from a folder says how its files were read.
READ_AS = "files_read_as"


def outline(db: sqlite3.Connection, run_id: str) -> dict[str, Any]:
    """Return a run's metadata without its shots, and with each object as its plain settings."""
    # encoding.split_metadata makes every second piece a long string of base64.
    pieces = database.column(
        db,
        """SELECT CASE WHEN position % 2 AND length(content) > 2048 THEN NULL ELSE content END
        FROM metadata NATURAL JOIN chunks WHERE run_id = ? ORDER BY position""",
        run_id,
    )

    def plain(item: dict[str, Any]) -> Any:
        return item["__value__"].get("settings") if item.get("__type__") == "object" else item

    text = b"".join(b'""' if piece is None else piece for piece in pieces)
    return json.loads(text, object_hook=plain)


def with_components(metadata: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield a run's metadata, and that of each of its components at any depth."""
    yield metadata
    for component in metadata.get("component_metadata", ()):
        yield from with_components(component)


def recorded_calibration(metadata: dict[str, Any]) -> str | None:
    """Return the ``calibration_id`` in a run's metadata, or in that of its components."""
    return next(filter(None, (about.get(CALIBRATION) for about in with_components(metadata))), None)


def description(db: sqlite3.Connection, run_id: str) -> list[tuple[str, str]]:
    """Return the (name, text) pairs that say what a run is, and which options it had."""
    run = db.execute("SELECT * FROM runs WHERE id = ?", [run_id]).fetchone()
    metadata = outline(db, run_id)
    facts = [
        ("run", run_id),
        ("experiment", run["experiment_type"]),
        ("backend", run["backend"]),
        ("started", f"{text_to_time(run['started']):%Y-%m-%d %H:%M %Z}"),
        ("jobs", " ".join(json.loads(run["details"]).get("job_ids") or ())),
        ("files", metadata.get(READ_AS)),
        ("version", metadata.get(BUILT_BY)),
        ("tags", ", ".join(json.loads(run["tags"]))),
        ("notes", run["notes"]),
        *_options(_stored_config(db, run_id), metadata),
        ("calibration", recorded_calibration(metadata)),
    ]
    return [(name, str(text)) for name, text in facts if text]


def _stored_config(db: sqlite3.Connection, run_id: str) -> ExperimentConfig | None:
    """Return a run's configuration, in which each component is a configuration too."""
    decode = ExperimentDecoder().object_hook

    def unbuilt(item: dict[str, Any]) -> Any:
        settings = item["__value__"].get("settings") if item.get("__type__") == "object" else None
        return settings if isinstance(settings, ExperimentConfig) else decode(item)

    for content in configuration._stored(db, run_id):
        try:
            stored = json.loads(content)
            config = json.loads(stored["experiment"], object_hook=unbuilt)
        except Exception:  # noqa: BLE001, as the results must be shown whatever a decoder raises
            return None
        if stored["version"] == configuration._VERSION and isinstance(config, ExperimentConfig):
            return config
    return None


def _leaves(config: ExperimentConfig) -> Iterator[ExperimentConfig]:
    first = config.args[0] if config.args else config.kwargs.get("experiments")
    members = first if isinstance(first, list | tuple) else ()
    if members and all(isinstance(member, ExperimentConfig) for member in members):
        for member in members:
            yield from _leaves(member)
    else:
        yield config


def _options(config: ExperimentConfig | None, metadata: dict[str, Any]) -> list[tuple[str, Any]]:
    """List each distinct set of options among a run's experiments and their analyses."""
    if config is None:
        return [("options", "not stored")]
    of_analyses = [
        (about.get("physical_qubits"), about[KEY].get("options") or {})
        for about in with_components(metadata)
        if KEY in about
    ]
    texts = []
    for leaf in _leaves(config):
        qubits = leaf.args[0] if leaf.args else leaf.kwargs.get("physical_qubits")
        listed = list(qubits) if isinstance(qubits, list | tuple | range) else None
        given = {**leaf.kwargs, **leaf.experiment_options}
        if match := next((found for found in of_analyses if found[0] == listed), None):
            of_analyses.remove(match)
            given |= match[1]
        hidden = ["physical_qubits", "gate", "plot"]
        if given.get("precision") or given.get("qpu_seconds"):
            hidden.append("num_samples")  # a survey's default, which the planner replaced
        named = (f"{name}={x!r}" for name, x in given.items() if not (x is None or name in hidden))
        texts.append(", ".join(named))
    defaults: Any = getattr(config.cls, "_default_run_options", dict)()
    shots = config.run_options.get("shots", defaults.get("shots", "the backend's default"))
    return [*(("options", text) for text in dict.fromkeys(texts)), ("shots", shots)]
