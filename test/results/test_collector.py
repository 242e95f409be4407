"""When a value counts as unphysical."""

import numpy as np

from qiskit_experiments_mcmcb.linear.quantities import Quantities
from qiskit_experiments_mcmcb.results.collector import _beyond_chance


def test_errors_from_few_twirls_raise_no_false_alarm():
    """A true 0 from 6 twirls is 4.3 of its own errors below 0 in 0.4% of runs."""
    twirls = np.random.default_rng(1).normal(size=(20_000, 6))
    means = twirls.mean(axis=1)
    influence, nothing = (twirls - means[:, None]) / 30**0.5, np.zeros((len(twirls), 0))

    def alarms(shift):
        found = Quantities(means + shift, influence, nothing, nothing)
        return np.mean(_beyond_chance(found, (0, np.inf)) > 0)

    assert np.mean(means < -4.3 * np.linalg.norm(influence, axis=1)) > 0.003
    assert alarms(0) < 0.0005 and alarms(-20) > 0.99
