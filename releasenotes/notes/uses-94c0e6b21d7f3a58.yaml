---
features:
  - |
    ``ConsistentNoiseModel.mitigate`` runs a circuit twirled and dressed, and returns the corrected
    value. A model can be made from several runs or a survey. It takes a ``SparsePauliOp``, Paulis
    under ``if_test``, ``measure_all()``, and circuits of the device's width.
  - |
    ``to_layer_noise_model`` gives IBM's Estimator its ``layer_noise_model``.
  - |
    ``to_device_noise`` turns runs into a ``DeviceNoise``, and ``to_stim_circuit`` writes a circuit with
    that noise for a decoder. A ``DeviceNoise`` takes the other exports as channels.
upgrade:
  - |
    If you gave a map from ``to_pauli_lindblad_map`` to IBM's tools for qubits that were not in
    ascending order, it acted on the wrong qubits. That order now warns; use ``to_layer_noise_model``.
fixes:
  - |
    ``predict`` recognises a gate by its two-qubit gates, so a gate of three CXs counts once. A closing
    ``measure_all()`` is the last readout, and no longer an MCM.
  - |
    With few shots, the consistent model no longer takes preparation and readout to be better than
    they are.
