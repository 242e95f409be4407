"""The experiment that made a run, kept so that a loaded run has its options and can run again."""

from __future__ import annotations

import json
import logging
import sqlite3
from collections.abc import Iterator
from typing import Any

from qiskit.providers import Backend
from qiskit_experiments.framework import BaseExperiment, ExperimentData, ExperimentEncoder

from . import database
from .encoding import dumps, loads
from .records import KEY

LOG = logging.getLogger(__name__)

_FILE, _VERSION = "experiment.json", 1


class _WithoutBackends(ExperimentEncoder):
    def default(self, obj: Any) -> Any:
        return None if isinstance(obj, Backend) else super().default(obj)


def _stored(db: sqlite3.Connection, run_id: str) -> list[bytes]:
    return database.column(
        db, "SELECT content FROM files WHERE run_id = ? AND name = ?", run_id, _FILE
    )


def store(db: sqlite3.Connection, data: ExperimentData) -> None:
    """Keep the configuration of a run's experiment, if JSON can hold it."""
    if data.experiment is None or _stored(db, data.experiment_id):
        return
    if content := encode_experiment(data):
        database.write_content(db, "files", data.experiment_id, _FILE, content.encode())


def encode_experiment(data: ExperimentData) -> str | None:
    """Return the configuration of a run's experiment as text, or ``None`` if that fails."""
    try:
        config = dumps(data.experiment, _WithoutBackends)
    except Exception as error:  # noqa: BLE001, as an option can be any object
        LOG.warning("Run %s is saved without its experiment: %r", data.experiment_id, error)
        return None
    return json.dumps({"version": _VERSION, "experiment": config})


def restore(db: sqlite3.Connection, data: ExperimentData) -> None:
    """Give a loaded run its experiment, with the analysis options that the user last set."""
    if data.experiment is not None:
        return
    for content in _stored(db, data.experiment_id):
        decode_experiment(content, data)


def decode_experiment(content: str | bytes, data: ExperimentData) -> None:
    """Give a run the experiment that :func:`encode_experiment` wrote, if that can be built."""
    try:
        if (stored := json.loads(content))["version"] != _VERSION:
            raise ValueError(f"Version {stored['version']!r} needs a later release.")
        if not isinstance(experiment := loads(stored["experiment"]), BaseExperiment):
            raise ValueError("Its class is not installed, or refuses its options.")
        set_analysis_options(experiment, data.metadata)
    except Exception as error:  # noqa: BLE001, as the results must open whatever it raises
        LOG.warning("Run %s is loaded without its experiment: %r", data.experiment_id, error)
    else:
        data._experiment = experiment


def set_analysis_options(experiment: BaseExperiment, metadata: dict[str, Any]) -> None:
    """Set on each component's analysis the options that a run's metadata store for its qubits."""
    stored = list(_stored_options(metadata))
    for leaf in component_experiments(experiment):
        if not hasattr(analysis := leaf.analysis, "_run_of"):  # another package's
            continue
        for k, (qubits, options) in enumerate(stored):
            if qubits == list(leaf.physical_qubits):
                analysis.set_options(
                    **{name: x for name, x in options.items() if name in analysis.options}
                )
                del stored[k]
                break


def component_experiments(experiment: BaseExperiment) -> list[BaseExperiment]:
    """List the experiments in a composite one, or else the experiment itself."""
    if not hasattr(experiment, "component_experiment"):
        return [experiment]
    return [
        leaf
        for member in experiment.component_experiment()
        for leaf in component_experiments(member)
    ]


def _stored_options(metadata: dict[str, Any]) -> Iterator[tuple[list[int], dict[str, Any]]]:
    if KEY in metadata:
        yield list(metadata.get("physical_qubits", ())), metadata[KEY].options
    for component in metadata.get("component_metadata", ()):
        yield from _stored_options(component)
