"""Fitting all of a run's settings, each with the estimators that the protocol calls for."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..clifford import paulis
from ..design.design import Design
from ..design.kinds import SettingKind
from ..design.protocols import Scheme
from ..design.settings import Setting
from ..linear.observations import Remark
from ..progress import progress
from ..records import Run
from ..records.run import ASSUMED_ORDER, weighted_records
from .angles import fitted_angles
from .choice import DEFAULT_ESTIMATOR, bears_on_fidelities
from .coherent import CoherentError
from .decays import DecayEstimator
from .diagnostics import cancelled_gates
from .drift import Drift
from .evidence import Evidence, SettingGroup, usable_and_lost
from .exponentials import FitConstraints
from .postselection import postselected_evidence
from .resets import reset_evidence
from .signs import with_signs
from .single_depths import direct_evidence
from .with_mcms import evidence_with_mcms

#: lmfit takes milliseconds for each decay, so more than these are fitted in array operations.
_MAX_LMFIT_DECAYS = 300


@dataclass(frozen=True)
class FitOptions:
    """The analysis options that the evidence depends on."""

    estimator: str = DEFAULT_ESTIMATOR
    constraints: FitConstraints = field(default_factory=FitConstraints)
    #: How many experiments are analysed together. It affects only the speed of the fits.
    among: int = field(default=1, compare=False)

    @classmethod
    def of(cls, options: Mapping[str, Any], among: int = 1) -> FitOptions:
        """Pick these out of checked analysis options."""
        return cls(options.get("estimator", DEFAULT_ESTIMATOR), FitConstraints.of(options), among)


def gather(run: Run, options: FitOptions) -> Evidence:
    """Fit every setting of a run."""
    design = run.design
    fitted = [setting for setting in run.settings if bears_on_fidelities(design, setting)]
    num_decays = options.among * sum(len(design.paths(setting)) for setting in fitted)
    one_by_one = options.constraints != FitConstraints() or num_decays <= _MAX_LMFIT_DECAYS
    constraints = options.constraints if one_by_one else None
    evidence = Evidence()
    for settings in progress(_compared(design, fitted), "Fitting"):
        records = {setting: weighted_records(run, setting) for setting in settings}
        records = {setting: found for setting, found in records.items() if found}
        if records:
            group = SettingGroup(design, records, options.estimator, constraints, earlier=evidence)
            evidence += _fit_group(group)
    cancelled = cancelled_gates(design, run.reported, evidence.standard)
    standard = tuple(rows.flagged(cancelled) for rows in evidence.standard)
    evidence = replace(evidence, standard=standard) + Evidence(notes=tuple(_circumstances(run)))
    evidence += Evidence(angles=fitted_angles(run))
    evidence = with_signs(run, evidence)
    options.constraints.require_decays(evidence.num_decays)
    if fixed := options.constraints.fixed_parameters:
        note = f"the errors take {', '.join(fixed)} to be exactly as fixed"
        evidence += Evidence(notes=(Remark(paulis.everywhere(design.num_qubits), note),))
    return evidence


def _circumstances(run: Run) -> Iterator[Remark]:
    """Yield the notes on how the circuits ran."""
    design, everywhere = run.design, paulis.everywhere(run.design.num_qubits)
    if run.lacks_times:
        yield Remark(everywhere, ASSUMED_ORDER)
    if run.reported and (text := run.reported.note_on_neighbours):
        yield Remark(everywhere, text)
    if (wait := design.waits.in_dressed_gate) and run.reported:
        text = f"each gate waits {1e9 * wait:.0f} ns for slower pairs beside it"
        if any(setting.wait for setting in run.settings):
            text += ", which is taken out by the idle rates"
        elif error := run.reported.error_of_waits:
            text += f", which on a device adds about {error:.2g} to its process infidelity"
        yield Remark(everywhere, text)


def _compared(design: Design, settings: list[Setting]) -> list[list[Setting]]:
    """Group the settings that measure the same qubits; those without an MCM come first.

    The layers that only the idle rates need come last, and resets have groups of their own.
    """
    groups = defaultdict(list)
    for setting in settings:
        is_layer = setting.kind is SettingKind.LAYER
        groups[design.is_for_idling(setting), setting.measured, is_layer, setting.resets].append(
            setting
        )
    return [groups[key] for key in sorted(groups)]


def _fit_group(group: SettingGroup) -> Evidence:
    if group.design.protocol.standard_cycles and not group.measured:
        return _standard_evidence(group)
    if any(setting.resets for setting in group.records):
        return reset_evidence(group)
    fitters = {
        Scheme.RECORDS: evidence_with_mcms,
        Scheme.POSTSELECTION: postselected_evidence,
        Scheme.POINTS: direct_evidence,
    }
    return fitters[group.design.protocol.scheme](group)


def _standard_evidence(group: SettingGroup) -> Evidence:
    drift = Drift.of(group.design, group.records)
    design = group.design
    fits = group.fitted(DecayEstimator(design, s, design.paths(s)) for s in group.records)
    coherent = CoherentError.of(group, fits, drift)
    evidence = Evidence(notes=drift.notes) + coherent.evidence
    for fit, (setting, records) in zip(fits, group.records.items(), strict=True):
        decays = coherent.refitted(fit, records)
        mean, refits = drift.averaged(decays, setting)
        rows, lost = usable_and_lost(mean, decays.usable_in(refits))
        evidence += Evidence(standard=(rows,), decays=(decays,), lost=lost)
    return evidence
