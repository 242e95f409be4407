"""A few sentences on a run, which never quote the value of a bad result."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from statistics import median
from typing import Any

from uncertainties import UFloat, nominal_value

from ..significance import WORTH_MODELLING
from .budget import advice, calibration_terms, in_mrad, wrong_angles
from .pairs import relaxation
from .rows import ResultRow, Results

#: A line names at most so many results.
_MAX_NAMED = 3
_ERRORS = {"X": "a bit flip", "Y": "a bit and phase flip", "Z": "a phase flip"}


def summary(experiments: Sequence[Results]) -> list[tuple[str, str]]:
    """Return a (topic, sentence) pair for each topic on which there are results."""
    rows = [row for results in experiments for row in results.rows if "gate_index" not in row.extra]
    good = defaultdict(list)
    for row in rows:
        if not row.reason:
            good[row.name].append(row)
    lines = [
        *(("Verdict", text) for text in _verdicts(rows)),
        ("Gate error", _gate_error(good["gate_error"])),
        ("Its causes", _causes(good["gate_error_part"])),
        ("Cross-talk", _crosstalk(good["crosstalk"])),
        ("Recalibrate", _recalibration(good["coherent_angle"], good["gate_error"])),
        ("MCM phases", _mcm_phases(good["coherent_angle"])),
        ("Dressed", _dressed(good["process_fidelity"], good["gate_error"])),
        ("Largest errors", _pauli_errors(good["pauli_error_rate"] + good["pauli_lindblad_rate"])),
        ("Gate leakage", _seen(good["gate_leakage_rate"], "a gate")),
        ("MCM leakage", _seen(good["leakage_rate"], "a readout")),
        ("MCM relaxation", _seen(relaxation(rows), "a readout")),
        ("MCM excitation", _seen(good["excitation_rate"], "a readout")),
        ("Misreads", _seen(good["readout_error"], "a readout")),
        ("Reset errors", _seen(good["reset_error"], "a reset")),
        ("Idling", _idling(good["idle_rate"])),
        ("Gauges", _gauges([row for row in rows if row.name == "gate_asymmetry"])),
        ("Doubts", _doubts(rows)),
    ]
    return [(topic, f"{text}.") for topic, text in lines if text]


def by_coupler(experiments: Sequence[Results]) -> dict[tuple[int, ...], list[Results]]:
    """Return, by each gate's two qubits in rising order, what its benchmarks found within them."""
    found: dict[tuple[int, ...], list[Results]] = defaultdict(list)
    for results in experiments:
        if results.lindblad_rates:
            gates = results.named("gate_error")
        else:
            gates = results.fidelities[:1] or list(results.rows[: results.failed])
        on_qubits = _by_qubits(results.rows)
        for a, b in (sorted(row.qubits) for row in gates if len(row.qubits) == 2):
            rows = chain(*(on_qubits.get(on, ()) for on in ((a, b), (b, a), (a,), (b,))))
            part = replace(results, rows=tuple(rows))
            found[a, b].append(part if results.lindblad_rates else results)
    return dict(found)


def _number(value: UFloat) -> str:
    return f"{value:.1uf}".replace("+/-", " ± ")


def in_words(qubits: Sequence[int], most_listed: int = 4) -> str:
    """List a few qubits, or count many."""
    if len(qubits) > most_listed:
        return f"{len(qubits)} qubits"
    return f"qubit{'s' * (len(qubits) > 1)} {', '.join(map(str, qubits))}"


def _largest(rows: Sequence[ResultRow], words: Callable[[ResultRow], str]) -> str:
    """Describe a few results, or of many their median and the largest on distinct qubits."""
    ordered = sorted(rows, key=lambda row: -row.value.n)
    distinct: dict[tuple[int, ...], ResultRow] = {}
    for row in ordered:
        distinct.setdefault(row.qubits, row)
    text = "; ".join(map(words, list(distinct.values())[:_MAX_NAMED]))
    if len(distinct) <= _MAX_NAMED:
        return text
    return f"the median is {median(row.value.n for row in rows):.2g}, and the largest are {text}"


def _gate_error(rows: Sequence[ResultRow]) -> str:
    def words(row: ResultRow) -> str:
        reported = row.extra.get("calibration")
        beside = f", where the calibration has {reported:.2g}" if reported else ""
        with_layer = row.extra.get("includes_layer")
        if unmeasured := row.extra.get("systematic_error"):
            what = "single-qubit gates" if with_layer else "its wait"
            beside += f", and of which up to {unmeasured:.2g} may be {what}"
        gate = ("" if with_layer else "bare ") + row.extra.get("pair_gate", row.extra["gate"])
        return f"{_number(row.value)} for the {gate} on {in_words(row.qubits)}{beside}"

    text = _largest(rows, words)
    return text and f"{text}. Quote {'these' if rows[1:] else 'this one'}"


def _crosstalk(rows: Sequence[ResultRow]) -> str:
    text = _seen(rows, "a gate")
    return f"as part of a gate's error, {text}" if any(map(_stands_out, rows)) else text


def _by_qubits(rows: Sequence[ResultRow]) -> dict[tuple[int, ...], list[ResultRow]]:
    found = defaultdict(list)
    for row in rows:
        found[row.qubits].append(row)
    return found


def _causes(parts: Sequence[ResultRow]) -> str:
    """Give the causes' shares of the error of one gate, or of all the gates together."""
    whole = [rows for rows in _by_qubits(parts).values() if rows[-1].extra["cause"] == "other"]
    totals: dict[str, Any] = defaultdict(float)
    for row in chain(*whole):
        totals[row.extra["cause"]] += row.value
    total: UFloat = sum(totals.values())
    if not whole or total.n < WORTH_MODELLING * total.s:
        return ""
    shares = (f"{max(part.n, 0) / total.n:.0%} {cause}" for cause, part in totals.items())
    return ", ".join(shares) + (f", over {len(whole)} gates" if whole[1:] else "")


def _recalibration(angles: Sequence[ResultRow], errors: Sequence[ResultRow]) -> str:
    """Advise on the gates that would gain most."""
    of_gates = _by_qubits([row for row in angles if "gate" in row.extra])
    error_of = {row.qubits: row.value for row in errors}
    by_gain = sorted(of_gates.values(), key=lambda rows: -sum(row.value.n**2 for row in rows))
    worst = list(filter(wrong_angles, by_gain))[:_MAX_NAMED]
    if by_gain and not worst:
        sizes = (abs(row.value.n) + WORTH_MODELLING * row.value.s for row in chain(*by_gain))
        return f"nothing: the angles that were measured are under {1e3 * max(sizes):.1f} mrad"
    return ". ".join(
        f"On {in_words(rows[0].qubits)}, " * (len(by_gain) > 1)
        + advice(rows, error_of.get(rows[0].qubits))
        for rows in worst
    )


def _mcm_phases(angles: Sequence[ResultRow]) -> str:
    def words(row: ResultRow) -> str:
        name, size = calibration_terms(row)
        return f"{in_mrad(size)} for the {name}"

    of_mcms = [row for row in angles if "gate" not in row.extra]
    return "; ".join(map(words, sorted(of_mcms, key=lambda row: -abs(row.value.n))[:_MAX_NAMED]))


def _dressed(fidelities: Sequence[ResultRow], bare: Sequence[ResultRow]) -> str:
    """Give the dressed gate's average infidelity, which is d/(d + 1) of its process infidelity."""
    errors = [
        replace(row, value=(1 - row.value) / (1 + 0.5 ** len(row.qubits)))
        for row in fidelities
        if "gate" in row.extra
    ]
    bare = [row for row in bare if not row.extra.get("includes_layer")]
    bare_of = {row.qubits: row.value.n for row in bare}

    def words(row: ResultRow) -> str:
        where = in_words(row.qubits)
        text = f"{_number(row.value)} on {where} with the layer of single-qubit gates"
        if row.qubits not in bare_of or row.value.n < WORTH_MODELLING * row.value.s:
            return text
        share = min(max(1 - bare_of[row.qubits] / row.value.n, 0), 1)
        return f"{text}, whose share is {share:.0%}"

    if not errors:
        return ""
    text = f"as an average infidelity, {_largest(errors, words)}"
    return text if bare else f"{text}. protocol='auto' measures the gate without it"


def _pauli_errors(rows: Sequence[ResultRow]) -> str:
    def words(row: ResultRow) -> str:
        letters = zip(reversed(row.pauli), row.qubits, strict=True)
        parts = [f"{_ERRORS[letter]} of qubit {q}" for letter, q in letters if letter != "I"]
        systematic = row.extra.get("systematic_error") or 0
        doubt = f" (systematic {systematic:.1g})" if systematic > row.value.s else ""
        return f"{' with '.join(parts)} ({row.pauli}), {_number(row.value)}{doubt}"

    errors = [row for row in rows if row.pauli.strip("I") and _stands_out(row)]
    return "; ".join(map(words, sorted(errors, key=lambda row: -row.value.n)[:_MAX_NAMED]))


def _stands_out(row: ResultRow) -> bool:
    return bool(row.value.n > WORTH_MODELLING * row.value.s)


def _seen(rows: Sequence[ResultRow], unit: str) -> str:
    """Describe the rates that are clearly above 0, or else give an upper limit on all."""
    if not rows:
        return ""
    if not any(map(_stands_out, rows)):
        limit = max(max(row.value.n, 0) + WORTH_MODELLING * row.value.s for row in rows)
        return f"none seen, and under {limit:.1g} {unit}"

    def words(row: ResultRow) -> str:
        rate = _number(row.value) if _stands_out(row) else "none seen"
        return f"{rate} on {in_words(row.qubits)}"

    return _largest(rows, words)


def _idling(rates: Sequence[ResultRow]) -> str:
    """Give each qubit's chance of any error in a microsecond, from the sum of its three rates."""
    whole = (rows for rows in _by_qubits(rates).values() if len(rows) == len(_ERRORS))
    totals = [replace(rows[0], value=1e-6 * sum(row.value for row in rows)) for rows in whole]
    text = _seen(totals, "errors a microsecond")
    return f"errors a microsecond: {text}" if any(map(_stands_out, totals)) else text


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
    where = "; ".join(map(in_words, disputed[:_MAX_NAMED]))
    named = f", and disagree on {where}" if disputed else ""
    more = f" and {len(disputed) - _MAX_NAMED} more" if len(disputed) > _MAX_NAMED else ""
    return f"they agree for {agree} of {len(verdicts)} gates{named}{more}"


def _doubts(rows: Sequence[ResultRow]) -> str:
    reasons = Counter(row.reason for row in rows if row.reason)
    if not reasons:
        return ""
    ((reason, _),) = reasons.most_common(1)
    how = "the commonest reason" if len(reasons) > 1 else "the reason"
    return f"{reasons.total()} of {len(rows)} results are bad, and {how} is: {reason.rstrip('.')}"


def _verdicts(rows: Sequence[ResultRow]) -> Iterator[str]:
    p_values = {row.qubits: row.value for row in rows if row.name == "markov_p_value"}
    for row in (row for row in rows if row.name == "markovian"):
        whose = f"the readouts of {in_words(row.qubits)}" if row.qubits else "the readouts"
        if row.reason:
            yield f"there is none on {whose}. {row.reason.rstrip('.')}"
            continue
        p_value = p_values.get(row.qubits, float("nan"))
        p_text = f"p = {nominal_value(p_value):.2g}"
        if nominal_value(row.value):
            yield f"{whose} show no memory ({p_text}), so a Markovian model holds"
        else:
            yield f"{whose} are not Markovian: they show {row.extra['memory']} ({p_text})"
