---
features:
  - |
    A planned run of ``protocol="monitored"`` holds many blocks of gates in each shot, and takes a
    fraction of the QPU time. It takes half of that again if ``assumption="symmetric_gate"`` is set
    before it is planned. Its shots respect a backend's ``max_clbits`` and ``max_circuit_duration``.
  - |
    ``plan()`` says when ``measure_2`` would be quicker, and by how much.
  - |
    A fidelity that misses the run's ``precision`` has a ``note`` with the time to pool with it.
upgrade:
  - |
    With a goal, ``protocol="monitored"`` chooses the shots unless you name them. If you submit
    ``circuits()`` yourself, use ``plan().shots``. To keep one run of gates in a shot, name ``depths``.
  - |
    Such a run has fewer shots, so its ``ConsistentNoiseModel`` knows preparation and last readout
    less well at the same ``precision``. Ask for more ``qpu_seconds`` if that limits a mitigated value.
fixes:
  - |
    Default depths reach a pair that is 30 times noisier than reported, and are no longer set by a
    layer's idle qubits. An export that lacks values says what to run.
  - |
    A monitored ``precision`` allows for noise that does not depolarise.
