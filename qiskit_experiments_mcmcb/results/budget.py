r"""The causes of a bare two-qubit gate's error, and what correcting its angles would leave.

Each part is an average infidelity, which is 4/5 of a process infidelity:

.. math::

    r_\mathrm{coherent} = \tfrac45 \Bigl(1 - \prod_P \cos^2 \tfrac{θ_P}2
        - \prod_P \sin^2 \tfrac{θ_P}2\Bigr) \qquad
    r_\mathrm{decoherence} = \tfrac45\, t \sum_{q, E} r_{q, E} \qquad
    r_\mathrm{leakage} = \tfrac45 \sum_q L_q

Here t is the gate's duration, r each ``idle_rate``, and L each ``gate_leakage_rate``. The cause
``"other"`` is what they leave of ``gate_error``.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from uncertainties import UFloat, ufloat, umath

from ..significance import WORTH_MODELLING
from ..solution.equations import Equations
from .rows import ResultRow

CAUSES = ("coherent", "decoherence", "leakage", "other")
_TO_AVERAGE, _NUM_GENERATORS = 4 / 5, 3
_LACKING = {
    "decoherence": "decoherence, which needs the idle rates and the gate's duration",
    "leakage": "leakage, which needs the likelihood",
}


def coherent_error(angles: Sequence[UFloat | float]) -> UFloat:
    """Return the average infidelity of a rotation by the angles of a pair's three generators."""
    cosines = math.prod(umath.cos(angle / 2) for angle in angles)
    sines = math.prod(umath.sin(angle / 2) for angle in angles)
    return _TO_AVERAGE * (1 - cosines * cosines - sines * sines)


def budget_rows(equations: Equations, rows: Sequence[ResultRow]) -> Iterator[ResultRow]:
    """Yield the parts of each two-qubit ``gate_error`` among some rows, if it has angles."""
    by_name: dict[str, list[ResultRow]] = {}
    for row in rows:
        by_name.setdefault(row.name, []).append(row)
    for total in (row for row in by_name.get("gate_error", ()) if len(row.qubits) == 2):
        angles, rates, leaks = (
            [row for row in by_name.get(name, ()) if set(row.qubits) <= set(total.qubits)]
            for name in ("coherent_angle", "idle_rate", "gate_leakage_rate")
        )
        if angles:
            yield from _parts(total, angles, rates, leaks, _seconds(equations, total.qubits))


def _seconds(equations: Equations, qubits: tuple[int, ...]) -> float | None:
    if equations.durations is None:
        return None
    steps = zip(equations.design.placed_gates, equations.durations.steps, strict=True)
    return next(seconds for step, seconds in steps if set(step.qubits) == set(qubits))


def _parts(
    total: ResultRow,
    angles: list[ResultRow],
    rates: list[ResultRow],
    leaks: list[ResultRow],
    seconds: float | None,
) -> Iterator[ResultRow]:
    coherent = coherent_error([row.value for row in angles])
    # An angle near 0 adds no error to first order. That of θ²/5 is then √2 σ²/5.
    second_order = math.hypot(*(row.value.s**2 for row in angles)) * math.sqrt(2) / 5
    parts = {"coherent": (coherent + ufloat(0, second_order or math.nan), angles)}
    if rates and seconds:
        parts["decoherence"] = _TO_AVERAGE * seconds * sum(row.value for row in rates), rates
    if leaks:
        parts["leakage"] = _TO_AVERAGE * sum(row.value for row in leaks), leaks
    sources = [total, *(row for _, of_part in parts.values() for row in of_part)]
    parts["other"] = total.value - sum(value for value, _ in parts.values()), sources
    lacking = [text for cause, text in _LACKING.items() if cause not in parts]
    for cause, (value, of_part) in parts.items():
        bad = next((row for row in of_part if row.reason), None)
        extra = {"cause": cause, "gate": total.extra["gate"], "note": None}
        if cause == "other":
            extra["systematic_error"] = total.extra["systematic_error"]
            extra["note"] = f"it includes {', and '.join(lacking)}" if lacking else None
        reason = f"it rests on a bad {bad.name}: {bad.reason}" if bad else None
        yield ResultRow("gate_error_part", value, total.qubits, reason, extra)


def in_mrad(angle: UFloat) -> str:
    """Write an angle and its error in milliradians."""
    return f"{1e3 * angle:.1uf} mrad".replace("+/-", " ± ")


def calibration_terms(row: ResultRow) -> tuple[str, UFloat]:
    """Return what a calibration calls the error of one ``coherent_angle``, and its size.

    After exp(−iθ ZZ/2), the conditional phase φ₁₁ − φ₁₀ − φ₀₁ + φ₀₀ is higher by −2θ. A local phase
    is the mean over the other qubit's two states, which is θ.
    """
    letters = _letters(row)
    if len(letters) == 1:
        ((qubit, letter),) = letters.items()
        what = "phase" if letter == "Z" else f"{letter} rotation"
        return f"{what} of qubit {qubit}", row.value
    if "gate" not in row.extra:
        waiting, read = sorted(letters, key=row.extra["measured_qubits"].__contains__)
        return f"phase of qubit {waiting} with the sign of qubit {read}'s reading", row.value
    if set(letters.values()) == {"Z"}:
        return "conditional phase", -2 * row.value
    return f"{row.pauli.replace('I', '')} angle", row.value


def _letters(row: ResultRow) -> dict[int, str]:
    return {q: a for q, a in zip(row.qubits, row.pauli[::-1], strict=True) if a != "I"}


def wrong_angles(angles: Sequence[ResultRow]) -> list[ResultRow]:
    """Return the angles that clearly differ from 0."""
    return [row for row in angles if abs(row.value.n) > WORTH_MODELLING * row.value.s]


def advice(angles: Sequence[ResultRow], error: UFloat | None) -> str:
    """Say which of a gate's good angles are off, what cancels them, and what error is then left."""
    angles = sorted(angles, key=lambda row: -len(_letters(row)))
    wrong = wrong_angles(angles)
    terms = [calibration_terms(row) for row in wrong]
    text = ", ".join(
        f"the {name} {'by' if k else 'is off by'} {in_mrad(size)}"
        for k, (name, size) in enumerate(terms)
    )
    local = [row for row in wrong if len(_letters(row)) == 1]
    rotations = " and ".join(
        f"r{letter.lower()}({-row.value.n:.4f}) on qubit {qubit}"
        for row in local
        for qubit, letter in _letters(row).items()
    )
    if error is None or len(angles) != _NUM_GENERATORS:
        return f"{text}. After the gate, add {rotations}" if local else text

    def left(corrected: Sequence[ResultRow]) -> str:
        before = [row.value for row in angles]
        after = [0.0 if any(row is x for x in corrected) else row.value for row in angles]
        remaining = error - coherent_error(before) + coherent_error(after)
        return f"{remaining:.1uf}".replace("+/-", " ± ")

    if not local:
        return f"{text}. Correcting it would lower the error to {left(wrong)}"
    text += f". After the gate, {rotations} would lower its error to {left(local)}"
    if len(wrong) > len(local):
        text += f", and correcting the {terms[0][0]} too to {left(wrong)}"
    return text
