"""The test for drift and the stretches that it finds, on signals whose drift is known."""

import numpy as np
import pytest

from qiskit_experiments_mcmcb.design.kinds import SettingKind
from qiskit_experiments_mcmcb.design.settings import Setting
from qiskit_experiments_mcmcb.markov.drift import Clock, Timeline
from qiskit_experiments_mcmcb.records import Record


def timeline(circuits, shots, jobs=1):
    """Return the timeline of a record in which every shot is an outcome of its own."""
    size, time = circuits * shots, np.arange(circuits)
    record = Record(
        Setting.in_z(SettingKind.READOUT, 1),
        readings=np.zeros((0, size, 0), np.uint8),
        final=np.zeros((1, size), np.uint8),
        counts=np.ones(size),
        circuit=np.repeat(time, shots),
        twirl=np.zeros((0, circuits, 0), np.uint8),
        final_twirl=np.zeros((1, circuits), np.uint8),
        time=time,
        job=time * jobs // circuits,
        cluster=time,
        clusters=circuits,
        order=np.arange(size),
    )
    return Timeline([record])


def test_twirls_that_differ_raise_alarms_at_the_stated_rate():
    line, rng = timeline(60, 40, jobs=3), np.random.default_rng(1)
    p_values = []
    for _ in range(400):
        events = rng.poisson(rng.gamma(4, 0.25, (60, 1)), (60, 40))
        p_values.append([f.p_value for f in line.drift(line.by_slot([events.ravel()])).values()])
    # 20 are expected at most, and 33 is three standard deviations more.
    assert (np.sum(np.array(p_values) < 0.05, axis=0) <= 33).all()


@pytest.mark.parametrize(
    ("circuits", "jobs", "clock", "periods"),
    [
        (200, 1, Clock.CIRCUIT, 7),
        (200, 1, Clock.SHOT, 7),
        (200, 4, Clock.SHOT, 11),
        (2000, 1, Clock.CIRCUIT, 81),
    ],
)
def test_the_stretches_are_the_times_of_each_rate(circuits, jobs, clock, periods):
    shots = 100
    line, times = timeline(circuits, shots, jobs), np.arange(circuits * shots)
    if clock is Clock.SHOT:
        times = times.reshape(jobs, shots, -1).swapaxes(1, 2).ravel()
    high = times * periods // len(times) % 2 == 1
    signal = line.by_slot([np.random.default_rng(1).poisson(np.where(high, 2.5, 1.0))])
    found = line.drift(signal)[clock]
    assert found.p_value < 1e-9 and found.size == pytest.approx(1.5 * high.std(), rel=0.1)
    labels = line.by_outcome(line.stretches([signal], 1e-5))[0].astype(int)
    share_high = np.bincount(labels, high) / np.bincount(labels)
    # No step can be placed better than within the tick of the clock that holds it.
    ticks = min(circuits, 512) if clock is Clock.CIRCUIT else jobs * shots
    assert np.mean((share_high[labels] > 0.5) != high) < periods / 2 / ticks


def test_steady_noise_has_no_stretches():
    line = timeline(200, 100)
    signal = line.by_slot([np.random.default_rng(1).poisson(1.0, 20_000)])
    assert line.stretches([signal], 1e-5) is None
