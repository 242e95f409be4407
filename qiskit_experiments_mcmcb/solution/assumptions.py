"""Where each assumption puts the errors after the projection, and what speaks against that.

An assumption shifts each log post from its measured part, −log(1 + g). That changes the gauge and
nothing else.
"""

from __future__ import annotations

from functools import cached_property, reduce
from operator import or_

import numpy as np

from ..design import paulis
from ..design.symmetry import missing_for_symmetry
from ..estimators.evidence import Evidence
from ..estimators.moments import relaxation_label
from ..linear.observations import Quantities, first_problem
from ..linear.system import System
from ..significance import SIGNIFICANT, threshold
from .asymmetry import Asymmetry, SymmetricPoint
from .carry_over import CalibratedMcm, Estimate, Shared
from .excess import UNTESTED
from .gauge import Gauge
from .placement import Choice, Placement

ASSUMPTIONS = ("clean_ground_state", "clean_projection", "none", "steady_rates", "symmetric_gate")


def default_assumption(protocol: str) -> str:
    """Return the assumption for data of a protocol, when the user names none."""
    return "steady_rates" if protocol == "monitored" else "clean_ground_state"


class Placements:
    """The placement that each assumption gives. ``system`` is the one that ``gauge`` is from."""

    def __init__(
        self, evidence: Evidence, system: System, gauge: Gauge, asymmetry: Asymmetry, shared: Shared
    ):
        self._evidence, self._system, self._gauge = evidence, system, gauge
        self._asymmetry, self._shared, self._design = asymmetry, shared, evidence.design
        self._places = [qubit for *_, qubit in gauge.keys]
        self._zero = gauge.current.times(np.zeros(len(gauge.keys)))

    def of(self, assumption: str) -> Placement:
        """Return an assumption's placement, with any MCM that another run has calibrated."""
        if assumption == "symmetric_gate":
            found = self._symmetric_gate()
        elif assumption == "steady_rates":
            found = self._steady_rates()
        elif assumption == "clean_ground_state":
            found = self._clean_ground_state()
        else:
            found = Placement(self._zero, self._zero, [Choice(assumption)] * len(self._places))
        if assumption != "clean_projection":
            if self._shared.borrowed:
                found = self._with_borrowed(found)
            found = self._where_relaxation_is_known(found)
        choices = list(found.choices)
        for k in np.flatnonzero(self._gauge.imbalance.untested).tolist():
            choices[k] = Choice.joined([choices[k], self._untested(choices[k].assumption, k)])
        return found._replace(choices=choices)

    def _untested(self, assumption: str, k: int) -> Choice:
        """Say that an excess after an MCM is taken to be 0.

        A pair's circuits are planned to measure it, so it is a fault if they were lost. Those of a
        wider gate follow some Paulis only beside an MCM.
        """
        evidence, block = self._evidence, self._block(k)
        cause = first_problem(evidence.lost, paulis.pattern(block)) or evidence.omissions
        if cause and len(block) <= 2:
            return Choice(assumption, None, f"{UNTESTED}: {cause}")
        return Choice(assumption, UNTESTED)

    def _block(self, k: int) -> tuple[int, ...]:
        return self._design.block_of(paulis.pattern([self._places[k]])) or ()

    def _where_relaxation_is_known(self, found: Placement) -> Placement:
        """Leave the projection clean where g is unknown; only untwirled decays never give it."""
        note = "the relaxation after the projection could not be measured"
        if self._design.twirled:
            unknown = Choice("clean_projection", note, note)
        else:
            unknown = Choice("clean_projection", f"{note} from untwirled decays")
        choices = [unknown._replace(problem=c.problem or unknown.problem) for c in found.choices]
        clean = Placement(self._zero, self._zero, choices)
        return found.where(self._gauge.current.determined, clean)

    def _clean_ground_state(self) -> Placement:
        current, choices = self._gauge.current, []
        excites = current.values > SIGNIFICANT * current.errors + 1e-9
        for place, flag in zip(self._places, excites, strict=True):
            problem = f"{relaxation_label(self._design, place)} is negative, "
            problem += "so its ground state is not clean"
            choices.append(Choice("clean_ground_state", None, problem if flag else None))
        return Placement(self._zero, self._zero, choices)

    def _steady_rates(self) -> Placement:
        gauge, shifts, choices = self._gauge, self._gauge.steady_shifts(), []
        known, doubts = gauge.room.determined, self._doubts(shifts)
        for k, relaxes in enumerate(gauge.relaxes):
            notes = []
            if not relaxes:
                notes.append(
                    "no significant relaxation shows how the flips divide, so half of them were "
                    "put after the projection"
                )
            if self._design.protocol != "monitored":
                notes.append("the one-qubit layer was not measured, and counts as excitation")
            if known[k]:
                choices.append(Choice("steady_rates", "; ".join(notes) or None, doubts[k]))
            elif gauge.current.determined[k]:
                problem = self._unmeasured("steady_rates", k)
                choices.append(Choice("clean_ground_state", None, problem))
            else:
                choices.append(Choice("clean_projection"))
        # Half of the joint flips is in a shift with the sign +, and in the excitation with −.
        return Placement(shifts.times(known), (gauge.joint - shifts).times(known), choices)

    def _symmetric_gate(self) -> Placement:
        """Make each ratio 0. A post without one keeps the protocol's default, and says why."""
        fallback = self.of(default_assumption(self._design.protocol))
        missing = missing_for_symmetry(self._design)
        choices = [
            choice._replace(problem=missing or self._unmeasured("symmetric_gate", k))
            for k, choice in enumerate(fallback.choices)
        ]
        if missing:
            return fallback._replace(choices=choices)
        gate = self._design.model.gate
        held = reduce(or_, map(gate.mismatch, self._design.model.wanted))
        for k, place in enumerate(self._places):
            if not paulis.letter(held, place):
                note = f"no wanted fidelity holds the gauge of qubit {self._design.qubits[place]}"
                choices[k] = Choice.joined([fallback.choices[k], Choice("symmetric_gate", note)])
        applied = np.isin(range(len(choices)), list(self._symmetric.split_of))
        problems = [
            own or self._shared.disputed.get(place)
            for own, place in zip(self._symmetric_problems, self._places, strict=True)
        ]
        symmetric = Placement(
            self._symmetric.shifts,
            self._own_flips_after + self._gauge.any_joint.affine(0.5),
            [Choice("symmetric_gate", None, problem) for problem in problems],
        )
        return symmetric.where(applied, fallback._replace(choices=choices))

    @cached_property
    def _symmetric(self) -> SymmetricPoint:
        return self._asymmetry.symmetric_point()

    @cached_property
    def _own_flips_after(self) -> Quantities:
        """What a symmetric gate gives for a qubit's flips, alone and after the projection.

        Whatever photons do before the gate, they do before the next MCM too, so it is among these
        flips. The rest of a resting qubit's excess thus comes after the gate, and not half of it.
        """
        gauge = self._gauge
        return (
            gauge.any_joint.affine(0.5) + gauge.imbalance.of_resting_qubit - self._symmetric.shifts
        )

    @cached_property
    def _symmetric_problems(self) -> list[str | None]:
        shifts, split_of = self._symmetric
        problems = self._doubts(shifts)
        for k, split in split_of.items():
            if proof := self._asymmetry.proof_for(self._asymmetry.splits[split].qubits):
                problems[k] = f"{proof} in a log ratio, so assumption='symmetric_gate' is wrong"
        return problems

    def calibrated(self) -> dict[int, CalibratedMcm]:
        """Return the MCMs that this gate calibrates if it is symmetric, by the qubit's place."""
        if missing_for_symmetry(self._design):
            return {}
        design, gauge, after, found = self._design, self._gauge, self._own_flips_after, {}
        errors, room_errors = after.errors, gauge.room.errors
        for k, split in self._symmetric.split_of.items():
            if self._symmetric_problems[k] is None and gauge.room.determined[k]:
                qubits = [design.qubits[q] for q in self._asymmetry.splits[split].qubits]
                found[self._places[k]] = CalibratedMcm(
                    Estimate(float(after.values[k]), float(errors[k])),
                    Estimate(float(gauge.room.values[k]), float(room_errors[k])),
                    max(float(gauge.any_joint.values[k]), 0) / 2,
                    f"{design.model.gate.name!r} on {qubits}",
                )
        return found

    def _with_borrowed(self, own: Placement) -> Placement:
        gauge, count = self._gauge, len(self._places)
        values, influence = np.zeros(count), np.zeros_like(self._zero.influence)
        choices = list(own.choices)
        for k, place in enumerate(self._places):
            if mcm := self._shared.borrowed.get(place):
                # Random signs make the other run's error independent of this one's.
                signs = np.random.default_rng(place).choice([-1, 1], influence.shape[1])
                values[k] = mcm.after.value
                influence[k] = mcm.after.error * signs / np.linalg.norm(signs)
                qubit = self._design.qubits[place]
                note = f"the MCM of qubit {qubit} is calibrated by {mcm.origin}"
                choices[k] = Choice("symmetric_gate", note, self._changed(k, mcm))
        after = Quantities(values, influence, self._zero.unknown, self._zero.suspect_influence)
        half_joint = gauge.joint.affine(0.5)
        borrowed = Placement(half_joint - after, half_joint + after, choices)
        return borrowed.where(np.isin(self._places, list(self._shared.borrowed)), own)

    def _changed(self, k: int, mcm: CalibratedMcm) -> str | None:
        """Say if an MCM does not flip as often as when it was calibrated."""
        room = self._gauge.room.select([k])
        if not room.determined[0]:
            return None
        gap = room.values[0] - mcm.room.value
        if self._design.protocol != "monitored":  # this room holds the one-qubit layer too
            gap = min(gap, 0)
        if abs(gap) <= threshold(tests=4, freedom=20) * np.hypot(room.errors[0], mcm.room.error):
            return None
        return (
            f"the MCM of qubit {self._design.qubits[self._places[k]]} excites it by "
            f"{room.values[0] / 2:.5f}, but by {mcm.room.value / 2:.5f} beside {mcm.origin}, so "
            "that calibration does not hold here"
        )

    def _unmeasured(self, assumption: str, k: int) -> str:
        """Say what an assumption lacks for one post."""
        evidence, place, block = self._evidence, self._places[k], self._block(k)
        lost = [q for q, flag in zip(self._places, self._gauge.layer_lost, strict=True) if flag]
        if layers := [self._design.qubits[q] for q in lost if q in block]:
            what = f"the error of the one-qubit layer on qubit {layers[0]}"
        elif assumption == "symmetric_gate":
            what = "both members of a pair of conjugate fidelities"
        else:
            what = f"the flips of qubit {self._design.qubits[place]} in an MCM"
        causes = sorted(evidence.lost, key=lambda source: "one-qubit layer" not in source.label)
        cause = first_problem(causes, paulis.pattern(block)) or evidence.omissions
        problem = f"assumption={assumption!r} needs {what}, which the data do not give"
        return problem + (f": {cause}" if cause else "")

    def _doubts(self, shifts: Quantities) -> list[str | None]:
        """Return what is wrong with the rows that each shift rests on."""
        return [
            self._system.suspects(influence)[0].problem if suspect else None
            for suspect, influence in zip(
                shifts.rests_on_suspects, shifts.suspect_influence, strict=True
            )
        ]
