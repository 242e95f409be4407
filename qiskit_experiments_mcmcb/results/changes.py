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
    """What a result is of. ``repeat`` tells apart the same benchmark made twice in one run."""

    name: str
    qubits: tuple[int, ...]
    gate: str | None
    gate_index: int | None
    pauli: str | None
    measured_qubits: tuple[int, ...] | None
    repeat: int = 0

    def in_rising_order(self) -> Subject:
        """Name a CZ's or an MCM's result the same, whichever way round its pair was given."""
        falling = len(self.qubits) == 2 and self.qubits[0] > self.qubits[1]
        if not falling or self.gate not in (None, "cz"):
            return self
        pauli = self.pauli and re.sub("[IXYZ]+", lambda label: label[0][::-1], self.pauli)
        return self._replace(qubits=self.qubits[::-1], pauli=pauli)


class Reading(NamedTuple):
    """A result, and the assumptions that its experiment's results rest on."""

    row: ResultRow
    assumptions: frozenset[str]


COLUMNS = (
    *Subject._fields[:-1],
    *("before", "after", "change", "change_error", "significant", "reason"),
)


def readings(experiments: Sequence[Results]) -> dict[Subject, Reading]:
    """Return the results that have an error bar."""
    found, seen = {}, Counter[Subject]()
    for results in experiments:
        assumptions = frozenset(filter(None, (row.extra.get("assumption") for row in results.rows)))
        for row in (row for row in results.rows if isinstance(row.value, UFloat)):
            gate, index, pauli, measured = map(row.extra.get, Subject._fields[2:-1])
            measured = tuple(sorted(measured or ())) or None
            subject = Subject(row.name, row.qubits, gate, index, pauli, measured).in_rising_order()
            found[subject._replace(repeat=seen[subject])] = Reading(row, assumptions)
            seen[subject] += 1
    return found


def changes(before: dict[Subject, Reading], after: dict[Subject, Reading]) -> list[dict[str, Any]]:
    """Return a row for each subject of both; see :func:`compare`."""
    shared = [subject for subject in after if subject in before]
    sigmas, rows = threshold(2 * len(shared), _FREEDOM), []
    for subject in shared:
        (old, assumed), (new, assumed_now) = before[subject], after[subject]
        change, error = new.value.n - old.value.n, math.hypot(old.value.s, new.value.s)
        allowed = sigmas * error + 1e-9
        if assumed != assumed_now:
            allowed += sum(row.extra.get("systematic_error") or 0 for row in (old, new))
        reason = new.reason or old.reason
        significant = not reason and abs(change) > allowed
        cells = (*subject[:-1], old.value.n, new.value.n, change, error, significant, reason)
        rows.append(dict(zip(COLUMNS, cells, strict=True)))
    return rows
