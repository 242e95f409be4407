"""Progress bars."""

import numpy as np


def test_progress_shows_only_on_a_terminal(capsys, monkeypatch):
    from qiskit_experiments_mcmcb.progress import progress

    steps = np.arange(3)
    assert progress(steps, "Working") is steps
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    bar = progress(steps, "Working")
    assert list(bar) == [0, 1, 2] and bar.desc == "Working"
