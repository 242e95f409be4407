"""How far the memory that was seen, or may have gone unseen, leaves the flip fidelity in doubt."""

from __future__ import annotations

from scipy import stats
from uncertainties import ufloat

from .results import Estimate
from .selection import CLUSTERING, DRIFTS, Description


def accuracy_floor(
    estimates: dict[str, Estimate], chosen: Description, significance: float, timed: bool
) -> Estimate:
    """Add the fidelity lost to leakage in a round and the r.m.s. variation of the fidelity.

    Two readings with the misread rate q differ at the rate (1 − (1 − 2q)² λ)/2. So a flip rate that
    varies by σ moves the fidelity λ by 2σ/(1 − 2q)². Its variance has a part from each drift, and
    one between shots: the covariance of a shot's blocks. The value has the parts that were seen,
    and the upper limit all the drift that the data allow. Unless the shots are ``timed``, only that
    covariance limits the drift, and the value too has it at its limit.
    """
    findings = chosen.findings
    leakage = estimates["leakage_rate"]
    sigmas = stats.norm.isf(significance)
    seen = {name for name in findings if chosen.p_value([name]) < significance}
    lost = abs(estimates["flip_fidelity"].value.n) * leakage.value
    variance = 0.0
    most_variance = 0.0
    clustering = "burst" if seen & set(CLUSTERING) == {"burst"} else "long_range"
    for name in (clustering, *DRIFTS):
        finding = findings[name]
        if not finding.tested or (name == clustering and timed and name not in seen):
            continue
        # The size of clustering is a variance already, and that of a drift is an r.m.s.
        power = 1 if name == clustering else 2
        highest = max(finding.size, 0) + sigmas * finding.error
        most_variance += highest**power
        if name == clustering and not timed:
            variance += ufloat(highest, finding.error)
        elif name in seen and finding.size > 0:
            variance += ufloat(finding.size, finding.error) ** power
    factor = 2 / (1 - 2 * estimates["readout_error"].value.n) ** 2
    floor = lost + factor * variance**0.5
    if not (timed or findings[clustering].tested):
        return Estimate(floor, "Without the order of the shots, the data set no limit on drift.")
    if leakage.reason is not None:
        return Estimate(floor, leakage.reason)
    limit = lost.n + sigmas * lost.s + factor * most_variance**0.5
    return Estimate(floor, extra={"upper_limit": float(limit)})
