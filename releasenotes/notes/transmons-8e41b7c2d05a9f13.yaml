---
features:
  - |
    Fidelities stay right when qubits leak. The cycle benchmarks report ``leakage_rate``,
    ``leakage_lifetime`` and ``gate_leakage_rate``.
  - |
    A run that drifts gives its mean, with a note. Drift is also found in the order in which IBM's
    service runs shots.
  - |
    ``lower`` and ``upper`` are now only as far apart as twice the new ``excitation_rate``. The
    column ``systematic_error`` says how far the truth can be from a value, and the figures, the
    command line and ``survey_table`` show it. ``pre_measurement_decay`` is reported too.
  - |
    ``assumption="steady_rates"`` corrects for thermal excitation.
  - |
    ``DeviceNoise`` has excitation and leakage that depends on the state, and ``MCMSimulator`` takes
    ``drift`` and ``execution_order``.
upgrade:
  - |
    Analyse earlier runs again with ``analyze``, above all those whose ``note`` says that decays
    were used. Under leakage or drift their fidelities could be wrong, and yet be marked good.
  - |
    Numba is now required. The first analysis after an installation takes about ten seconds longer,
    while it compiles.
  - |
    Saved runs now hold the order of their shots, and earlier releases cannot read them. Runs that
    were saved earlier open as before.
  - |
    Backends that can return each shot's outcome are now asked to. Pass ``memory=False`` to prevent
    that. On a composite experiment with ``backend_run=True``, set ``memory=True`` yourself.
fixes:
  - |
    ``estimator="auto"`` no longer leaves the likelihood for decays. Where the chain does not fit,
    the results are bad.
  - |
    Adding circuits with few shots to a run no longer widens its errors.
  - |
    When the two ranges of a fidelity do not overlap, ``note`` says so, and ``lower`` and ``upper``
    are no longer the gap between them.
  - |
    ``accuracy_floor`` now covers drift between the shots of a circuit, also when their order is
    not known.
