"""What the changes between two runs say of each gate, in a sentence."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from enum import Enum
from itertools import chain
from typing import NamedTuple

from ..significance import WORTH_MODELLING
from .changes import Change, ComparableResult, Subject, changes
from .rows import FAILED


class Trend(str, Enum):
    """Which way a gate has gone. Of several that apply, the first here is the gate's."""

    WORSE = "worse"
    #: Some of its results are bad in the later run, and were not before.
    TURNED_BAD = "turned bad"
    BETTER = "better"
    #: Something has moved that is neither better nor worse, such as an angle.
    CHANGED = "changed"
    #: The gate's error, or most of what the runs share, cannot be compared.
    NOT_JUDGED = "not judged"
    UNCHANGED = "unchanged"


class GateFinding(NamedTuple):
    """What became of a gate and its qubits, or of some qubits that have no gate."""

    qubits: tuple[int, ...]
    trend: Trend
    sentence: str


#: By the name of a result, the start of a clause on it, which "worse" or "better" ends.
_TOPICS = {
    "crosstalk": "its cross-talk is",
    "gate_leakage_rate": "qubit {}'s leakage in the gate is",
    "one_qubit_layer_fidelity": "qubit {}'s single-qubit gates are",
    "one_qubit_pauli_fidelity": "qubit {}'s single-qubit gates are",
    "idle_rate": "qubit {}'s idling is",
    "leakage_rate": "qubit {}'s leakage in an MCM is",
    "readout_error": "qubit {}'s misreads are",
    "pre_measurement_decay": "qubit {}'s relaxation in an MCM is",
    "post_measurement_decay": "qubit {}'s relaxation in an MCM is",
    "excitation_rate": "qubit {}'s excitation in an MCM is",
    "reset_error": "qubit {}'s resets are",
}
_PARTS = {"coherent": "coherent error", "other": "other causes"}

Clauses = Iterator[tuple[Trend, str]]


class Comparison:
    """The results that two runs share, as ``compare`` and the report both describe them."""

    def __init__(
        self, before: dict[Subject, ComparableResult], after: dict[Subject, ComparableResult]
    ):
        self.changes = changes(before, after)
        self._failed = {
            tuple(sorted(subject.qubits)): result.reason
            for subject, result in after.items()
            if result.reason and result.reason.startswith(FAILED)
        }

    @property
    def headline(self) -> str:
        """Count the significant changes among the results that are good in both runs."""
        changed = sum(change.significant for change in self.changes)
        bad = sum(1 for change in self.changes if change.reason)
        if bad == len(self.changes):
            return f"None of the {bad} shared results can be judged, as each is bad in either run."
        text = f"{changed} of {len(self.changes) - bad} shared results changed significantly"
        if bad:
            verb = "is" if bad == 1 else "are"
            text += f"; {bad} more {verb} bad in either run, and cannot be judged"
        return f"{text}."

    def findings(self) -> list[GateFinding]:
        """Describe each gate with its qubits, by its trend and then by how far its error moved."""
        found = {qubits: _finding(qubits, within) for qubits, within in _by_gate(self.changes)}
        for qubits, reason in self._failed.items():
            found[qubits] = GateFinding(qubits, Trend.TURNED_BAD, f"{reason.rstrip('.')}.")
        order = list(Trend)
        moves = {
            tuple(sorted(change.subject.qubits)): abs(change.size)
            for change in self.changes
            if change.significant and change.subject.name == "gate_error"
        }
        return sorted(
            found.values(),
            key=lambda one: (order.index(one.trend), -moves.get(one.qubits, 0), one.qubits),
        )


def _by_gate(every: Sequence[Change]) -> Iterator[tuple[tuple[int, ...], list[Change]]]:
    """Group changes by each gate that they lie within; those within none, by their own qubits."""
    on_qubits = defaultdict(list)
    for change in every:
        on_qubits[change.subject.qubits].append(change)
    groups: dict[frozenset[int], list[Change]] = {}
    groups_of_qubit: dict[int, list[frozenset[int]]] = defaultdict(list)
    for qubits in sorted(filter(None, on_qubits), key=len, reverse=True):
        here, wanted = on_qubits[qubits], frozenset(qubits)
        around = [group for group in groups_of_qubit[qubits[0]] if wanted <= group]
        if not around and any(_can_be_of(wanted, change) for change in here):
            around, groups[wanted] = [wanted], []
            for qubit in qubits:
                groups_of_qubit[qubit].append(wanted)
        for group in around:
            groups[group] += [change for change in here if _can_be_of(group, change)]
    return ((tuple(sorted(group)), within) for group, within in groups.items())


def _can_be_of(gate: frozenset[int], change: Change) -> bool:
    """Tell a layer's results on its gates from those between its gates, or on all of it."""
    return not change.subject.layer or gate in change.subject.layer


def _finding(qubits: tuple[int, ...], within: Sequence[Change]) -> GateFinding:
    moved = [change for change in within if change.significant]
    found = list(_of_gate(within, moved))
    if all(trend is Trend.NOT_JUDGED for trend, _ in found):  # the fidelities speak for the gate
        found += _of_fidelities(moved, "pauli_fidelity", "the dressed gate's")
    found += _of_topics(moved)
    if moved and all(trend in (Trend.UNCHANGED, Trend.NOT_JUDGED) for trend, _ in found):
        found += _of_the_rest(moved)
    found += _of_bad_results(within)
    trends = {trend for trend, _ in found}
    *others, last = dict.fromkeys([text for _, text in found] or ["nothing changed significantly"])
    sentence = ", ".join([*others, f"and {last}"]) if others else last
    return GateFinding(
        qubits, next((t for t in Trend if t in trends), Trend.UNCHANGED), f"{sentence}."
    )


def _trend(change: Change) -> Trend:
    rise_is_good = "fidelity" in change.subject.name
    return Trend.BETTER if (change.size > 0) == rise_is_good else Trend.WORSE


def _from_to(change: Change) -> str:
    """Write both values to the first digit of the change's error."""
    decimals = min(max(-math.floor(math.log10(change.error or 1e-6)), 1), 6)
    return f"from {change.before.value:.{decimals}f} to {change.after.value:.{decimals}f}"


def _of_gate(within: Sequence[Change], moved: Sequence[Change]) -> Clauses:
    """Say what became of the gate's error, and which part of its budget moved most that way."""
    errors = [change for change in within if change.subject.name == "gate_error"]
    if not errors:
        return
    error = max(errors, key=lambda change: (change.significant, bool(change.reason), change.size))
    before, after = error.before, error.after
    gate = "the gate with its single-qubit gates" if after.includes_layer else "the bare gate"
    if error.reason:
        yield Trend.NOT_JUDGED, f"{gate} cannot be judged"
    elif before.includes_layer != after.includes_layer:
        yield Trend.NOT_JUDGED, "only one of the runs measured the bare gate"
    elif not error.significant:
        if abs(error.size) > WORTH_MODELLING * error.error:
            doubt = f"{_from_to(error)}, which is not significant"
            yield Trend.UNCHANGED, f"{gate} may be {_trend(error).value} ({doubt})"
        else:
            yield Trend.UNCHANGED, f"{gate} is unchanged"
        # The angles are known far better than the whole error, which can hide their change.
        for part in (change for change in moved if change.subject.cause == "coherent"):
            yield _trend(part), f"its coherent error is {_trend(part).value} ({_from_to(part)})"
    else:
        trend = _trend(error)
        detail = f"its error went {_from_to(error)}"
        for part in (change for change in moved if change.subject.name == "gate_error_part"):
            if part.size / error.size > 0.5 and (cause := part.subject.cause):
                detail += f", mostly by {_PARTS.get(cause, cause)}"
                break
        yield trend, f"{gate} is {trend.value} ({detail})"


def _of_topics(moved: Sequence[Change]) -> Clauses:
    """Name each kind of noise that changed, and its direction if all its results agree on one."""
    by_topic = defaultdict(set)
    for change in moved:
        if topic := _TOPICS.get(change.subject.name):
            by_topic[topic.format(*change.subject.qubits)].add(_trend(change))
    for topic, (trend, *opposite) in by_topic.items():
        yield (
            (Trend.CHANGED, f"{topic} different") if opposite else (trend, f"{topic} {trend.value}")
        )
    if any(change.subject.name == "coherent_angle" for change in moved):
        yield Trend.CHANGED, "the coherent angles have moved"


def _of_fidelities(moved: Sequence[Change], name: str, whose: str) -> Clauses:
    """Give the direction of some fidelities, if three quarters of their movement go one way."""
    sizes = [change.size for change in moved if change.subject.name == name]
    if 2 * abs(sum(sizes)) > sum(map(abs, sizes)):
        trend = Trend.BETTER if sum(sizes) > 0 else Trend.WORSE
        yield trend, f"some of {whose} fidelities are {trend.value}"


def _of_the_rest(moved: Sequence[Change]) -> Clauses:
    """Describe changes that no error or rate explains, by the fidelities if they can."""
    names = ", ".join(dict.fromkeys(change.subject.name for change in moved))
    clauses = chain(
        _of_fidelities(moved, "pauli_fidelity", "the dressed gate's"),
        _of_fidelities(moved, "mcm_fidelity", "the MCM's"),
    )
    yield next(clauses, (Trend.CHANGED, f"there are changes in {names}"))


def _of_bad_results(within: Sequence[Change]) -> Clauses:
    bad = [change for change in within if change.reason]
    turned = [str(change.after.reason) for change in bad if not change.before.reason]
    if turned:
        reason = max(dict.fromkeys(turned), key=turned.count).rstrip(".")
        yield Trend.TURNED_BAD, f"{len(turned)} of {len(within)} results turned bad ({reason})"
    elif bad:
        trend = Trend.NOT_JUDGED if 2 * len(bad) > len(within) else Trend.UNCHANGED
        yield trend, f"{len(bad)} of {len(within)} results were bad before, and cannot be judged"
