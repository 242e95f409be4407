---
features:
  - |
    ``ConsistentNoiseModel.mitigate`` takes one-qubit gates of any angle, ``rzz(±π/2)``, resets, delays
    and Paulis conditioned on a parity or a register. ``sampling_overhead`` gives its cost, and
    ``estimator(backend)`` is the same as an ``EstimatorV2``.
  - |
    ``MCMSimulator`` runs circuits that are not Clifford. It and ``to_stim_circuit`` take conditional
    Paulis, ``reset_2`` and ``measure_reset``.
  - |
    ``MCMCycleBenchmark(model="sparse")`` learns a layer of MCMs and waiting qubits of any width, and
    ``calibrate_all_bases=True`` makes a monitored run measure its waiting qubits.
fixes:
  - |
    Qubits get their ``idle_errors`` by the schedule, also in a circuit without barriers. A warning
    names those whose noise was not measured, and an MCM instruction that stands in for another.
  - |
    In the simulator, the later of two writes to a clbit counts.
