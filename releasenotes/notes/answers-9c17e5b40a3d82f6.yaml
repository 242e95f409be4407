---
features:
  - |
    ``mcmcb``, ``show`` and the report open with a few lines on what is wrong with the gate. A monitored
    run has the results ``gate_error`` and ``one_qubit_layer_fidelity``, and a figure shows the error
    rates. ``survey_table`` takes a list; it and the device map have the gate's leakage and the MCM's
    relaxation.
  - |
    ``compare``, ``mcmcb compare`` and the report list what changed significantly between runs.
    ``to_target`` gives the transpiler the learned errors.
  - |
    ``mcmcb markov FILE`` tests a record in a CSV, NPY or NPZ file, and ``flip_statistics`` takes
    voltages.
fixes:
  - With ``auto_save``, ``block_for_results`` of a composite run waits until its children are saved.
  - |
    The bits of two qubits along a last axis are refused, and no longer read as IQ points. A result of
    ``flip_statistics`` outside its possible range is bad.
  - |
    ``--qubits 1,2`` and any letter case work, and a read-only database is noticed before a run.
