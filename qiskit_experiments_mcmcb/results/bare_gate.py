r"""The error of the bare gate, and the noise that is taken out for it: of layers and of waits.

A calibration reports the average infidelity of the bare gate. On d = 2ⁿ levels that is

.. math:: r = \frac{d}{d + 1} \Bigl(1 - \frac{1}{d^2} \sum_P λ^\mathrm{bare}_P\Bigr)

In a layer, λ_P includes the generators g that a gate shares with a neighbouring qubit. Its
``crosstalk`` is r less what r would be without them, which is about (4/5) Σ r_g. No gauge changes
it, since a gauge moves only the generators within one gate.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..clifford import paulis
from ..design.models import MAX_FULL_QUBITS, SparseModel, symmetric_split
from ..design.parameters import Kind, Parameter, Terms, combine
from ..design.symmetry import measured_paulis
from ..design.timing import (
    TYPICAL_SECONDS,
    Reported,
    idle_rate_terms,
    idle_terms,
)
from ..linear.quantities import Quantities
from ..program.clock import NO_TIME
from ..significance import WORTH_MODELLING
from ..solution.equations import Equations
from .collector import RowCollector

_LETTERS = (paulis.X, paulis.Y, paulis.Z)
#: An idle rate is judged by the chance of its error in a wait of these seconds.
_USUAL_WAIT = 1e-6
#: A layer whose error was not measured may have this many times the reported one.
_REPORT_MARGIN = 3


def add_bare_gate(collector: RowCollector) -> None:
    """Add each fully learned subsystem's ``gate_error``, and each qubit's layer fidelity ℓ."""
    design, equations = collector.design, collector.solution.equations
    if design.gate is None:
        return
    entangled = {q for step in design.gate.entangling_steps for q in step.qubits}
    for k, subsystem in enumerate(design.model.subsystems):
        if len(subsystem) <= MAX_FULL_QUBITS and not entangled.isdisjoint(subsystem):
            _add_gate_error(collector, k, subsystem)
    if not design.protocol.measures_layer:
        return
    layers = [equations.layer_alone(q, paulis.Z) for q in collector.all_qubits]
    fidelities = collector.solution.main.evaluate(layers).exp()
    collector.add("one_qubit_layer_fidelity", fidelities, [(q,) for q in collector.all_qubits])


def _add_gate_error(collector: RowCollector, number: int, subsystem: tuple[int, ...]) -> None:
    design, solution = collector.design, collector.solution
    equations, gate, reported = solution.equations, design.model.gate, solution.equations.reported
    betas, levels = measured_paulis(design, subsystem), 2 ** len(subsystem)
    if len(betas) < levels**2 - 1:
        return
    in_layer, own_seconds = seconds_in_layer(equations, subsystem)
    has_layer = design.protocol.measures_layer or equations.with_idle_rates.issuperset(subsystem)

    def bare(beta: int) -> Terms:
        """Take out the layer, which is depolarising unless it was measured in X and Y too."""
        alpha = gate.backward(beta)
        parts = [equations.measured_idling(idle_terms(beta, in_layer))]
        for q in paulis.qubits_of(alpha * has_layer):
            letter = paulis.letter(alpha, q) if q in equations.with_idle_rates else paulis.Z
            parts.append(equations.layer_alone(q, letter))
        return combine([equations.gate_alone(beta), combine(parts, -1)])

    def as_reported(beta: int) -> Terms:
        is_convention = solution.assumption.splits_by_convention and gate.mismatch(beta)
        return symmetric_split(gate, beta, bare) if is_convention else bare(beta)

    def infidelity(log_fidelities: Sequence[Terms]) -> Quantities:
        magnitudes = solution.main.evaluate(log_fidelities).exp()
        losses = magnitudes.times(equations.strays.of_gate.signs(betas)).affine(-1, 1)
        return losses.linear(np.full((1, len(betas)), 1 / (levels * (levels + 1))))

    logs = list(map(as_reported, betas))
    error = infidelity(logs)
    of_waits = 0.0
    wait = design.waits.gate + in_layer
    if wait > NO_TIME and not equations.with_idle_rates.issuperset(subsystem):
        # The qubits decohere at least as fast in the gate as in the wait, so the wait has at most
        # its share of the time. The reported T1 and T2 are often far off.
        by_time = wait / (wait + own_seconds) * error.values[0]
        by_report = levels / (levels + 1) * reported.error_of_waits if reported else 0.0
        of_waits = float(max(min(max(by_time, by_report), error.values[0]), 0))
    calibration = (reported and reported.gate_errors[number]) or None
    systematic, unmeasured = of_waits, ["the gate's wait"] * bool(of_waits)
    if not has_layer:
        of_layer = _most_of_layer(reported, subsystem, error.values[0], calibration)
        systematic = float(max(min(of_waits + of_layer, error.values[0]), 0))
        unmeasured.append("the layer of single-qubit gates")
    note = f"up to {systematic:.2g} of it may be {' and '.join(unmeasured)}"
    of_layer_only: dict[str, Any] = {}
    if isinstance(design.model, SparseModel):
        (step,) = (step for step in gate.entangling_steps if step.qubits == subsystem)
        of_layer_only["pair_gate"] = step.name
    collector.add(
        "gate_error",
        error,
        [subsystem],
        gate=gate.name,
        calibration=calibration,
        systematic_error=systematic,
        includes_layer=not has_layer,
        note=f"{note}, whose noise was not measured" if unmeasured else None,
        **of_layer_only,
    )
    if isinstance(design.model, SparseModel):
        shared = _shared_rates(design.model, subsystem)
        rates = {rate for on_coupler in shared.values() for rate in on_coupler}
        own = infidelity([{p: x for p, x in terms.items() if p not in rates} for terms in logs])
        _add_crosstalk(collector, subsystem, error - own, shared)


def _shared_rates(model: SparseModel, pair: tuple[int, ...]) -> dict[tuple[int, ...], Terms]:
    """Return the sum of the rates on each coupler that joins a gate to another qubit."""
    found: dict[tuple[int, ...], Terms] = defaultdict(dict)
    for generator in model.generators:
        on = tuple(paulis.qubits_of(generator))
        if len(on) == 2 and (on[0] in pair) != (on[1] in pair):
            found[on][Parameter(Kind.RATE, pauli=generator)] = 1
    return found


def _add_crosstalk(
    collector: RowCollector,
    pair: tuple[int, ...],
    crosstalk: Quantities,
    shared: dict[tuple[int, ...], Terms],
) -> None:
    """Add a gate's cross-talk, with the coupler that has most of it if that stands out."""
    design, largest = collector.design, None
    if shared:
        totals = collector.solution.main.evaluate(list(shared.values()))
        clear = totals.values * (totals.known_values > WORTH_MODELLING * totals.errors + 1e-9)
        if clear.any():
            largest = list(design.physical(list(shared)[clear.argmax()]))
    collector.add("crosstalk", crosstalk, [pair], gate=design.model.gate.name, coupler=[largest])


def _most_of_layer(
    reported: Reported | None, subsystem: tuple[int, ...], error: float, calibration: float | None
) -> float:
    """Return how much of a dressed gate's ``error`` its layer may be: all, if nothing is reported.

    Otherwise it is a multiple of the layer's reported error, or all that the gate's leaves.
    """
    of_qubits = (
        [reported.layer_errors[q] for q in subsystem] if reported and reported.layer_errors else []
    )
    if not (calibration and of_qubits and all(of_qubits)):
        return error
    levels = 2 ** len(subsystem)
    return max(_REPORT_MARGIN * levels / (levels + 1) * sum(of_qubits), error - calibration)


def seconds_in_layer(equations: Equations, subsystem: tuple[int, ...]) -> tuple[float, float]:
    """Return how long a gate waits for the slowest of its own layer, and how long it takes."""
    gate, durations = equations.design.model.gate, equations.durations
    if durations is None or not gate.is_layer:
        return 0.0, TYPICAL_SECONDS["gate"]
    own = [k for k, step in enumerate(gate.entangling_steps) if step.qubits[0] in subsystem]
    if len(own) > 1:  # several gates have one gate_error, of which their waits are part
        return 0.0, max(durations.steps)
    return max(durations.steps) - durations.steps[own[0]], durations.steps[own[0]]


def add_idling(collector: RowCollector) -> None:
    """Add each qubit's ``idle_rate``, and its layer's fidelity in each basis, if they were run."""
    equations = collector.solution.equations
    if not equations.idle_waits:
        return
    subjects = [(q, letter) for q in collector.all_qubits for letter in _LETTERS]
    qubit_sets = [(q,) for q, _ in subjects]
    columns: dict[str, Any] = {
        "pauli": [paulis.LETTERS[letter] for _, letter in subjects],
        "estimator": "decay",
    }
    system = equations.standard
    rates = system.evaluate([idle_rate_terms(*subject) for subject in subjects])
    collector.add(
        "idle_rate",
        rates.affine(_USUAL_WAIT),
        qubit_sets,
        system,
        unit=_USUAL_WAIT,
        wait=max(equations.idle_waits),
        **columns,
    )
    layers = system.evaluate([equations.layer_alone(*subject) for subject in subjects])
    collector.add("one_qubit_pauli_fidelity", layers.exp(), qubit_sets, system, **columns)
