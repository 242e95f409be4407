"""The results about MCMs and leakage.

``mcm_fidelity`` is δ in Eq. (14) of the paper, and ``readout_error`` is q in its Eq. (C2).
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from ..clifford import paulis
from ..design.parameters import Kind, Parameter, each_alone, mcm_leaks
from ..linear.quantities import Quantities
from ..linear.system import System
from ..solution.equations import mcm_paulis
from ..solution.gauge import Gauge
from ..solution.gauge_fixing import GaugeFixing
from .collector import SIGNED, Reasons, RowCollector, column


class McmResults:
    """The results about the MCM of the qubits ``measured``."""

    def __init__(self, collector: RowCollector, measured: tuple[int, ...]):
        self._collector, self._measured = collector, measured
        self._solution, self._design = collector.solution, collector.design
        self._equations = collector.solution.equations
        self._singles = [(q,) for q in measured]

    def add_all(self) -> None:
        """Add its fidelities, misreads, flips and leaks."""
        deltas = self._add_fidelities()
        contrasts = self._add_misreads()
        self._add_thermal()
        for q in self._measured:
            self._add_leakage(q)
        whole = (4**self._design.num_qubits >> len(self._measured)) - 1
        if self._design.gate is None and len(deltas.values) == whole:
            self._add_process_fidelity(deltas, contrasts)

    def _add(
        self,
        name: str,
        quantities: Quantities,
        qubit_sets: Sequence[tuple[int, ...]],
        system: System | None = None,
        **arguments: Any,
    ) -> None:
        measured = [self._collector.measured_qubits(self._measured, near) for near in qubit_sets]
        self._collector.add(
            name, quantities, qubit_sets, system, **arguments, measured_qubits=measured
        )

    def _of_qubits(self, kind: Kind) -> list[Parameter]:
        return [Parameter(kind, self._measured, q) for q in self._measured]

    def _add_fidelities(self) -> Quantities:
        design, system = self._design, self._solution.main
        if design.gate is None:
            reported = design.model.wanted
        else:
            reported = mcm_paulis(system, self._measured)
            reported.sort(key=lambda pauli: paulis.to_label(pauli, design.num_qubits))
        deltas = system.evaluate([design.delta_terms(self._measured, p) for p in reported]).exp()
        deltas = deltas.times(self._equations.strays.beside(self._measured).signs(reported))
        where = [self._collector.local(pauli, design.subsystem_of(pauli)) for pauli in reported]
        labels = [label for _, label in where]
        self._add(
            "mcm_fidelity", deltas, [qubits for qubits, _ in where], limits=SIGNED, pauli=labels
        )
        return deltas

    def _add_misreads(self) -> Quantities:
        """Add the single and joint misread rates q and m, and return the contrasts 1 − 2q."""
        system = self._solution.main
        contrasts = system.evaluate(each_alone(self._of_qubits(Kind.MISREAD))).exp()
        self._add("readout_error", contrasts.affine(-0.5, 0.5), self._singles)
        joint = [p for p in self._design.joint_misreads(self._measured) if p in system.columns]
        pairs = [tuple(paulis.qubits_of(parameter.pauli)) for parameter in joint]
        self._add(
            "joint_misread", system.evaluate(each_alone(joint)).exp().affine(-0.5, 0.5), pairs
        )
        return contrasts

    def _add_process_fidelity(self, deltas: Quantities, contrasts: Quantities) -> None:
        """Add the mean of the δ_P, the identity's included, times each qubit's 1 − q."""
        count = len(deltas.values) + 1
        quantum = deltas.linear(np.full((1, count - 1), 1 / count), offset=1 / count)
        factors = contrasts.affine(0.5, 0.5)
        logs = factors.mapped(np.log(factors.values), 1 / factors.values)
        all_read_right = logs.linear(np.ones((1, len(logs.values)))).exp()
        # The product rule, since a stray Pauli can leave the mean without a logarithm.
        by_misreads = all_read_right.mapped(np.zeros(1), quantum.values)
        self._add(
            "process_fidelity",
            quantum.times(all_read_right.values) + by_misreads,
            [self._collector.all_qubits],
            without_misreads=column(quantum.known_values),
        )

    def _add_thermal(self) -> None:
        """Add the relaxation on each side of the projection, and the excitation."""
        gauge = Gauge(self._equations, self._of_qubits(Kind.POST))
        self._add_flips("post_measurement_decay", gauge.log_post.exp().affine(-1, 1))
        self._add_flips("pre_measurement_decay", gauge.log_pre.exp().affine(-1, 1))
        without_layer = "not determined by the data, which do not give the single-qubit layer"
        reasons = [without_layer if lost else None for lost in gauge.layer_lost]
        self._add_flips("excitation_rate", _chance_of_flip(gauge.excitation), reasons)
        gauge_fixing = self._solution.gauge_fixing
        if gauge_fixing and set(gauge.posts) <= set(self._equations.posts):
            self._add_sides(gauge, gauge_fixing)

    def _add_sides(self, gauge: Gauge, gauge_fixing: GaugeFixing) -> None:
        """Add the excitation before and after the projection, as the assumption divides it."""
        entries = [self._equations.posts.index(post) for post in gauge.posts]
        choices = [gauge_fixing.choices[k] for k in entries]
        after = gauge_fixing.excitation_after.select(entries)
        total = np.maximum(_chance_of_flip(gauge.excitation).known_values, 0)
        # Adding 0 times the excitation leaves a side undetermined wherever their sum is.
        sides = {"pre": gauge.excitation - after, "post": after + gauge.excitation.affine(0)}
        for side, flips in sides.items():
            rates = _chance_of_flip(flips)
            self._add_flips(
                f"{side}_measurement_excitation",
                rates,
                [choice.problem for choice in choices],
                assumption=[choice.assumption.name for choice in choices],
                note=[choice.note for choice in choices],
                systematic_error=column(np.maximum(rates.values, total - rates.values)),
            )

    def _add_flips(
        self, name: str, rates: Quantities, reasons: Reasons = (), **columns: Any
    ) -> None:
        first_reasons = list(reasons) or [None] * len(self._singles)
        if not self._design.twirled:
            for k in np.flatnonzero(np.isnan(rates.known_values)):
                first_reasons[k] = "an untwirled MCM gives it only with the likelihood"
        system = self._equations.relaxed
        self._add(name, rates, self._singles, system, first_reasons=first_reasons, **columns)

    def _add_leakage(self, qubit: int) -> None:
        """Add a qubit's leak rate if a chain has it, and the lifetime if leaks were seen."""
        system = self._equations.leakage
        twirled = dict.fromkeys(mcm_leaks(self._measured, qubit), 0.5)
        rate = system.evaluate([twirled]).exp().affine(-1, 1)
        if rate.determined[0]:
            self._add("leakage_rate", rate, [(qubit,)], system)
        if returns := self._equations.measured_return(self._measured, qubit):
            system = self._equations.descriptions
            lifetime = system.evaluate([{returns: -1}]).exp()
            self._add(
                "leakage_lifetime", lifetime, [(qubit,)], system, limits=(0, np.inf), relative=True
            )


def _chance_of_flip(loss: Quantities) -> Quantities:
    """Return the p of flips whose fidelity is 1 − 2p = exp(−``loss``)."""
    return loss.affine(-1).exp().affine(-0.5, 0.5)


def add_gate_leakage(collector: RowCollector) -> None:
    """Add the gate's leak rate for each qubit whose chains have measured it."""
    system = collector.solution.equations.leakage
    leaks = sorted(parameter for parameter in system.columns if parameter.kind is Kind.GATE_LEAK)
    leaks = list(compress(leaks, system.evaluate(each_alone(leaks)).determined))
    rates = system.evaluate(each_alone(leaks)).exp().affine(-1, 1)
    qubits = [(leak.qubit,) for leak in leaks]
    collector.add("gate_leakage_rate", rates, qubits, system, gate=collector.design.model.gate.name)
