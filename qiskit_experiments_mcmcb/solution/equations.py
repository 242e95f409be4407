"""A run's evidence as linear systems, before any assumption about the gauge."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import compress

import numpy as np

from ..design.parameters import Kind, Parameter, Terms, combine, each_alone, mcm_leaks
from ..estimators.evidence import Evidence
from ..linear.observations import Observations, Role, first_problem
from ..linear.system import System, columns_of
from ..records import Run


class Equations:
    """Which parameters the ``evidence`` determines, and its solutions that assume nothing.

    ``clean`` and ``relaxed`` each fix a gauge, from which any other is reached.
    """

    def __init__(self, run: Run, evidence: Evidence):
        self.design, self.evidence = run.design, evidence
        self.clusters, self.omissions, self.aim = run.clusters, run.omissions, run.aim
        self.reported = run.reported

    def system(self, extra: Sequence[Observations], assumed: Sequence[Parameter]) -> System:
        """Solve the standard rows and some others, with some more parameters taken to be 0."""
        zero = [*self.parameters(Kind.PREPARATION), *self.absent, *assumed]
        return System([*self.evidence.standard, *extra], self.clusters, zero)

    @cached_property
    def standard(self) -> System:
        """The solution of the circuits without an MCM."""
        widest = max((len(channel.terms) for channel in self.design.model.channels), default=0)
        return System(self.evidence.standard, self.clusters, probes=widest + 4)

    @cached_property
    def clean(self) -> System:
        """The solution with no error after the projection."""
        extra = [rows.without(Role.RELAXATION_AFTER) for rows in self.evidence.extra]
        return self.system(extra, self.posts)

    @cached_property
    def relaxed(self) -> System:
        """The solution with the measured relaxation after the projection, and no other error."""
        if not self.measures_relaxation:
            return self.clean
        return self.system(self.evidence.extra, self.unmeasured_posts)

    @cached_property
    def leakage(self) -> System:
        """The solution of the rows about the rates of leaking."""
        return System(self.evidence.leakage, self.clusters)

    @cached_property
    def descriptions(self) -> System:
        """The solution of the rows that no fidelity rests on."""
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
        """The log post of each qubit in each MCM."""
        return self.parameters(Kind.POST)

    @cached_property
    def unmeasured_posts(self) -> list[Parameter]:
        """Those whose relaxation the data do not give."""
        measured = columns_of(self._rows_with(Role.RELAXATION_AFTER))
        return [post for post in self.posts if post not in measured]

    @cached_property
    def measures_relaxation(self) -> bool:
        """Whether they give any qubit's."""
        return bool(self._rows_with(Role.RELAXATION_AFTER))

    @cached_property
    def excesses(self) -> list[Parameter]:
        """The excesses after an MCM that are measured, as standard CB has the gate alone."""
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
        """List those that neither a chain nor the decays give, if some parameters are 0."""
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

    def cause_of_loss(self, pattern: int) -> str | None:
        """Say why something about the qubits of a pattern was not measured, if that is known."""
        return first_problem(self.evidence.lost, pattern) or self.omissions

    def exposure(self, rows: Sequence[Terms]) -> np.ndarray:
        """Return how far each estimate is off for a unit of each log post that is left out."""
        return self.clean.bias(rows, self.posts)


def mcm_paulis(system: System, measured: tuple[int, ...]) -> list[int]:
    """List the Paulis whose δ in one MCM a system holds."""
    return [p.pauli for p in system.columns if p.kind is Kind.MCM and p.measured == measured]
