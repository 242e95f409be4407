r"""The gauge in which cancelling costs least (Chen et al., arXiv:2505.22629).

Every gauge gives the same value. A generator of the rate r > 0 multiplies the variance by
:math:`e^{4r}`, and one of a negative rate costs nothing, since its inverse is a physical error. The
rates are linear in the gauge s, so minimising :math:`\sum \max(r(s), 0)` is a linear program.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from scipy import optimize, sparse

from ...design.parameters import each_alone
from ...fitted.cycle import FittedRun

#: The cost of a unit of any gauge, which keeps those at 0 that change nothing.
_RELUCTANCE = 1e-3


def cheapest_gauge(rates: np.ndarray, slopes: sparse.csr_array, uses: np.ndarray) -> np.ndarray:
    """Minimise Σ uses · t with t ≥ 0 and t ≥ rates + slopes @ s, and return s by qubit."""
    moving = np.flatnonzero((abs(slopes).sum(axis=1) > 1e-12) & (uses > 0))
    width = slopes.shape[1]
    if not len(moving):
        return np.zeros(width)
    # The unknowns are the positive and the negative part of s, and t; all in units of 0.001.
    found = optimize.linprog(
        np.concatenate([np.full(2 * width, _RELUCTANCE), uses[moving]]),
        A_ub=sparse.hstack([slopes[moving], -slopes[moving], -sparse.eye_array(len(moving))]),
        b_ub=-1e3 * rates[moving],
    )
    return (found.x[:width] - found.x[width : 2 * width]) / 1e3


def own_gauge(fits: Iterable[FittedRun], width: int) -> np.ndarray:
    """Return each qubit's log post under its runs' assumption, as their mean."""
    logs = defaultdict(list)
    for fit in fits:
        anchors = fit.consistent.anchors
        values = np.nan_to_num(fit.solution.main.evaluate(each_alone(anchors)).known_values)
        for post, value in zip(anchors, values, strict=True):
            logs[fit.design.qubits[post.qubit]].append(value)
    return np.array([np.mean(logs.get(qubit, 0.0)) for qubit in range(width)])
