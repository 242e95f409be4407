"""Packed outcomes, and the dictionaries that they stand for."""

import copy
import json
import pickle
from collections import Counter

import numpy as np
import pytest

from qiskit_experiments_mcmcb.outcomes import Outcomes, PackedDatum
from qiskit_experiments_mcmcb.records import Run
from test.helpers import TINY
from test.stored_runs import run


@pytest.mark.parametrize("seed", range(5))
def test_packed_data_are_the_dictionaries_that_they_stand_for(seed):
    rng = np.random.default_rng(seed)
    first, width = rng.integers(20), rng.integers(1, 90)
    bits = rng.random((30, first + width + 3)) < 0.03
    memory = ["".join(str(int(bit)) for bit in row[first : first + width][::-1]) for row in bits]
    plain = {"job_id": "j", "counts": dict(Counter(memory)), "memory": memory}
    outcomes = Outcomes(Outcomes.of_bits(bits).packed, width, first=first)
    for use in (
        dict,
        lambda datum: {**datum},
        lambda datum: {} | datum,
        lambda datum: datum.copy(),
        lambda datum: dict(datum.items()),
        lambda datum: {key: datum.get(key) for key in datum},
        lambda datum: json.loads(json.dumps(datum)),
        lambda datum: pickle.loads(pickle.dumps(datum)),
        copy.deepcopy,
    ):
        assert use(PackedDatum(outcomes, job_id="j")) == plain


def test_counts_that_a_user_changes_are_those_analysed():
    data = run(**TINY).data()
    key = next(iter(data[0]["counts"]))
    data[0]["counts"][key] += 1000
    assert sum(part.counts.sum() for part in Run(data).packed) == 44 * 200 + 1000
