---
features:
  - |
    ``protocol="monitored"`` measures every qubit of the gate in every round, and learns the same
    results in a small part of the QPU time. Its default assumption is ``"steady_rates"``.
  - |
    The options ``precision`` and ``qpu_seconds`` plan a gate's benchmark or a survey from the
    backend's calibration. ``plan()`` shows the error that each fidelity is expected to have.
upgrade:
  - |
    The command line now uses ``"monitored"``, with 100 shots a twirl. For its earlier run, pass
    ``--protocol mcm --shots 1000``.
fixes:
  - |
    A survey adds shallow depths for couplers that are far noisier than the rest.
  - |
    Untwirled MCMs of two qubits at once no longer give settings that contradict each other.
