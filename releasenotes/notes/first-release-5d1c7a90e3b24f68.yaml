---
features:
  - |
    ``CliffordMCMCycleBenchmark`` learns every Pauli fidelity of a Clifford gate, a circuit of local
    gates or a whole layer, and corrects for relaxation after the projection of each MCM.
    ``MCMCycleBenchmark`` learns the noise of an MCM.
  - |
    ``BinomialMarkovianityTest`` and ``flip_statistics`` tell leakage and drift from plain readout
    error.
  - |
    ``device_survey`` benchmarks every coupler of a device in one run, split into jobs that IBM's
    service accepts.
  - |
    ``to_pauli_lindblad_map``, ``to_quantum_error`` and ``ConsistentNoiseModel`` hand the learned
    noise to error mitigation and to Aer.
  - |
    ``MCMSimulator`` runs all the experiments quickly, with noise that you describe or that a
    calibration gives.
  - |
    ``SQLiteExperimentService`` saves runs with their shots, ``analyze`` analyses them again, and
    the command line writes an HTML report of them.
