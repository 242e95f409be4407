---
features:
  - |
    ``save_circuits(folder)`` writes any experiment or survey as OpenQASM 3, OpenQASM 2, QPY or stim files, for a
    control stack that is not Qiskit. ``analyze(folder)`` reads the shots that are saved beside them, and recognises
    reversed bits and files that are mixed up. The command line has ``--save-circuits`` and ``mcmcb analyze FOLDER``.
  - |
    ``plan``, ``save_circuits`` and ``device_survey`` take a ``Target`` in the place of a backend.
  - |
    A run records the package's version. The JSON export has that, and the covariance of each gate's fidelities.
fixes:
  - |
    Data with ``memory`` and no ``counts`` are analysed.
  - |
    A report, an export or a figure replaces an earlier one only when it is whole. If the command line cannot save a
    run, it still prints the answer, and says where it has kept the shots.
