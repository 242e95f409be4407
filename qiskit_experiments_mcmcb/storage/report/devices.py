"""A device as it was last measured, which is the page's first screen."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from ...plotting.device_map import qubit_positions
from ...results.findings import GateFinding


class DeviceOverview:
    """Keeps the latest of what the runs say of each coupler. They must come oldest first."""

    def __init__(self, backend: str | None, calibration: str | None):
        self.name = (backend or "unknown backend") + (f" ({calibration})" if calibration else "")
        #: The sets of qubits that have results, each in rising order.
        self._places: set[tuple[Any, ...]] = set()
        self._edges: set[tuple[int, int]] = set()
        self._couplers: dict[tuple[int, ...], dict[str, Any]] = {}
        self._findings: dict[tuple[int, ...], dict[str, Any]] = {}

    def add_places(self, qubits: Iterable[tuple[Any, ...]], edges: Iterable[Sequence[int]]) -> None:
        """Note which qubits have results, and which couplers the device has."""
        self._places |= {tuple(sorted(on, key=_numbers_first)) for on in set(qubits)}
        self._edges |= {(min(edge), max(edge)) for edge in edges}

    def add_measurement(
        self, run_id: str, pairs: Sequence[dict[str, Any]], findings: Sequence[GateFinding]
    ) -> None:
        """Take a run's rows of ``survey_table``, and what changed since its baseline."""
        # Of a coupler that is in several layers, the row with the largest error comes last.
        for pair in sorted(pairs, key=lambda pair: pair.get("gate_error", 0)):
            qubits = tuple(sorted(pair["qubits"]))
            # A good run of only a few Paulis has no gate error to replace the last one with.
            is_partial = pair["quality"] == "good" and "process_infidelity" not in pair
            if "gate_error" in pair or not (is_partial and qubits in self._couplers):
                self._couplers[qubits] = {**pair, "run": run_id}
            self._findings.pop(qubits, None)
        for finding in findings:
            self._findings[finding.qubits] = {**finding._asdict(), "run": run_id}

    def index(self) -> dict[str, Any]:
        """Return what the page needs. The map has the measured couplers and those beside them."""
        measured = {qubit for pair in self._couplers for qubit in pair}
        nearby = {edge for edge in self._edges if measured.intersection(edge)}
        edges = sorted(nearby | {(first, second) for first, second in self._couplers})
        positions = qubit_positions(edges) if edges else {}
        return {
            "name": self.name,
            "places": sorted(self._places, key=lambda on: list(map(_numbers_first, on))),
            "couplers": [self._couplers[qubits] for qubits in sorted(self._couplers)],
            "findings": list(self._findings.values()),
            "edges": edges,
            "positions": {qubit: point.round(3).tolist() for qubit, point in positions.items()},
        }


def _numbers_first(component: int | str) -> tuple[bool, int | str]:
    return isinstance(component, str), component
