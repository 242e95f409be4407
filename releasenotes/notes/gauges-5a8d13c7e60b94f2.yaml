---
features:
  - |
    ``assumption="symmetric_gate"`` fixes the gauge of a native gate by its symmetry, with no
    assumption about the readout. In ``analyze([native, other])`` it calibrates the MCMs for any
    other Clifford, and in a survey it tests that a qubit's couplers agree.
  - |
    Every monitored run reports ``gate_asymmetry``, with a sentence on which gauge to use. Other new
    results are ``pre_measurement_excitation``, ``post_measurement_excitation``, ``joint_misread``
    and ``excess_after_mcm``.
  - |
    The experiment option ``settling_time`` waits after each MCM.
  - |
    ``DeviceNoise`` has the fields ``joint_misreads``, ``mcm_errors_after``, ``excess_after_mcm``
    and ``ring_down_time``. ``to_device_noise`` fills in the first three.
upgrade:
  - |
    Learnable fidelities and products now come from the circuits without an MCM alone. A planned run
    allows for that. With named ``depths`` or ``num_samples``, and most of all for a gate that leaks,
    errors can be larger: give a ``precision``, or more twirls.
  - |
    ``MCMSimulator.from_backend`` puts a gate's relaxation and dephasing during the gate, so its
    true fidelities differ slightly. The device of ``mcmcb`` also has excitation and leakage.
fixes:
  - |
    Photons that a readout leaves behind no longer bias learnable fidelities or make a run bad, joint
    misreads cause no bias, and ``lower`` and ``upper`` allow for flips of both qubits together.
  - |
    A one-qubit layer that could not be measured makes the results that need it bad. It was taken
    to be perfect.
  - |
    ``excitation_rate`` is right for a qubit that an MCM excites more than it relaxes.
  - |
    In ``MCMSimulator`` and ``to_stim_circuit``, a gate's leak acts in that gate.
  - |
    An ``mcm_instruction`` whose name ends in ``decoupled`` is read back correctly.
