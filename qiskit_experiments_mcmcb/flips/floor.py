"""How far the memory that was seen, or may have gone unseen, leaves the flip fidelity in doubt."""

from __future__ import annotations

from scipy import stats
from uncertainties import ufloat

from .results import Estimate
from .selection import CLUSTERING, DRIFTS, Description


def accuracy_floor(
    found: dict[str, Estimate], chosen: Description, significance: float, timed: bool
) -> Estimate:
    """Add the fidelity lost to leakage in a round and the r.m.s. variation of the fidelity.

    A flip rate that varies by σ moves the fidelity by 2σ/(1 − 2q)². Its variance has a part from
    each drift, and one between shots: the covariance of a shot's blocks. The value has the parts
    that were seen, and the upper limit all the drift that the data allow. Unless the shots are
    ``timed``, only that covariance limits the drift, and the value too has it at its limit.
    """
    findings, leakage, sigmas = chosen.findings, found["leakage_rate"], stats.norm.isf(significance)
    seen = {name for name in findings if chosen.p_value([name]) < significance}
    lost = abs(found["flip_fidelity"].value.n) * leakage.value
    variance, most = 0.0, 0.0
    clustering = "burst" if seen & {*CLUSTERING} == {"burst"} else "long_range"
    for name, power in ((clustering, 1), *((drift, 2) for drift in DRIFTS)):
        finding = findings[name]
        if not finding.tested or (name == clustering and timed and name not in seen):
            continue
        highest = max(finding.size, 0) + sigmas * finding.error
        most += highest**power
        if name == clustering and not timed:
            variance += ufloat(highest, finding.error)
        elif name in seen and finding.size > 0:
            variance += ufloat(finding.size, finding.error) ** power
    factor = 2 / (1 - 2 * found["readout_error"].value.n) ** 2
    floor = lost + factor * variance**0.5
    if not (timed or findings[clustering].tested):
        return Estimate(floor, "Without the order of the shots, the data set no limit on drift.")
    if leakage.reason is not None:
        return Estimate(floor, leakage.reason)
    limit = lost.n + sigmas * lost.s + factor * most**0.5
    return Estimate(floor, extra={"upper_limit": float(limit)})
