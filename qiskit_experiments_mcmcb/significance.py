"""The false-alarm rate of a cycle benchmark's tests.

Every test that makes a result bad, or reports an effect as seen, fails by chance with the
probability ``FALSE_ALARM``. A test of many values divides it among them (Bonferroni's rule). The
Markovianity test has its own rate, which is the user's ``significance``.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

FALSE_ALARM = 1e-5


def threshold(tests: int = 1, freedom: float = math.inf) -> float:
    """Return the one-sided critical value, in standard errors, at ``FALSE_ALARM`` / ``tests``.

    An error that is itself estimated, with ``freedom`` degrees of freedom, calls for Student's t.

    >>> [round(z, 1) for z in (threshold(), threshold(200), threshold(200, freedom=60))]
    [4.3, 5.3, 6.1]
    """
    chance = FALSE_ALARM / max(tests, 1)
    quantile = special.ndtri(chance) if math.isinf(freedom) else special.stdtrit(freedom, chance)
    return float(-quantile)


def degrees_of_freedom(influence: np.ndarray) -> float:
    """Return the degrees of freedom of an error whose influence function is u: 3(Σu²)²/Σu⁴.

    This is Satterthwaite's ν = 2 E[V]²/Var V for the variance V = Σu². A normal u of variance σ²
    has Var u² = 2σ⁴ and E u⁴ = 3σ⁴, so Var V is about 2Σu⁴/3. Each u is one twirl's contribution to
    the estimate. N similar twirls thus give about N, and one that outweighs all others gives 3.
    """
    squares = influence**2 + 1e-100
    return float(3 * squares.sum() ** 2 / (squares @ squares))


SIGNIFICANT = threshold()
#: A term joins a model if it is this many standard errors from 0. That is below ``SIGNIFICANT``,
#: because a needless term costs only time or a little noise.
WORTH_MODELLING = 3.0
