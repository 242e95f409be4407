"""Devices and shortcuts that the tests of flip statistics share."""

from dataclasses import replace

import numpy as np
from uncertainties import ufloat

from test.flip_records import Device

PLAIN = Device(before=(0.001, 0.001), after=(0.001, 0.001))
NOISY = Device(before=(0.004, 0.010), after=(0.001, 0.009), misread=(0.003, 0.007))
LEAKY = replace(NOISY, leak=0.0003, stay=0.94)


def memory(stats):
    return stats.estimates["markovian"].extra["memory"]


def assert_recovered(stats, name, truth, largest_error):
    estimate = stats.estimates[name]
    assert estimate.quality == "good", estimate.reason
    assert abs(estimate.value.n - truth) < 4 * estimate.value.s < 4 * largest_error


def flips_of(stats):
    extra = stats.estimates["flip_fidelity"].extra
    return [ufloat(extra[f"flip_from_{k}"], extra[f"flip_from_{k}_error"]) for k in (0, 1)]


def as_counts(record):
    rows, repeats = np.unique(record.astype(int), axis=0, return_counts=True)
    return {"".join(map(str, row[::-1])): int(n) for row, n in zip(rows, repeats, strict=True)}
