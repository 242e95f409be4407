"""What has changed between two sets of results."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from uncertainties import UFloat

from ..significance import threshold
from .rows import ResultRow, Results

#: The degrees of freedom of an error, which a result does not keep: about a setting's twirls.
_FREEDOM = 60


class Subject(NamedTuple):
    """The quantity that a result measures. ``repeat`` counts like benchmarks within one run."""

    name: str
    qubits: tuple[int, ...]
    gate: str | None
    gate_index: int | None
    pauli: str | None
    measured_qubits: tuple[int, ...] | None
    cause: str | None
    #: The pairs of the gates that ran together, for a result about a sparse model's layer.
    layer: frozenset[frozenset[int]] = frozenset()
    repeat: int = 0

    def in_rising_order(self) -> Subject:
        """Name a CZ's or an MCM's result the same, whichever way round its pair was given."""
        falling = len(self.qubits) == 2 and self.qubits[0] > self.qubits[1]
        if not falling or self.gate not in (None, "cz"):
            return self
        pauli = self.pauli and re.sub("[IXYZ]+", lambda label: label[0][::-1], self.pauli)
        return self._replace(qubits=self.qubits[::-1], pauli=pauli)


class ComparableResult(NamedTuple):
    """A result, and the assumptions that its experiment's results rest on."""

    row: ResultRow
    assumptions: frozenset[str]
    #: For a result about one gate of a layer: its subject if that gate had been benchmarked alone.
    alone: Subject | None = None


#: The results that say the same of a gate in any layer, and of that gate alone.
_OF_ONE_GATE = ("gate_error", "gate_error_part", "coherent_angle", "crosstalk")
_IDENTIFYING = Subject._fields[:6]
COLUMNS = (
    *_IDENTIFYING,
    *("before", "after", "change", "change_error", "significant", "reason", "cause"),
)


def readings(experiments: Sequence[Results]) -> dict[Subject, ComparableResult]:
    """Return the results that have an error bar, by their subject."""
    found, seen = {}, Counter[Subject]()
    for results in experiments:
        assumptions = frozenset(filter(None, (row.extra.get("assumption") for row in results.rows)))
        in_layer = results.named("gate_error") if results.lindblad_rates else []
        layer = frozenset(frozenset(row.qubits) for row in in_layer)
        pair_gates = {row.qubits: row.extra.get("pair_gate") for row in in_layer}
        for row in (row for row in results.rows if isinstance(row.value, UFloat)):
            gate, index, pauli, measured = map(row.extra.get, _IDENTIFYING[2:])
            cause = row.extra["cause"] if row.name == "gate_error_part" else None
            measured = tuple(sorted(measured or ())) or None
            subject = Subject(row.name, row.qubits, gate, index, pauli, measured, cause)
            alone = None
            if row.name in _OF_ONE_GATE and pair_gates.get(row.qubits):
                alone = subject._replace(gate=pair_gates[row.qubits]).in_rising_order()
            subject = (subject._replace(layer=layer) if gate else subject).in_rising_order()
            result = ComparableResult(row, assumptions, alone)
            found[subject._replace(repeat=seen[subject])] = result
            seen[subject] += 1
    return found


def _unshared_as_alone(
    side: dict[Subject, ComparableResult], other: dict[Subject, ComparableResult]
) -> dict[Subject, ComparableResult]:
    """Name each result on one gate of a layer by that gate, if the other side lacks the layer."""
    found: dict[Subject, ComparableResult] = {}
    for subject, result in side.items():
        if subject in other or result.alone is None:
            found[subject] = result
        else:
            found.setdefault(result.alone, result)
    return found


def changes(
    before: dict[Subject, ComparableResult], after: dict[Subject, ComparableResult]
) -> list[dict[str, Any]]:
    """Return a row for each subject that both sides have, and tell if its change is significant."""
    before, after = _unshared_as_alone(before, after), _unshared_as_alone(after, before)
    shared = [subject for subject in after if subject in before]
    sigmas, rows = threshold(2 * len(shared), _FREEDOM), []
    for subject in shared:
        (old, assumed, _), (new, assumed_now, _) = before[subject], after[subject]
        change, error = new.value.n - old.value.n, math.hypot(old.value.s, new.value.s)
        allowed = sigmas * error + 1e-9
        if assumed != assumed_now:
            allowed += sum(row.extra.get("systematic_error") or 0 for row in (old, new))
        reason = new.reason or old.reason
        significant = not reason and abs(change) > allowed
        cells = (old.value.n, new.value.n, change, error, significant, reason, subject.cause)
        rows.append(dict(zip(COLUMNS, (*subject[: len(_IDENTIFYING)], *cells), strict=True)))
    return rows
