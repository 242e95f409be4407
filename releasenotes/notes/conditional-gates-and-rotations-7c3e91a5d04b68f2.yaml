---
features:
  - |
    In ``mitigate`` and the estimator any single-qubit gate may stand under ``if_test``, as in
    iterative phase estimation and the semiclassical Fourier transform. Branches may be nested and
    have an ``else``, and a condition may compare or shift a register. A gate that is no Pauli runs
    as a conditional ``rz`` between fixed gates, so the device needs ``if_else``, and ``rz`` or ``p``.
    That ``rz`` is taken to have no error, and its latency is idle time. ``MCMSimulator`` runs such
    circuits on Aer; ``predict`` and ``to_stim_circuit`` refuse them. Two-qubit gates, measurements
    and resets cannot be conditional.
  - |
    ``rzz``, ``rxx``, ``ryy``, ``rzx``, ``cp``, ``crx``, ``cry`` and ``crz`` of any angle are
    mitigated. Each runs as two of the pair's benchmarked gate, or as one or none at a Clifford
    angle, and ``sampling_overhead`` shows that cost. The benchmarked gate has to be a CZ up to
    single-qubit Cliffords, as CX, ECR and ``rzz(π/2)`` are. A device's own fractional gate is not
    used, and cannot be benchmarked; ``MCMSimulator`` takes such a circuit once it is transpiled.
  - |
    Observables may hold projectors, as labels such as ``"0+"`` or as a ``SparseObservable``.
fixes:
  - |
    Mitigation with real feed-forward is split into jobs that keep to IBM's limit on broadcasts.
