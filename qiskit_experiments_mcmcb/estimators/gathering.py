"""Going through a run's settings, with the estimators that its protocol has for each."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..design import paulis
from ..design.protocols import Scheme
from ..design.settings import Setting
from ..linear.observations import Remark
from ..progress import progress
from ..records import Run
from ..records.clock import ASSUMED
from ..records.weights import weighted_records
from .choice import DEFAULT_ESTIMATOR, bears_on_fidelities
from .decays import DecayEstimator
from .direct import direct_evidence
from .drift import Drift
from .evidence import Evidence, usable_and_lost
from .group import SettingGroup
from .plausibility import cancelled_gates
from .postselection import postselected_evidence
from .steering import Steering
from .with_mcms import evidence_with_mcms

#: lmfit takes milliseconds for each decay, so more than these are fitted in array operations.
_MAX_LMFIT_DECAYS = 300


@dataclass(frozen=True)
class FitOptions:
    """The analysis options that the evidence depends on."""

    estimator: str = DEFAULT_ESTIMATOR
    steering: Steering = field(default_factory=Steering)
    #: The number of experiments that are fitted in one go, which decides only how fast that is.
    among: int = field(default=1, compare=False)

    @classmethod
    def of(cls, options: Mapping[str, Any], among: int = 1) -> FitOptions:
        """Pick these out of checked analysis options."""
        return cls(options.get("estimator", DEFAULT_ESTIMATOR), Steering.of(options), among)


def gather(run: Run, options: FitOptions) -> Evidence:
    """Fit every setting of a run."""
    design = run.design
    fitted = [setting for setting in run.settings if bears_on_fidelities(design, setting)]
    num_decays = options.among * sum(len(design.paths(setting)) for setting in fitted)
    one_by_one = options.steering != Steering() or num_decays <= _MAX_LMFIT_DECAYS
    steering = options.steering if one_by_one else None
    evidence = Evidence()
    for settings in progress(_compared(fitted), "Fitting"):
        records = {setting: weighted_records(run, setting) for setting in settings}
        records = {setting: found for setting, found in records.items() if found}
        if records:
            group = SettingGroup(design, records, options.estimator, steering, earlier=evidence)
            evidence += _reader_of(group)(group)
    cancelled = cancelled_gates(design, run.reported, evidence.standard)
    standard = tuple(rows.flagged(cancelled) for rows in evidence.standard)
    evidence = replace(evidence, standard=standard) + Evidence(notes=tuple(_circumstances(run)))
    options.steering.require_decays(evidence.num_decays)
    if fixed := options.steering.fixed_parameters:
        note = f"the errors take {', '.join(fixed)} to be exactly as fixed"
        evidence += Evidence(notes=(Remark(paulis.everywhere(design.num_qubits), note),))
    return evidence


def _circumstances(run: Run) -> Iterator[Remark]:
    """Yield the notes on how the circuits ran."""
    design, everywhere = run.design, paulis.everywhere(run.design.num_qubits)
    if run.lacks_times:
        yield Remark(everywhere, ASSUMED)
    if (wait := design.waits.layer + design.waits.gate) and run.reported:
        text = f"each gate waits {1e9 * wait:.0f} ns for slower pairs beside it"
        if error := run.reported.error_of_waits:
            text += f", which on a device adds about {error:.2g} to its process infidelity"
        yield Remark(everywhere, text)


def _compared(settings: list[Setting]) -> list[list[Setting]]:
    """Group the settings that measure the same qubits; those without an MCM come first."""
    groups = defaultdict(list)
    for setting in settings:
        groups[setting.measured, setting.kind == "layer"].append(setting)
    return [groups[key] for key in sorted(groups)]


def _reader_of(group: SettingGroup) -> Callable[[SettingGroup], Evidence]:
    protocol = group.design.protocol
    if protocol.standard_cycles and not group.measured:
        return _standard_evidence
    readers = {
        Scheme.RECORDS: evidence_with_mcms,
        Scheme.POSTSELECTION: postselected_evidence,
        Scheme.POINTS: direct_evidence,
    }
    return readers[protocol.scheme]


def _standard_evidence(group: SettingGroup) -> Evidence:
    drift = Drift.of(group.design, group.records)
    evidence = Evidence(notes=drift.notes)
    for setting, records in group.records.items():
        estimator = DecayEstimator(group.design, setting, group.design.paths(setting))
        decays = group.numbered(estimator, after=evidence.num_decays).fit(records)
        mean, refits = drift.averaged(decays, setting)
        rows, lost = usable_and_lost(mean, decays.usable_in(refits))
        evidence += Evidence(standard=(rows,), decays=(decays,), lost=lost)
    return evidence
