---
features:
  - |
    ``protocol="auto"`` is ``"monitored"`` with idle rates, coherent angles and
    ``assumption="auto"``, which takes a native gate's symmetry where the MCMs allow it.
  - |
    The experiment option ``coherent_errors`` gives ``coherent_angle`` for a gate or an MCM, and
    ``gate_error_part`` by cause. The answer says what to recalibrate.
  - |
    Every full run of a gate has a ``gate_error``.
  - |
    ``DeviceNoise`` has ``gate_angles`` and ``mcm_angles``, which ``MCMSimulator`` simulates
    coherently.
upgrade:
  - |
    The command line's default protocol is ``auto``. In Python it is still ``"mcm"``, and a run on a
    real device warns unless you name a protocol.
