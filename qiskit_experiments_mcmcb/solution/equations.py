"""A run's evidence as linear systems, before any assumption about the gauge."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import compress

import numpy as np

from ..clifford import paulis
from ..design.parameters import Kind, Parameter, Terms, combine, each_alone, mcm_leaks
from ..design.timing import idle_rate_terms, idle_terms, layer_terms, wait_terms
from ..estimators.evidence import Evidence
from ..linear.observations import Observations, Role, first_problem
from ..linear.system import System, columns_of
from ..records import Run


class Equations:
    """The solutions of a run's ``evidence`` from which every assumption starts.

    The data leave the post-projection fidelities λ_post free. ``clean`` and ``relaxed`` each fix
    that gauge, and any other gauge is a shift from them.
    """

    def __init__(self, run: Run, evidence: Evidence):
        self.design, self.evidence = run.design, evidence
        self.clusters, self.omissions, self.aim = run.clusters, run.omissions, run.aim
        self.reported, self.strays = run.reported, run.strays
        self.durations = self.reported.durations if self.reported else None
        #: The seconds of the waits from which idle rates were measured.
        self.idle_waits = {setting.wait for setting in run.settings} - {0.0}

    def system(self, extra: Sequence[Observations], assumed: Sequence[Parameter]) -> System:
        """Solve the standard and the ``extra`` rows, with the ``assumed`` parameters set to 0."""
        zero = [*self.parameters(Kind.PREPARATION), *self.absent, *assumed]
        return System([*self.evidence.standard, *extra], self.clusters, zero)

    @cached_property
    def standard(self) -> System:
        """The solution of standard CB, which gives what is learnable (Theorem 1 of the paper)."""
        widest = max((len(channel.terms) for channel in self.design.model.channels), default=0)
        return System(self.evidence.standard, self.clusters, probes=widest + 4)

    @cached_property
    def clean(self) -> System:
        """The solution with no error after the projection, as in Theorems 3 and 6 of the paper."""
        extra = [rows.without(Role.RELAXATION_AFTER) for rows in self.evidence.extra]
        return self.system(extra, self.posts)

    @cached_property
    def relaxed(self) -> System:
        """The solution in which the measured relaxation is the only error after the projection."""
        if not self.measures_relaxation:
            return self.clean
        return self.system(self.evidence.extra, self.unmeasured_posts)

    @cached_property
    def leakage(self) -> System:
        """The solution for the leakage rates."""
        return System(self.evidence.leakage, self.clusters)

    @cached_property
    def descriptions(self) -> System:
        """The solution for what no fidelity depends on, such as the lifetime of a leak."""
        return System(self.evidence.descriptions, self.clusters)

    @cached_property
    def _beyond_standard(self) -> list[Parameter]:
        return list(columns_of([terms for rows in self.evidence.extra for terms in rows.terms]))

    def parameters(self, kind: Kind) -> list[Parameter]:
        """List the parameters of one kind that the rows beyond standard CB hold."""
        return [parameter for parameter in self._beyond_standard if parameter.kind is kind]

    def _rows_with(self, role: Role) -> list[Terms]:
        return [
            terms
            for rows in self.evidence.extra
            for terms in compress(rows.terms, rows.has_role(role))
        ]

    @cached_property
    def posts(self) -> list[Parameter]:
        """The parameter log λ_post of each qubit in each MCM."""
        return self.parameters(Kind.POST)

    @cached_property
    def unmeasured_posts(self) -> list[Parameter]:
        """Those of the ``posts`` whose relaxation after the projection was not measured."""
        measured = columns_of(self._rows_with(Role.RELAXATION_AFTER))
        return [post for post in self.posts if post not in measured]

    @cached_property
    def measures_relaxation(self) -> bool:
        """Whether the relaxation after the projection was measured for any qubit."""
        return bool(self._rows_with(Role.RELAXATION_AFTER))

    @cached_property
    def excesses(self) -> list[Parameter]:
        """The excesses after an MCM that are known, since standard CB has measured their orbit."""
        candidates = self.parameters(Kind.EXCESS)
        products = [combine(map(self.design.model.terms, excess.orbit)) for excess in candidates]
        return list(compress(candidates, self.standard.evaluate(products).determined))

    @cached_property
    def absent(self) -> list[Parameter]:
        """The parameters that are taken to be 0.

        They are the leaks that no MCM alone has shown, and the excesses and joint misreads that
        the circuits cannot tell from the gate's own error.
        """
        without_gate = [terms for terms in self._rows_with(Role.LEAK) if len(terms) == 1]
        measured = {*columns_of(without_gate), *self.excesses}
        candidates = self.parameters(Kind.EXCESS)
        for layer in self.evidence.layers:
            candidates += [leak for qubit in layer for leak in mcm_leaks(layer, qubit)]
        absent = [parameter for parameter in candidates if parameter not in measured]
        return absent + self._unmeasured_joint_misreads(absent)

    def _unmeasured_joint_misreads(self, absent: list[Parameter]) -> list[Parameter]:
        """List the joint misreads that no chain or decay gives, with the ``absent`` ones at 0."""
        evidence = self.evidence
        measured = set(columns_of(self._rows_with(Role.JOINT_MISREAD)))
        if in_decays := [p for p in self.parameters(Kind.JOINT_MISREAD) if p not in measured]:
            system = System([*evidence.standard, *evidence.extra], self.clusters, absent)
            measured.update(compress(in_decays, system.evaluate(each_alone(in_decays)).determined))
        every = (joint for layer in evidence.layers for joint in self.design.joint_misreads(layer))
        return [joint for joint in every if joint not in measured]

    def measured_return(self, measured: tuple[int, ...], qubit: int) -> Parameter | None:
        """Return the parameter that says how long a qubit's leaks last, if leaks were seen.

        The gate can end a leak too, so its circuits count only if the MCM alone shows too few.
        """
        both = (Parameter(kind, measured, qubit) for kind in (Kind.RETURN, Kind.RETURN_WITH_GATE))
        return next(
            (parameter for parameter in both if parameter in self.descriptions.columns), None
        )

    @cached_property
    def with_idle_rates(self) -> frozenset[int]:
        """The qubits whose idle rates the data determine, and so their layers in all bases."""
        qubits = range(self.design.num_qubits if self.idle_waits else 0)
        # Each rate depends on all six decays of its qubit.
        rates = self.standard.evaluate([idle_rate_terms(q, paulis.X) for q in qubits])
        return frozenset(compress(qubits, rates.determined))

    def measured_idling(self, terms: Terms) -> Terms:
        """Return the terms of a wait that are on qubits with idle rates."""
        return {p: x for p, x in terms.items() if p.qubit in self.with_idle_rates}

    def waits_in_gate(self, beta: int) -> Terms:
        """Return the measured part of log λ_β that is due to waiting for slower experiments."""
        design = self.design
        return self.measured_idling(
            wait_terms(design.model.gate, design.waits, self.reported, beta)
        )

    def gate_alone(self, beta: int) -> Terms:
        """Return log λ_β without that part, as it would be if the gate ran by itself."""
        terms, waits = self.design.model.terms(beta), self.waits_in_gate(beta)
        return combine([terms, combine([waits], -1)]) if waits else terms

    def layer_alone(self, qubit: int, letter: int) -> Terms:
        """Return the same for log ℓ, the fidelity of a qubit's layer for one of its Paulis."""
        wait = idle_terms(paulis.single(letter, qubit), -self.design.waits.layer)
        return combine([layer_terms(qubit, letter), self.measured_idling(wait)])

    def cause_of_loss(self, pattern: int) -> str | None:
        """Say why something about the qubits of a pattern was not measured, if that is known."""
        return first_problem(self.evidence.lost, pattern) or self.omissions

    def sensitivity(self, rows: Sequence[Terms]) -> np.ndarray:
        """Return how far each estimate falls as each log λ_post rises by 1. Axes: row, λ_post."""
        return self.clean.bias(rows, self.posts)


def mcm_paulis(system: System, measured: tuple[int, ...]) -> list[int]:
    """List the Paulis P for which a system has the fidelity δ_P of one MCM."""
    return [p.pauli for p in system.columns if p.kind is Kind.MCM and p.measured == measured]
