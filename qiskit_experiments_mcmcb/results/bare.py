r"""The gate without its dressing, and that dressing, which a monitored run measures apart.

A calibration reports the average infidelity of the bare gate. On d = 2ⁿ levels that is

.. math:: r = \frac{d}{d + 1} \Bigl(1 - \frac{1}{d^2} \sum_P λ^\mathrm{bare}_P\Bigr)
"""

from __future__ import annotations

import numpy as np

from ..design.models import MAX_FULL_QUBITS, symmetric_split
from ..design.parameters import Kind, Parameter, Terms, each_alone
from ..design.symmetry import bare_terms, measured_paulis
from .collector import RowCollector


def add_bare_gate(collector: RowCollector) -> None:
    """Add ``gate_error`` for each block whose whole channel was learned, and each qubit's layer."""
    design, system = collector.design, collector.solution.main
    if design.gate is None or not design.protocol.monitors:
        return
    gate, reported = design.model.gate, collector.solution.equations.reported
    entangled = {q for step in gate.entangling_steps for q in step.qubits}

    def bare(beta: int) -> Terms:
        if collector.solution.assumption.splits_by_convention and gate.mismatch(beta):
            return symmetric_split(gate, beta, lambda member: bare_terms(design, member))
        return bare_terms(design, beta)

    for k, block in enumerate(design.model.blocks):
        if len(block) > MAX_FULL_QUBITS or entangled.isdisjoint(block):
            continue
        betas, levels = measured_paulis(design, block), 2 ** len(block)
        if len(betas) < levels**2 - 1:
            continue
        losses = system.evaluate(list(map(bare, betas))).exp().affine(-1, 1)
        collector.add(
            "gate_error",
            losses.linear(np.full((1, len(betas)), 1 / (levels * (levels + 1)))),
            [block],
            gate=gate.name,
            calibration=(reported and reported.gate_errors[k]) or None,
        )
    layers = each_alone(Parameter(Kind.LAYER, qubit=q) for q in collector.everyone)
    places = [(q,) for q in collector.everyone]
    collector.add("one_qubit_layer_fidelity", system.evaluate(layers).exp(), places)
