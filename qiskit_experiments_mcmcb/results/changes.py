"""What has changed between two sets of results."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from uncertainties import UFloat

from ..significance import threshold
from .rows import Results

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
    """What a comparison needs of a result."""

    value: float
    error: float
    systematic_error: float
    #: Why it is bad, if it is.
    reason: str | None
    #: The assumptions that its experiment's results rest on.
    assumptions: frozenset[str]
    #: Whether it is a gate's error that holds the single-qubit gates' too.
    includes_layer: bool
    #: For a result about one gate of a layer: its subject if that gate had been benchmarked alone.
    alone: Subject | None


class Change(NamedTuple):
    """One quantity in two runs. If it is bad in either, it is neither changed nor unchanged."""

    subject: Subject
    before: ComparableResult
    after: ComparableResult
    significant: bool

    @property
    def size(self) -> float:
        """The later value minus the earlier one."""
        return self.after.value - self.before.value

    @property
    def error(self) -> float:
        """The standard error of the size."""
        return math.hypot(self.before.error, self.after.error)

    @property
    def reason(self) -> str | None:
        """Why it cannot be judged, if it cannot."""
        return self.after.reason or self.before.reason

    def cells(self) -> dict[str, Any]:
        """Return its row in the table of ``compare``."""
        names = dict(zip(Subject._fields[:6], self.subject, strict=False))
        return names | {
            "before": self.before.value,
            "after": self.after.value,
            "change": self.size,
            "change_error": self.error,
            "significant": self.significant,
            "reason": self.reason,
            "cause": self.subject.cause,
        }


#: The results that say the same of a gate in any layer, and of that gate alone.
_OF_ONE_GATE = ("gate_error", "gate_error_part", "coherent_angle", "crosstalk")
_IDENTIFYING = ("gate", "gate_index", "pauli", "measured_qubits")


def readings(experiments: Sequence[Results]) -> dict[Subject, ComparableResult]:
    """Return the results that have an error bar, by their subject."""
    found, seen = {}, Counter[Subject]()
    for results in experiments:
        assumptions = frozenset(filter(None, (row.extra.get("assumption") for row in results.rows)))
        in_layer = results.named("gate_error") if results.lindblad_rates else []
        layer = frozenset(frozenset(row.qubits) for row in in_layer)
        pair_gates = {row.qubits: row.extra.get("pair_gate") for row in in_layer}
        for row in (row for row in results.rows if isinstance(row.value, UFloat)):
            gate, index, pauli, measured = map(row.extra.get, _IDENTIFYING)
            cause = row.extra["cause"] if row.name == "gate_error_part" else None
            measured = tuple(sorted(measured or ())) or None
            subject = Subject(row.name, row.qubits, gate, index, pauli, measured, cause)
            alone = None
            if row.name in _OF_ONE_GATE and pair_gates.get(row.qubits):
                alone = subject._replace(gate=pair_gates[row.qubits]).in_rising_order()
            subject = subject._replace(layer=layer) if gate and layer else subject
            subject = subject.in_rising_order()
            repeat = seen.get(subject, 0)
            seen[subject] = repeat + 1
            found[subject._replace(repeat=repeat) if repeat else subject] = ComparableResult(
                row.value.n,
                row.value.s,
                row.extra.get("systematic_error") or 0,
                row.reason,
                assumptions,
                bool(row.extra.get("includes_layer")),
                alone,
            )
    return found


def _unshared_as_alone(
    side: dict[Subject, ComparableResult], other: dict[Subject, ComparableResult]
) -> dict[Subject, ComparableResult]:
    """Name each result on one gate of a layer by that gate, if the other side lacks the layer."""
    found: dict[Subject, ComparableResult] = {}
    for subject, result in side.items():
        if result.alone is None or subject in other:
            found[subject] = result
        else:
            found.setdefault(result.alone, result)
    return found


def changes(
    before: dict[Subject, ComparableResult], after: dict[Subject, ComparableResult]
) -> list[Change]:
    """Pair the results whose subject both sides have, and tell if each change is significant."""
    before, after = _unshared_as_alone(before, after), _unshared_as_alone(after, before)
    shared = [(subject, old, new) for subject, new in after.items() if (old := before.get(subject))]
    sigmas, found = threshold(2 * len(shared), _FREEDOM), []
    for subject, old, new in shared:
        allowed = sigmas * math.hypot(old.error, new.error) + 1e-9
        if old.assumptions != new.assumptions or old.includes_layer != new.includes_layer:
            allowed += old.systematic_error + new.systematic_error
        significant = not (new.reason or old.reason) and abs(new.value - old.value) > allowed
        found.append(Change(subject, old, new, significant))
    return found
