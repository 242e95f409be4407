"""The assumptions that fix the gauge, each with its gauge fixing for data and for the forecast.

λ_post, the gauge range w and the other symbols are defined in ``gauge.py``. The manual's pages on
the method and on the two gauges give the physics.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from ..clifford import paulis
from ..design.design import Design
from ..design.parameters import Kind, Parameter, Terms, combine
from ..design.symmetry import gauge_ratios, missing_for_symmetry
from ..estimators.estimator import qubit_label
from ..significance import SIGNIFICANT, threshold
from .carry_over import CalibratedMcm, ValueWithError
from .excess import UNTESTED
from .gauge_fixing import Assumption, GaugeChoice, GaugeFixing, Projections


class SymmetricCalibration:
    """The gauge in which a native gate is symmetric. Arrays have an entry for each λ_post."""

    def __init__(self, projections: Projections):
        self._projections = projections
        gauge, asymmetry = projections.gauge, projections.asymmetry
        self.shifts, self.ratio_of = asymmetry.symmetric_point()
        # Flips that photons cause before the gate also occur before the next MCM, so they are among
        # these. The rest of a resting qubit's excess thus comes wholly after the gate.
        #: Twice the chance that a qubit flips alone after the projection, beyond its relaxation.
        self.flips_after = (
            gauge.any_joint.affine(0.5) + gauge.imbalance.of_resting_qubit - self.shifts
        )
        #: Why each shift cannot be trusted, or None.
        self.problems = projections.problems_of(self.shifts)
        for k, ratio in self.ratio_of.items():
            if proof := asymmetry.proofs.get(ratio.qubits):
                self.problems[k] = (
                    f"{proof} in a log ratio, so assumption='symmetric_gate' is wrong"
                )

    def mcms(self) -> dict[int, CalibratedMcm]:
        """Return the MCMs that this calibrates, by the qubit's index in the experiment."""
        design, gauge = self._projections.design, self._projections.gauge
        after, w, found = self.flips_after, gauge.gauge_range, {}
        after_errors, w_errors = after.errors, w.errors
        for k, ratio in self.ratio_of.items():
            if self.problems[k] is None and w.determined[k]:
                found[self._projections.qubits[k]] = CalibratedMcm(
                    after=ValueWithError(float(after.values[k]), float(after_errors[k])),
                    gauge_range=ValueWithError(float(w.values[k]), float(w_errors[k])),
                    allowance=max(float(gauge.any_joint.values[k]), 0) / 2,
                    origin=f"{design.model.gate.name!r} on {list(design.physical(ratio.qubits))}",
                )
        return found


def change_since(projections: Projections, k: int, mcm: CalibratedMcm) -> str | None:
    """Report it if the gauge range of entry k differs significantly from the calibrated one."""
    gauge_range = projections.gauge.gauge_range.select([k])
    if not gauge_range.determined[0]:
        return None
    now, then = ValueWithError(gauge_range.values[0], gauge_range.errors[0]), mcm.gauge_range
    change = now.value - then.value
    if not projections.design.protocol.measures_layer:  # w then includes the layer's flips
        change = min(change, 0)
    if abs(change) <= threshold(tests=4, freedom=20) * np.hypot(now.error, then.error):
        return None
    return (
        f"the MCM of qubit {projections.physical(k)} excites it by {now.value / 2:.5f}, but by "
        f"{then.value / 2:.5f} beside {mcm.origin}, so that calibration does not hold here"
    )


class CleanProjection(Assumption):
    """No error follows the projection: Eq. (18), the premise of Theorem 3 of the paper."""

    name = "clean_projection"
    uses_relaxation = False

    def fix_gauge(self, projections: Projections) -> GaugeFixing:
        """Leave every λ_post at 1."""
        zero = projections.zero
        return GaugeFixing(zero, zero, [GaugeChoice(self)] * len(projections.qubits))

    def expected_post(self, post: Parameter, has_layer: bool) -> Terms:
        """Return log 1."""
        return {}


class CleanGroundState(Assumption):
    """After the projection only a 1 can decay, at the rate that is measured."""

    name = "clean_ground_state"
    rank = 1

    def fix_gauge(self, projections: Projections) -> GaugeFixing:
        """Keep λ_post = 1/(1 + g), and report a qubit whose g is significantly negative."""
        log_post, choices = projections.gauge.log_post, []
        excites = log_post.values > SIGNIFICANT * log_post.errors + 1e-9
        for qubit, is_excited in zip(projections.qubits, excites, strict=True):
            label = qubit_label("relaxation", projections.design, qubit)
            problem = f"{label} is negative, so its ground state is not clean"
            choices.append(GaugeChoice(self, None, problem if is_excited else None))
        return GaugeFixing(projections.zero, projections.zero, choices)


class SteadyRates(Assumption):
    """Excitation and relaxation keep their ratio through the readout."""

    name = "steady_rates"
    rank = 2

    def fix_gauge(self, projections: Projections) -> GaugeFixing:
        """Divide the excitation between the two sides of the projection as the relaxation is."""
        gauge = projections.gauge
        shifts, known = gauge.steady_shifts(), gauge.gauge_range.determined
        problems, choices = projections.problems_of(shifts), []
        for k, relaxes in enumerate(gauge.relaxes):
            if known[k]:
                choices.append(
                    GaugeChoice(self, self._note(projections.design, relaxes), problems[k])
                )
            elif gauge.log_post.determined[k]:
                needed = f"the flips of qubit {projections.physical(k)} in an MCM"
                choices.append(
                    GaugeChoice(CleanGroundState(), None, projections.lacking(self.name, k, needed))
                )
            else:
                choices.append(GaugeChoice(CleanProjection()))
        # Half of the joint flips is in a shift with the sign +, and in the excitation with −.
        return GaugeFixing(shifts.times(known), (gauge.joint - shifts).times(known), choices)

    @staticmethod
    def _note(design: Design, relaxes: bool) -> str | None:
        notes = []
        if not relaxes:
            notes.append(
                "no significant relaxation shows how the flips divide, so half of them were put "
                "after the projection"
            )
        if not design.protocol.measures_layer:
            notes.append("the single-qubit layer was not measured, and counts as excitation")
        return "; ".join(notes) or None

    def expected_post(self, post: Parameter, has_layer: bool) -> Terms:
        """Return −log(1 + g) − w/2, since the forecast takes g and v to be equal."""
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
        """Ask for a native gate, and for the error of its single-qubit layer."""
        return missing_for_symmetry(design)

    def fix_gauge(self, projections: Projections) -> GaugeFixing:
        """Make each log gauge ratio 0. A qubit that is in no ratio gets the default assumption."""
        design, gauge = projections.design, projections.gauge
        fallback = gauge_fixing_of(default_assumption(design), projections)
        assert fallback is not None  # the default of a protocol with MCMs fixes the gauge
        if missing := self.missing(design):
            return fallback._replace(
                choices=[c._replace(problem=missing) for c in fallback.choices]
            )
        calibration = SymmetricCalibration(projections)
        wanted_gauges = reduce(or_, map(design.model.gate.mismatch, design.model.wanted))
        choices = []
        for k, qubit in enumerate(projections.qubits):
            if k in calibration.ratio_of:
                problem = calibration.problems[k] or projections.shared.disputed.get(qubit)
                choices.append(GaugeChoice(self, None, problem))
            elif paulis.letter(wanted_gauges, qubit):
                lack = projections.lacking(
                    self.name, k, "both members of a pair of conjugate fidelities"
                )
                choices.append(fallback.choices[k]._replace(problem=lack))
            else:
                note = f"no wanted fidelity holds the gauge of qubit {projections.physical(k)}"
                choices.append(GaugeChoice.joined([fallback.choices[k], GaugeChoice(self, note)]))
        excitation = calibration.flips_after + gauge.any_joint.affine(0.5)
        applied = np.isin(range(len(choices)), list(calibration.ratio_of))
        symmetric = GaugeFixing(calibration.shifts, excitation, choices)
        return symmetric.where(applied, fallback._replace(choices=choices))

    def expected_post(self, post: Parameter, has_layer: bool) -> Terms:
        """Return what ``"steady_rates"`` does, since the MCMs' gauge tests the symmetry."""
        return SteadyRates().expected_post(post, has_layer)

    def expected_fidelities(self, design: Design) -> list[Terms] | None:
        """Take half of each log gauge ratio from its light Paulis, and add it to the heavy."""
        if self.missing(design):
            return None
        gate, found = design.model.gate, []
        gauges = [(ratio, ratio.asymmetry(design)) for ratio in gauge_ratios(design)]
        for beta in design.model.wanted:
            terms = [design.model.terms(beta)]
            for ratio, asymmetry in gauges:
                on_gate = paulis.masked(beta, paulis.pattern(ratio.qubits))
                if on_gate and gate.mismatch(on_gate) == gate.mismatch(ratio.light[0]):
                    is_light = paulis.support(on_gate) == paulis.support(ratio.light[0])
                    terms.append(combine([asymmetry], -0.5 if is_light else 0.5))
            found.append(combine(terms))
        return found


class Auto(SymmetricGate):
    """The symmetry for each native gate whose MCMs' range holds it, and else the default."""

    name = "auto"
    #: The cross-check decides. An asymmetry of 15 times the goal is then over 5 of its errors.
    cross_check_tolerance = 1.5

    def missing(self, design: Design) -> str | None:
        """Ask for nothing: without a native gate, the protocol's default is applied."""
        return None

    def declined(self, projections: Projections) -> dict[int, str]:
        """Give up the symmetry on less than proof, since the default is no wild guess either."""
        asymmetry, calibration = projections.asymmetry, SymmetricCalibration(projections)
        doubts = {qubits: str(found) for qubits, found in asymmetry.beyond().items()}
        for k, ratio in calibration.ratio_of.items():
            if dispute := projections.shared.disputed.get(projections.qubits[k]):
                doubts.setdefault(ratio.qubits, dispute)
        return {qubit: doubt for qubits, doubt in doubts.items() for qubit in qubits}

    def fix_gauge(self, projections: Projections) -> GaugeFixing:
        """Choose for each gate. A qubit that is in no gauge ratio gets the default too."""
        fallback = gauge_fixing_of(default_assumption(projections.design), projections)
        assert fallback is not None
        declined, ratio_of = self.declined(projections), projections.asymmetry.symmetric_point()[1]
        taken = [k in ratio_of and q not in declined for k, q in enumerate(projections.qubits)]
        return SymmetricGate().fix_gauge(projections).where(np.array(taken), fallback)


class NoAssumption(Assumption):
    """The gauge is not fixed, and a run is planned to measure the gauge range."""

    name = "none"
    splits_by_convention = True


class PerfectPreparation(Assumption):
    """A protocol without MCMs fixes the gauge by its preparation. Users cannot choose this."""

    name = "perfect_preparation"


#: The assumptions that users can choose, by name.
ASSUMPTIONS = {
    assumption.name: assumption
    for assumption in (
        Auto(),
        CleanGroundState(),
        CleanProjection(),
        NoAssumption(),
        SteadyRates(),
        SymmetricGate(),
    )
}
_EVERY_ASSUMPTION = {**ASSUMPTIONS, PerfectPreparation.name: PerfectPreparation()}


def default_assumption(design: Design) -> Assumption:
    """Return the assumption about the MCMs that suits an experiment's protocol."""
    return _EVERY_ASSUMPTION[design.protocol.default_assumption]


def wanted_assumption(design: Design, options: Mapping[str, Any]) -> Assumption:
    """Return the assumption that some analysis options name, or else the default."""
    name = options.get("assumption") or (Auto.name if design.protocol.is_complete else None)
    return ASSUMPTIONS[name] if name else default_assumption(design)


def applied_assumption(design: Design, wanted: Assumption) -> Assumption:
    """Return the assumption that an experiment's protocol applies if one is ``wanted``."""
    if isinstance(wanted, Auto) and missing_for_symmetry(design):
        return default_assumption(design)
    return _EVERY_ASSUMPTION[design.protocol.applied_assumption(wanted.name)]


def assumption_of_mcms(assumption: Assumption) -> Assumption:
    """Return the assumption under which the MCMs measure a gate's asymmetry.

    Assuming a symmetric gate, or the symmetric split, would beg the question.
    """
    of_mcms = not (assumption.calibrates_mcms or assumption.splits_by_convention)
    return assumption if of_mcms else SteadyRates()


def gauge_fixing_of(assumption: Assumption, projections: Projections) -> GaugeFixing | None:
    """Return an assumption's gauge fixing, using any MCM that another run has calibrated."""
    if (gauge_fixing := assumption.fix_gauge(projections)) is None:
        return None
    if assumption.uses_relaxation:
        if projections.shared.borrowed:
            gauge_fixing = _with_borrowed(gauge_fixing, projections)
        gauge_fixing = _where_relaxation_is_known(gauge_fixing, projections)
    choices = list(gauge_fixing.choices)
    for k in np.flatnonzero(projections.gauge.imbalance.untested).tolist():
        untested = _untested(choices[k].assumption, projections, k)
        choices[k] = GaugeChoice.joined([choices[k], untested])
    return gauge_fixing._replace(choices=choices)


def _with_borrowed(gauge_fixing: GaugeFixing, projections: Projections) -> GaugeFixing:
    """Use the ``flips_after`` that other experiments have calibrated, where there are any."""
    borrowed, choices = projections.shared.borrowed, list(gauge_fixing.choices)
    zero = projections.zero
    values, influence = zero.values.copy(), zero.influence.copy()
    for k, qubit in enumerate(projections.qubits):
        if mcm := borrowed.get(qubit):
            # Random signs make the other run's error independent of this one's.
            signs = np.random.default_rng(qubit).choice([-1, 1], influence.shape[1])
            values[k] = mcm.after.value
            influence[k] = mcm.after.error * signs / np.linalg.norm(signs)
            note = f"the MCM of qubit {projections.physical(k)} is calibrated by {mcm.origin}"
            choices[k] = GaugeChoice(SymmetricGate(), note, change_since(projections, k, mcm))
    after = replace(zero, values=values, influence=influence)
    half_joint = projections.gauge.joint.affine(0.5)
    calibrated = GaugeFixing(half_joint - after, half_joint + after, choices)
    return calibrated.where(np.isin(projections.qubits, list(borrowed)), gauge_fixing)


def _where_relaxation_is_known(gauge_fixing: GaugeFixing, projections: Projections) -> GaugeFixing:
    """Assume a clean projection where g is unknown, which is a problem if the MCMs are twirled."""
    note = "the relaxation after the projection could not be measured"
    if projections.design.twirled:
        unknown = GaugeChoice(CleanProjection(), note, note)
    else:
        unknown = GaugeChoice(CleanProjection(), f"{note} from untwirled decays")
    choices = [unknown._replace(problem=c.problem or unknown.problem) for c in gauge_fixing.choices]
    clean = GaugeFixing(projections.zero, projections.zero, choices)
    return gauge_fixing.where(projections.gauge.log_post.determined, clean)


def _untested(assumption: Assumption, projections: Projections, k: int) -> GaugeChoice:
    """Say that the excess error of a gate after an MCM is taken to be 0.

    On two qubits the circuits are planned to measure it, so losing them is a problem. A wider gate
    has Paulis that are only benchmarked beside an MCM, and gets a note.
    """
    subsystem = projections.subsystem(k)
    cause = projections.equations.cause_of_loss(paulis.pattern(subsystem))
    if cause and len(subsystem) <= 2:
        return GaugeChoice(assumption, None, f"{UNTESTED}: {cause}")
    return GaugeChoice(assumption, UNTESTED)
