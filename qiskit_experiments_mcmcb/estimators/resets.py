r"""What a reset leaves and what it reads, from circuits in which it alternates with an MCM.

Round j is a twirled MCM with the reading M_j, and then the reset, which may have a reading R_j too.
All readings are ±1 with the twirls undone. Let the MCM have the contrast c, the fidelity δ, and the
fidelity λ_post after its projection. Then

.. math::

    ⟨M_{j+1}⟩ = F_\mathrm{output} \cdot c δ / λ_\mathrm{post} \qquad
    ⟨M_j R_j⟩ = c λ_\mathrm{post} \cdot F_\mathrm{reading} \qquad
    ⟨M_j R_j M_{j+1}⟩ = c^2 δ \cdot F_\mathrm{parity}

Each F is 1 − 2p, with p the chance that the reset leaves a 1, that it reads wrongly, and that just
one of those happens. For example, ⟨M⟩ = 0.936 after MCMs with cδ/λ_post = 0.975 is a reset that
fails 2% of the time. The first two are fitted apart for a qubit that the twirl has put in 0 and in
1.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..clifford import paulis
from ..design.design import Design
from ..design.kinds import SettingKind
from ..design.parameters import Kind, Parameter, combine
from ..design.settings import PauliTransfer
from ..linear.observations import Observations, Source
from ..records import Record
from ..significance import SIGNIFICANT
from .estimator import error_floor, qubit_label, too_few_twirls, widened
from .evidence import Evidence, SettingGroup, usable_and_lost


def reset_evidence(group: SettingGroup) -> Evidence:
    """Return a row for each of the three means of each qubit, by its state where that is known."""
    design, (records,) = group.design, group.records.values()
    terms, sources, means, influences = [], [], [], []
    for index, qubit in enumerate(design.measured):
        pattern, label = paulis.pattern([qubit]), qubit_label("reset", design, qubit)
        reads_z = design.terms(design.measured, [PauliTransfer(0, paulis.Z * pattern, pattern)])
        leaves_z = design.terms(design.measured, [PauliTransfer(0, 0, pattern)])
        of_mcms = {
            Kind.RESET_OUTPUT: [reads_z],
            Kind.RESET_READING: [leaves_z],
            Kind.RESET_PARITY: [reads_z, leaves_z],
        }
        for found in zip(*(_errors(design, record, index) for record in records), strict=True):
            parameters, wrong, counted = zip(*found, strict=True)
            mean, influence = _mean(records, wrong, counted)
            terms.append(combine([{parameters[0]: 1}, *of_mcms[parameters[0].kind]]))
            problem = too_few_twirls(records)
            if not mean > SIGNIFICANT * np.linalg.norm(influence):
                problem = f"{label} fails at least half of the time, or the readout does"
                mean = np.nan
            sources.append(Source(label, pattern, problem))
            means.append(mean)
            influences.append(influence)
    usable, values = np.isfinite(means), np.nan_to_num(means, nan=1.0)
    influence = widened(np.array(influences), error_floor(records), records) / values[:, None]
    rows = Observations.independent(terms, np.log(values), influence, sources)
    rows, lost = usable_and_lost(rows, usable)
    return Evidence(extra=(rows,), lost=lost)


def _errors(
    design: Design, record: Record, index: int
) -> Iterator[tuple[Parameter, np.ndarray, np.ndarray]]:
    """Yield each parameter, where its product is −1, and where it counts. Axes: outcome, round."""
    reads = record.setting.kind is SettingKind.MEASURE_RESET
    readings, twirl = record.readings[index], record.twirl[index][record.circuit]
    of_mcms, states = (readings[:, ::2], twirl[:, ::2]) if reads else (readings, twirl)

    def parameter(kind: Kind, state: int = -1) -> Parameter:
        return Parameter(kind, design.measured, design.measured[index], step=state)

    for state in (0, 1):
        yield parameter(Kind.RESET_OUTPUT, state), of_mcms[:, 1:], states[:, :-1] == state
    if reads:
        misread = of_mcms ^ readings[:, 1::2]
        for state in (0, 1):
            yield parameter(Kind.RESET_READING, state), misread, states == state
        parity = misread[:, :-1] ^ of_mcms[:, 1:]
        yield parameter(Kind.RESET_PARITY), parity, np.ones(parity.shape, bool)


def _mean(
    records: Sequence[Record], wrong: Sequence[np.ndarray], counted: Sequence[np.ndarray]
) -> tuple[float, np.ndarray]:
    """Return the mean of ±1 over the rounds that count in all the records, and its influence."""
    sums, counts = [], []
    for record, is_wrong, counts_here in zip(records, wrong, counted, strict=True):
        counts.append(record.totals(counts_here.sum(axis=1)))
        sums.append(counts[-1] - 2 * record.totals((is_wrong & counts_here).sum(axis=1)))
    total = max(sum(map(np.sum, counts)), 1)
    mean = sum(map(np.sum, sums)) / total
    by_record = zip(records, sums, counts, strict=True)
    return mean, np.sum([r.influence(s - mean * n) for r, s, n in by_record], axis=0) / total
