---
features:
  - |
    ``mitigate``, ``predict`` and the estimator take circuits from OpenQASM 2, OpenQASM 3, QPY and
    every preset pass manager, also scheduled ones.
upgrade:
  - |
    ``to_target`` refuses the runs of another device.
fixes:
  - |
    Closing measurements are the last readout whatever gates come before them; some such circuits
    were mitigated to 0. A warning says when a closing MCM erases the observable, and when the
    transpiler may have dropped phases that the observable needs.
  - |
    ``MCMSimulator`` and ``to_stim_circuit`` give waiting qubits their noise during a reset, and
    during a measurement whose qubit is not used again, as in a code's last round or a teleportation.
  - |
    A delay in a mitigated circuit reaches IBM with its length, a ``stretch`` is refused, and
    mitigation keeps to the Sampler's ``max_execution_time``.
