"""A run's answer in a few lines, from its results alone. A bad result gives no number here."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from statistics import median

from uncertainties import UFloat

from ..significance import WORTH_MODELLING
from .rows import ResultRow, Results

#: A line names at most so many results.
_MOST = 3
_ERRORS = {"X": "a bit flip", "Y": "a bit and phase flip", "Z": "a phase flip"}


def summary(experiments: Sequence[Results]) -> list[tuple[str, str]]:
    """Return each topic that the results speak of, with a sentence."""
    rows = [row for results in experiments for row in results.rows if "gate_index" not in row.extra]
    good = defaultdict(list)
    for row in rows:
        if not row.reason:
            good[row.name].append(row)
    lines = [
        ("Gate error", _gate_error(good["gate_error"])),
        ("Dressed", _dressed(good["process_fidelity"], good["gate_error"])),
        ("Largest errors", _pauli_errors(good["pauli_error_rate"] + good["pauli_lindblad_rate"])),
        ("Gate leakage", _seen(good["gate_leakage_rate"], "a gate")),
        ("MCM leakage", _seen(good["leakage_rate"], "a readout")),
        ("MCM relaxation", _seen(relaxation(rows), "a readout")),
        ("MCM excitation", _seen(good["excitation_rate"], "a readout")),
        ("Misreads", _seen(good["readout_error"], "a readout")),
        ("Gauges", _gauges([row for row in rows if row.name == "gate_asymmetry"])),
        ("Doubts", _doubts(rows)),
    ]
    return [(topic, f"{text}.") for topic, text in (*_verdicts(rows), *lines) if text]


def relaxation(rows: Sequence[ResultRow]) -> list[ResultRow]:
    """Return each MCM's relaxation on both sides of its projection together, where it is good."""
    before, after = (
        [row for row in rows if row.name == f"{side}_measurement_decay"] for side in ("pre", "post")
    )
    return [
        replace(first, name="mcm_relaxation", value=first.value + second.value)
        for first, second in zip(before, after, strict=False)
        if first.qubits == second.qubits and not (first.reason or second.reason)
    ]


def _number(value: UFloat) -> str:
    return f"{value:.1uf}".replace("+/-", " ± ")


def _on(qubits: Sequence[int]) -> str:
    if len(qubits) > 4:
        return f"{len(qubits)} qubits"
    return f"qubit{'s' * (len(qubits) > 1)} {', '.join(map(str, qubits))}"


def _largest(rows: Sequence[ResultRow], words: Callable[[ResultRow], str]) -> str:
    """Describe a few results, or of many their median and the largest on distinct qubits."""
    ordered = sorted(rows, key=lambda row: -row.value.n)
    distinct: dict[tuple[int, ...], ResultRow] = {}
    for row in ordered:
        distinct.setdefault(row.qubits, row)
    text = "; ".join(map(words, list(distinct.values())[:_MOST]))
    if len(distinct) <= _MOST:
        return text
    return f"the median is {median(row.value.n for row in rows):.2g}, and the largest are {text}"


def _gate_error(rows: Sequence[ResultRow]) -> str:
    def words(row: ResultRow) -> str:
        reported = row.extra.get("calibration")
        beside = f", where the calibration has {reported:.2g}" if reported else ""
        return f"{_number(row.value)} for the bare {row.extra['gate']} on {_on(row.qubits)}{beside}"

    return _largest(rows, words)


def _dressed(fidelities: Sequence[ResultRow], bare: Sequence[ResultRow]) -> str:
    """Give the dressed gate's average infidelity, which is d/(d + 1) of its process infidelity."""
    errors = [
        replace(row, value=(1 - row.value) / (1 + 0.5 ** len(row.qubits)))
        for row in fidelities
        if "gate" in row.extra
    ]
    bare_of = {row.qubits: row.value.n for row in bare}

    def words(row: ResultRow) -> str:
        text = f"{_number(row.value)} on {_on(row.qubits)} with the layer of one-qubit gates"
        if row.qubits not in bare_of or row.value.n < WORTH_MODELLING * row.value.s:
            return text
        return f"{text}, whose share is {max(1 - bare_of[row.qubits] / row.value.n, 0):.0%}"

    if errors and not bare:
        return f"{_largest(errors, words)}. Only protocol='monitored' measures the gate without it"
    return _largest(errors, words)


def _pauli_errors(rows: Sequence[ResultRow]) -> str:
    def words(row: ResultRow) -> str:
        letters = zip(reversed(row.pauli), row.qubits, strict=True)
        parts = [f"{_ERRORS[letter]} of qubit {q}" for letter, q in letters if letter != "I"]
        systematic = row.extra.get("systematic_error") or 0
        doubt = f" (systematic {systematic:.1g})" if systematic > row.value.s else ""
        return f"{' with '.join(parts)} ({row.pauli}), {_number(row.value)}{doubt}"

    errors = [row for row in rows if row.pauli.strip("I") and _stands_out(row)]
    return "; ".join(map(words, sorted(errors, key=lambda row: -row.value.n)[:_MOST]))


def _stands_out(row: ResultRow) -> bool:
    return bool(row.value.n > WORTH_MODELLING * row.value.s)


def _seen(rows: Sequence[ResultRow], unit: str) -> str:
    """Give the rates that stand out, or else the limit on all."""
    if not rows:
        return ""
    if not any(map(_stands_out, rows)):
        limit = max(max(row.value.n, 0) + WORTH_MODELLING * row.value.s for row in rows)
        return f"none seen, and under {limit:.1g} {unit}"

    def words(row: ResultRow) -> str:
        return f"{_number(row.value) if _stands_out(row) else 'none seen'} on {_on(row.qubits)}"

    return _largest(rows, words)


def _gauges(rows: Sequence[ResultRow]) -> str:
    """Repeat what the notes of ``gate_asymmetry`` say of the gauges, or count them."""
    verdicts = {
        row.qubits: clause
        for row in rows
        for clause in (row.extra.get("note") or "").split("; ")
        if "gauge" in clause or "composite" in clause
    }
    if len(verdicts) < 2:
        return "".join(verdicts.values())
    agree = sum("gauges agree" in text for text in verdicts.values())
    disputed = [qubits for qubits, text in verdicts.items() if "disagree" in text]
    named = f", and disagree on {'; '.join(map(_on, disputed[:_MOST]))}" if disputed else ""
    more = f" and {len(disputed) - _MOST} more" if len(disputed) > _MOST else ""
    return f"they agree for {agree} of {len(verdicts)} gates{named}{more}"


def _doubts(rows: Sequence[ResultRow]) -> str:
    reasons = Counter(row.reason for row in rows if row.reason)
    if not reasons:
        return ""
    ((reason, _),) = reasons.most_common(1)
    how = "the commonest reason" if len(reasons) > 1 else "the reason"
    return f"{reasons.total()} of {len(rows)} results are bad, and {how} is: {reason.rstrip('.')}"


def _verdicts(rows: Sequence[ResultRow]) -> Iterator[tuple[str, str]]:
    p_values = {row.qubits: row.value for row in rows if row.name == "markov_p_value"}
    for row in (row for row in rows if row.name == "markovian"):
        whose = f"the readouts of {_on(row.qubits)}" if row.qubits else "the readouts"
        if row.reason:
            yield "Verdict", f"there is none on {whose}. {row.reason.rstrip('.')}"
            continue
        p_value = p_values.get(row.qubits, float("nan"))
        p_text = f"p = {getattr(p_value, 'n', p_value):.2g}"
        if getattr(row.value, "n", row.value):
            yield "Verdict", f"{whose} show no memory ({p_text}), so a Markovian model holds"
        else:
            yield (
                "Verdict",
                f"{whose} are not Markovian: they show {row.extra['memory']} ({p_text})",
            )
