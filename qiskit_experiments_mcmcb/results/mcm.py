"""The results about MCMs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..design import paulis
from ..design.design import leak_keys
from ..design.models import Key
from ..linear.observations import Quantities
from ..solution.gauge import Gauge
from ..solution.solution import Solution
from .collector import ResultRow, RowCollector, column


def add_mcm(collector: RowCollector, measured: tuple[int, ...]) -> None:
    """Add the results about one MCM layer."""
    solution, design = collector.solution, collector.design
    system, wide = solution.main, design.model_name == "sparse"
    if design.gate is None:
        measured_paulis = design.model.wanted
    else:
        measured_paulis = [key[2] for key in system.columns if key[:2] == ("mcm", measured)]
        measured_paulis.sort(key=lambda p: paulis.to_label(p, design.num_qubits))

    def layer(qubits: Sequence[int]) -> list[int]:
        return [design.qubits[q] for q in measured if not wide or q in qubits]

    where = [collector.local(p, design.block_of(p)) for p in measured_paulis]
    deltas = system.evaluate([{("mcm", measured, p): 1} for p in measured_paulis]).exp()
    collector.add(
        "mcm_fidelity",
        deltas,
        [qubits for qubits, _ in where],
        pauli=[label for _, label in where],
        measured_qubits=[layer(qubits) for qubits, _ in where],
    )
    singles = [(q,) for q in measured]
    layers = [layer(single) for single in singles]
    contrasts = system.evaluate([{("misread", measured, q): 1} for q in measured]).exp()
    collector.add("readout_error", contrasts.affine(-0.5, 0.5), singles, measured_qubits=layers)

    keys = [key for key in design.joint_misread_keys(measured) if key in system.columns]
    joint, pairs = system.evaluate([{key: 1} for key in keys]).exp(), [key[2] for key in keys]
    together = [layer(pair) for pair in pairs]
    collector.add("joint_misread", joint.affine(-0.5, 0.5), pairs, measured_qubits=together)

    _add_thermal(collector, measured, layers)
    for q, beside in zip(measured, layers, strict=True):
        _add_leakage(collector, measured, q, beside)

    if design.gate is None and len(measured_paulis) == (4**design.num_qubits >> len(measured)) - 1:
        quantum = deltas.linear(
            np.full((1, len(measured_paulis)), 1 / (len(measured_paulis) + 1)),
            1 / (len(measured_paulis) + 1),
        )
        factors = _stacked(quantum, contrasts.affine(0.5, 0.5))
        logs = factors.mapped(np.log(factors.values), 1 / factors.values)
        collector.add(
            "process_fidelity",
            logs.linear(np.ones((1, 1 + len(measured)))).exp(),
            [collector.everyone],
            measured_qubits=[layer(measured)],
            without_misreads=float(quantum.values[0]) if quantum.determined[0] else None,
        )


def _add_thermal(
    collector: RowCollector, measured: tuple[int, ...], layers: list[list[int]]
) -> None:
    """Add the relaxation on each side of the projection, and the excitation."""
    solution, singles = collector.solution, [(q,) for q in measured]
    keys: list[Key] = [("post", measured, q) for q in measured]
    gauge = Gauge(solution.evidence, solution.relaxed, keys)
    total, results = _chance_of_flip(gauge.excitation), []
    for name, rates in (
        ("post_measurement_decay", gauge.current.exp().affine(-1, 1)),
        ("pre_measurement_decay", gauge.pre.exp().affine(-1, 1)),
        ("excitation_rate", total),
    ):
        results += collector.add(name, rates, singles, solution.relaxed, measured_qubits=layers)
    for result, lost in zip(results[-len(keys) :], gauge.layer_lost, strict=True):
        if lost:
            result.reason = "not determined by the data, which do not give the one-qubit layer"

    if (placement := solution.placement) and set(keys) <= set(solution.gauge.keys):
        places = [solution.gauge.keys.index(key) for key in keys]
        choices = [placement.choices[k] for k in places]
        after = placement.excitation_after.select(places)
        most = np.where(total.determined, np.maximum(total.values, 0), np.nan)
        # Adding 0 times the excitation leaves a side undetermined wherever their sum is.
        sides = {"pre": gauge.excitation - after, "post": after + gauge.excitation.affine(0)}
        for side, flips in sides.items():
            rates = _chance_of_flip(flips)
            added = collector.add(
                f"{side}_measurement_excitation",
                rates,
                singles,
                solution.relaxed,
                measured_qubits=layers,
                assumption=[choice.assumption for choice in choices],
                note=[choice.note for choice in choices],
                systematic_error=column(np.maximum(rates.values, most - rates.values)),
            )
            for result, choice in zip(added, choices, strict=True):
                result.reason = choice.problem or result.reason
            results += added
    for result in results:
        if np.isnan(result.value) and not collector.design.twirled:
            result.reason = "an untwirled MCM gives it only with the likelihood"


def _chance_of_flip(loss: Quantities) -> Quantities:
    """Return the p of flips whose fidelity is 1 − 2p = exp(−``loss``)."""
    return loss.affine(-1).exp().affine(-0.5, 0.5)


def _add_leakage(
    collector: RowCollector, measured: tuple[int, ...], qubit: int, layer: list[int]
) -> None:
    """Add a qubit's leak rate if a chain has measured it, and the lifetime if leaks were seen."""
    system, place = collector.solution.leakage, [(qubit,)]
    rate = system.evaluate([dict.fromkeys(leak_keys(measured, qubit), 0.5)]).exp().affine(-1, 1)
    if rate.determined[0]:
        collector.add("leakage_rate", rate, place, system, measured_qubits=[layer])
    # The gate can end a leak too, so its circuits count only if the MCM alone measures too few.
    system = collector.solution.returns
    keys = [("return", measured, qubit, kind) for kind in ("mcm", "interleaved")]
    if seen := [key for key in keys if key in system.columns]:
        lifetime = system.evaluate([{seen[0]: -1}]).exp()
        collector.add(
            "leakage_lifetime",
            lifetime,
            place,
            system,
            limits=(0, np.inf),
            relative=True,
            measured_qubits=[layer],
        )


def add_gate_leakage(collector: RowCollector) -> None:
    """Add the gate's leak rate for each qubit whose chains have measured it."""
    system = collector.solution.leakage
    keys = sorted(key for key in system.columns if key[0] == "gate_leak")
    keys = [key for key in keys if system.evaluate([{key: 1}]).determined[0]]
    rates = system.evaluate([{key: 1} for key in keys]).exp().affine(-1, 1)
    places = [(qubit,) for _, qubit in keys]
    collector.add("gate_leakage_rate", rates, places, system, gate=collector.design.model.gate.name)


def _stacked(*parts: Quantities) -> Quantities:
    fields = zip(
        *((q.values, q.influence, q.unknown, q.suspect_influence) for q in parts), strict=True
    )
    return Quantities(*map(np.concatenate, fields))


def kept_fractions(solution: Solution) -> Iterator[ResultRow]:
    """Yield the share of shots that post-selection keeps, for each setting and depth."""
    design = solution.design
    for decays in solution.evidence.decays if design.protocol == "postselected" else ():
        setting, points = decays.setting, decays.points
        for depth, kept in zip(points.depths, points.squares[0], strict=True):
            if setting.measured:
                extra = {
                    "measured_qubits": [design.qubits[q] for q in setting.measured],
                    "gate": design.model.gate.name if setting.turns else None,
                    "depth": int(depth),
                }
                yield ResultRow("kept_fraction", float(kept), design.qubits, extra=extra)
