---
features:
  - |
    The results ``idle_rate`` and ``one_qubit_pauli_fidelity`` are measured with
    ``calibrate_all_bases=True``, and wherever a gate waits for a slower one. Mitigation and the
    exports then give each qubit the noise of its idle time. Set ``backend.feed_forward_latency`` to
    the device's latency.
  - |
    ``MCMCycleBenchmark`` takes ``mcm_instruction="reset"``, ``"measure_reset"`` and their ``_2``
    forms, and gives ``reset_error``.
  - |
    ``DeviceNoise`` has ``idle_rates``, ``t1``, ``durations`` and ``reset_error``, and
    ``MCMSimulator.from_backend`` fills them in.
fixes:
  - |
    A survey's ``gate_error`` and fidelities leave out the wait for slower gates. For a stored
    survey, ``systematic_error`` says how much of ``gate_error`` may be that wait; run it again
    before you use it in ``to_target``.
  - |
    Like components of a ``ParallelExperiment`` keep in step. Neighbours that cannot get a warning.
