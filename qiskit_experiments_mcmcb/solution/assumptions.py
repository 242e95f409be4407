"""The assumptions. All that sets one apart is here, for the solution and for the forecast.

The manual's pages on the method and on the two gauges give their physics.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from ..design import paulis
from ..design.design import Design
from ..design.parameters import Kind, Parameter, Terms, combine
from ..design.symmetry import missing_for_symmetry, splits
from ..estimators.labels import qubit_label
from ..significance import SIGNIFICANT
from .calibration import SymmetricCalibration, borrowed_flips, change_since
from .excess import UNTESTED
from .placement import Assumption, Choice, Placement
from .projections import Projections


class CleanProjection(Assumption):
    """Nothing happens after the projection."""

    name = "clean_projection"
    uses_relaxation = False

    def place(self, projections: Projections) -> Placement:
        """Leave every post at 1."""
        zero = projections.zero
        return Placement(zero, zero, [Choice(self)] * len(projections.places))

    def expected_post(self, post: Parameter, has_layer: bool) -> Terms:
        """Return log 1."""
        return {}


class CleanGroundState(Assumption):
    """After the projection only a 1 can decay, at the rate that is measured."""

    name = "clean_ground_state"
    rank = 1

    def place(self, projections: Projections) -> Placement:
        """Shift nothing, and doubt a qubit whose net relaxation is negative."""
        current, choices = projections.gauge.current, []
        excites = current.values > SIGNIFICANT * current.errors + 1e-9
        for place, is_excited in zip(projections.places, excites, strict=True):
            label = qubit_label("relaxation", projections.design, place)
            problem = f"{label} is negative, so its ground state is not clean"
            choices.append(Choice(self, None, problem if is_excited else None))
        return Placement(projections.zero, projections.zero, choices)


class SteadyRates(Assumption):
    """Excitation and relaxation keep their ratio through the readout."""

    name = "steady_rates"
    rank = 2

    def place(self, projections: Projections) -> Placement:
        """Share each room out as the relaxation is; see ``Gauge.steady_shifts``."""
        gauge = projections.gauge
        shifts, known = gauge.steady_shifts(), gauge.room.determined
        doubts, choices = projections.doubts(shifts), []
        for k, relaxes in enumerate(gauge.relaxes):
            if known[k]:
                choices.append(Choice(self, self._note(projections.design, relaxes), doubts[k]))
            elif gauge.current.determined[k]:
                needed = f"the flips of qubit {projections.qubit(k)} in an MCM"
                choices.append(
                    Choice(CleanGroundState(), None, projections.lack(self.name, k, needed))
                )
            else:
                choices.append(Choice(CleanProjection()))
        # Half of the joint flips is in a shift with the sign +, and in the excitation with −.
        return Placement(shifts.times(known), (gauge.joint - shifts).times(known), choices)

    @staticmethod
    def _note(design: Design, relaxes: bool) -> str | None:
        notes = []
        if not relaxes:
            notes.append(
                "no significant relaxation shows how the flips divide, so half of them were put "
                "after the projection"
            )
        if not design.protocol.monitors:
            notes.append("the one-qubit layer was not measured, and counts as excitation")
        return "; ".join(notes) or None

    def expected_post(self, post: Parameter, has_layer: bool) -> Terms:
        """Return −log(1 + g) − w/2, since a calibration has equal relaxation on both sides."""
        flips = Parameter(Kind.MCM, post.measured, pauli=paulis.single(paulis.Z, post.qubit))
        terms = {post: 0.5, post._replace(kind=Kind.PRE): -0.5, flips: 0.5}
        if has_layer:
            terms[Parameter(Kind.LAYER, qubit=post.qubit)] = -0.5
        return terms


class SymmetricGate(Assumption):
    """A native gate's bare conjugate fidelities are equal; nothing is assumed of the MCM."""

    name = "symmetric_gate"
    rank = 3
    calibrates_mcms = True

    def missing(self, design: Design) -> str | None:
        """Ask for a native gate, and for the error of its one-qubit layer."""
        return missing_for_symmetry(design)

    def place(self, projections: Projections) -> Placement:
        """Make each ratio 0. A post without one keeps the protocol's default, and says why."""
        design, gauge = projections.design, projections.gauge
        fallback = placement_of(default_assumption(design), projections)
        assert fallback is not None  # a protocol with MCMs has a default that places their errors
        if missing := self.missing(design):
            return fallback._replace(
                choices=[c._replace(problem=missing) for c in fallback.choices]
            )
        calibration = SymmetricCalibration(projections)
        wanted_gauges = reduce(or_, map(design.model.gate.mismatch, design.model.wanted))
        choices = []
        for k, place in enumerate(projections.places):
            if k in calibration.split_of:
                problem = calibration.problems[k] or projections.shared.disputed.get(place)
                choices.append(Choice(self, None, problem))
            elif paulis.letter(wanted_gauges, place):
                lack = projections.lack(
                    self.name, k, "both members of a pair of conjugate fidelities"
                )
                choices.append(fallback.choices[k]._replace(problem=lack))
            else:
                note = f"no wanted fidelity holds the gauge of qubit {projections.qubit(k)}"
                choices.append(Choice.joined([fallback.choices[k], Choice(self, note)]))
        excitation = calibration.flips_after + gauge.any_joint.affine(0.5)
        applied = np.isin(range(len(choices)), list(calibration.split_of))
        symmetric = Placement(calibration.shifts, excitation, choices)
        return symmetric.where(applied, fallback._replace(choices=choices))

    def expected_post(self, post: Parameter, has_layer: bool) -> Terms:
        """Return the MCMs' own gauge, which checks the symmetry."""
        return SteadyRates().expected_post(post, has_layer)

    def expected_fidelities(self, design: Design) -> list[Terms] | None:
        """Take half of each gauge's asymmetry from its light Paulis, and give it to the heavy."""
        if self.missing(design):
            return None
        gate, found = design.model.gate, []
        gauges = [(split, split.asymmetry(design)) for split in splits(design)]
        for beta in design.model.wanted:
            terms = [design.model.terms(beta)]
            for split, asymmetry in gauges:
                on_gate = paulis.masked(beta, paulis.pattern(split.qubits))
                if on_gate and gate.mismatch(on_gate) == gate.mismatch(split.light[0]):
                    is_light = paulis.support(on_gate) == paulis.support(split.light[0])
                    terms.append(combine([asymmetry], -0.5 if is_light else 0.5))
            found.append(combine(terms))
        return found


class Nothing(Assumption):
    """No gauge is fixed. A run is planned for the range that the MCMs give."""

    name = "none"
    splits_by_convention = True


class PerfectPreparation(Assumption):
    """A protocol without MCMs fixes the gauge by its preparation. Users cannot choose this."""

    name = "perfect_preparation"


#: Those that users can choose, by name.
ASSUMPTIONS = {
    assumption.name: assumption
    for assumption in (
        CleanGroundState(),
        CleanProjection(),
        Nothing(),
        SteadyRates(),
        SymmetricGate(),
    )
}
_EVERY_ASSUMPTION = {**ASSUMPTIONS, PerfectPreparation.name: PerfectPreparation()}


def default_assumption(design: Design) -> Assumption:
    """Return the assumption for an experiment's data, when the user names none."""
    return _EVERY_ASSUMPTION[design.protocol.default_assumption]


def wanted_assumption(design: Design, options: Mapping[str, Any]) -> Assumption:
    """Return the assumption that some analysis options name, or else the default."""
    name = options.get("assumption")
    return ASSUMPTIONS[name] if name else default_assumption(design)


def applied_assumption(design: Design, wanted: Assumption) -> Assumption:
    """Return the assumption that an experiment's protocol puts in the place of one."""
    return _EVERY_ASSUMPTION[design.protocol.applied_assumption(wanted.name)]


def witness_for(assumption: Assumption) -> Assumption:
    """Return the assumption by which the MCMs measure a gate's asymmetry.

    The symmetry cannot be its own witness, and a convention is none.
    """
    of_mcms = not (assumption.calibrates_mcms or assumption.splits_by_convention)
    return assumption if of_mcms else SteadyRates()


def placement_of(assumption: Assumption, projections: Projections) -> Placement | None:
    """Return an assumption's placement, with any MCM that another run has calibrated."""
    if (placement := assumption.place(projections)) is None:
        return None
    if assumption.uses_relaxation:
        if projections.shared.borrowed:
            placement = _with_borrowed(placement, projections)
        placement = _where_relaxation_is_known(placement, projections)
    choices = list(placement.choices)
    for k in np.flatnonzero(projections.gauge.imbalance.untested).tolist():
        choices[k] = Choice.joined([choices[k], _untested(choices[k].assumption, projections, k)])
    return placement._replace(choices=choices)


def _with_borrowed(placement: Placement, projections: Projections) -> Placement:
    borrowed, choices = projections.shared.borrowed, list(placement.choices)
    for k, place in enumerate(projections.places):
        if mcm := borrowed.get(place):
            note = f"the MCM of qubit {projections.qubit(k)} is calibrated by {mcm.origin}"
            choices[k] = Choice(SymmetricGate(), note, change_since(projections, k, mcm))
    after, half_joint = borrowed_flips(projections), projections.gauge.joint.affine(0.5)
    calibrated = Placement(half_joint - after, half_joint + after, choices)
    return calibrated.where(np.isin(projections.places, list(borrowed)), placement)


def _where_relaxation_is_known(placement: Placement, projections: Projections) -> Placement:
    """Leave the projection clean where g is unknown; only untwirled decays never give it."""
    note = "the relaxation after the projection could not be measured"
    if projections.design.twirled:
        unknown = Choice(CleanProjection(), note, note)
    else:
        unknown = Choice(CleanProjection(), f"{note} from untwirled decays")
    choices = [unknown._replace(problem=c.problem or unknown.problem) for c in placement.choices]
    clean = Placement(projections.zero, projections.zero, choices)
    return placement.where(projections.gauge.current.determined, clean)


def _untested(assumption: Assumption, projections: Projections, k: int) -> Choice:
    """Say that an excess after an MCM is taken to be 0.

    A pair's circuits are planned to measure it, so it is a fault if they were lost. Those of a
    wider gate follow some Paulis only beside an MCM.
    """
    block = projections.block(k)
    cause = projections.equations.cause_of_loss(paulis.pattern(block))
    if cause and len(block) <= 2:
        return Choice(assumption, None, f"{UNTESTED}: {cause}")
    return Choice(assumption, UNTESTED)
