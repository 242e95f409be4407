"""Approximate learning by post-selection on 0: Theorem 4 and Appendix B of the paper.

Post-selected decays give the arithmetic mean of a pair of unlearnable fidelities, and standard CB
gives the geometric mean. The two means, Eq. (49) of the paper, determine both fidelities.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize_scalar

from .. import checks
from ..clifford import paulis
from ..design.design import Design
from ..design.kinds import SettingKind
from ..design.parameters import combine
from ..design.planner import postselected_pair
from ..design.settings import Setting
from ..linear.observations import Observations, Source
from ..linear.system import System
from .decays import DecayEstimator, Decays
from .evidence import Evidence, SettingGroup


def postselected_evidence(group: SettingGroup) -> Evidence:
    """Fit the unmeasured qubit's decay in each setting; each with the gate gives a pair's ratio."""
    design = group.design
    neighbour = paulis.everywhere(2) ^ paulis.pattern(group.measured)
    fitted: dict[Setting, Decays] = {}
    for setting, records in group.records.items():
        paths = [path for path in design.paths(setting) if path.start == neighbour][:1]
        estimator = DecayEstimator(design, setting, paths, postselect=True)
        fitted[setting] = group.numbered(estimator, after=len(fitted)).fit(records)
    evidence = Evidence(decays=tuple(fitted.values()))
    if (alone := fitted.get(Setting.in_z(SettingKind.MCM, 2, (), group.measured))) is None:
        return evidence
    standard = System(group.earlier.standard, clusters=alone.rows.influence.shape[1])
    for setting in (setting for setting in fitted if setting.has_gate):
        pair = postselected_pair(design, setting)
        evidence += _ratio_of_pair(design, pair, fitted[setting], alone, standard)
    return evidence


def _ratio_of_pair(
    design: Design, pair: Sequence[int], interleaved: Decays, alone: Decays, standard: System
) -> Evidence:
    """Return a row for log(λ₁/λ₂) of a pair of fidelities, or the reason why there is none.

    Let c = cos θ be the regulator, Eq. (B1) of the paper, and γ₁ and γ₀ the post-selected decay
    rates with the gate and without. Then λ₁ and cλ₂ have the arithmetic mean (γ₁/γ₀)(1 + c)/2. That
    is Eq. (B8), with a factor 1/2 that is missing there. The roots are Eqs. (B9) and (B10).
    """
    first, second = (design.model.terms(beta) for beta in pair)
    names = " and ".join(map(design.label, pair))
    source = Source(f"the split of {names}", paulis.everywhere(design.num_qubits))
    product = standard.evaluate([combine([first, second])])
    problem = interleaved.rows.sources[0].problem or alone.rows.sources[0].problem
    if not (interleaved.usable[0] and alone.usable[0] and product.determined[0]):
        problem = problem or f"the product of {names} was not measured"
        return Evidence(lost=(source._replace(problem=problem),))
    c = math.cos(design.angle)
    mean = math.exp(interleaved.curves.log_rates[0] - alone.curves.log_rates[0]) * (1 + c) / 2
    # The roots are the geometric mean times exp(±u), with cosh u the ratio of the two means.
    ratio = mean / math.sqrt(c * math.exp(product.values[0]))
    influence = ratio * (interleaved.rows.influence - alone.rows.influence - product.influence / 2)
    error = np.linalg.norm(influence)
    advice = "raise rotation_angle or the shots"
    if ratio > 1:
        log_ratio = 2 * math.acosh(ratio) + math.log(c)
        influence = 2 * influence / math.sqrt(ratio**2 - 1)
        if ratio - 1 < 2 * error:
            problem = f"the discriminant for {names} is within 2σ of 0; {advice}"
    else:  # no real roots: fall back on the symmetric split, with an error that reaches them
        log_ratio = 0.0
        influence = influence / error * math.sqrt(8 * (1 - ratio + error))
        problem = f"the discriminant for {names} is negative; {advice}"
    row = combine([first, combine([second], -1)])
    rows = Observations.independent(
        [row], np.array([log_ratio]), influence, [source._replace(problem=problem)]
    )
    return Evidence(extra=(rows,))


def suggest_rotation_angle(
    shots: int, misread_1: float = 0.005, cycle_error: float = 0.005
) -> float:
    """Suggest the ``rotation_angle`` θ, the paper's regulator, for ``protocol="postselected"``.

    The fidelities are the roots in Eqs. (B9) and (B10) of the paper. A larger θ, in radians, moves
    them apart, so that noise moves them less. But it puts more shots in 1, where a misread biases
    them by about 2 ε tan²(θ/2). The suggestion minimises the sum of the two squared errors. Flips
    after a projection on 0 add a bias that no angle removes.

    Args:
        shots: The shots of one setting, over all its depths and twirls.
        misread_1: The probability ε that an MCM reads a 1 as 0.
        cycle_error: The probability of any other error in a cycle.

    >>> few, many = (suggest_rotation_angle(shots) for shots in (10**5, 10**8))
    >>> round(math.degrees(few)), round(math.degrees(many))
    (45, 17)
    """
    shots = checks.integer(shots, "shots", 1)
    misread_1 = checks.number(misread_1, "misread_1", 0, 1)
    cycle_error = checks.number(cycle_error, "cycle_error", 0, 1)

    def squared_error(angle: float) -> float:
        """Return (4 (s + e)/(s √N))² + (2 ε tan²(θ/2))², with s = sin²(θ/2)."""
        excited = math.sin(angle / 2) ** 2
        # Two decays that each lose `excited + cycle_error` a cycle, at well-chosen depths.
        noise = 4 * (excited + cycle_error) / math.sqrt(shots) / excited
        return noise**2 + (2 * misread_1 * math.tan(angle / 2) ** 2) ** 2

    bounds = math.radians(5), math.radians(45)
    return round(float(minimize_scalar(squared_error, bounds=bounds).x), 3)
