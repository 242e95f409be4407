# %% [markdown]
# # Decoding a repetition code
#
# A decoder weighs each error by its probability. This compares three sources of those weights on a
# simulated device. It needs PyMatching, which is not installed with this package:
# `pip install pymatching`.
#
# The device's gates differ in which errors they make, and measuring qubit 3 flips its neighbour. A
# calibration shows neither, since it has one number for each gate and each readout.

# %%
import numpy as np
import pymatching
import stim
from qiskit import QuantumCircuit

import qiskit_experiments_mcmcb as mcmcb

data_qubits, ancillas, rounds = [0, 2, 4], [1, 3], 6
channels = {
    (0, 1): {"IX": 0.012, "ZI": 0.002},
    (2, 1): {"IZ": 0.012, "XI": 0.002},
    (2, 3): {"ZZ": 0.010, "XX": 0.004},
    (4, 3): {"IZ": 0.013, "IX": 0.001},
}
truth = mcmcb.DeviceNoise(
    gate_errors={("cx", pair): channel for pair, channel in channels.items()},
    preparation_error=0.003,
    relaxation_before=0.004,
    relaxation_after=0.004,
    misread_0=0.005,
    misread_1=0.015,
    final_misread_0=0.005,
    final_misread_1=0.015,
    idle_errors={q: {"X": 0.001, "Y": 0.001, "Z": 0.003} for q in range(5)},
    mcm_errors={3: {(2,): {"X": 0.03}}},
)
device = mcmcb.MCMSimulator(truth, num_qubits=5, coupling_map=list(channels), seed=1)

survey = mcmcb.device_survey(device, depths=[2, 8, 20], seed=1)
survey.set_experiment_options(calibrate_all_bases=True)
models = {
    "our model": mcmcb.to_device_noise(survey.run(shots=1000, analysis=None)),
    "the calibration": mcmcb.MCMSimulator.from_backend(device).noise,
    "the true noise": truth,
}

# %% [markdown]
# The code keeps a 1 in three qubits. Its ancillas are not reset, so a detector compares readings
# two rounds apart. The data qubits wait while the ancillas are read.

# %%
code = QuantumCircuit(5, 2 * rounds + 3)
code.x(data_qubits)
for r in range(rounds):
    code.cx([0, 2, 2, 4], [1, 3, 1, 3])
    code.barrier()
    code.measure(ancillas, [2 * r, 2 * r + 1])
    code.barrier()
code.x(ancillas)  # a qubit that is used again has had an MCM, and not a last readout
last = [2 * rounds + k for k in range(3)]
code.measure(data_qubits, last)

detectors = [[c, c - 4] if c >= 4 else [c] for c in range(2 * rounds)]
detectors += [[last[k], last[k + 1], last[k] - 2, last[k] - 4] for k in range(2)]


def with_detectors(noise):
    """Return the code in stim, where entry k of the measurement record is clbit k."""
    circuit = mcmcb.to_stim_circuit(code, noise, twirled=True)
    for clbits in detectors:
        circuit.append("DETECTOR", [stim.target_rec(c - code.num_clbits) for c in clbits])
    circuit.append("OBSERVABLE_INCLUDE", [stim.target_rec(-1)], 0)
    return circuit


# %% [markdown]
# Each decoder gets the same shots from the device.

# %%
counts = device.run(code, shots=400_000).result().get_counts()
shots = np.array([[bit == "1" for bit in key[::-1]] for key in counts])
repeats = np.array(list(counts.values()))

for name, noise in models.items():
    circuit = with_detectors(noise)
    events, flipped = circuit.compile_m2d_converter().convert(
        measurements=shots, separate_observables=True
    )
    errors = circuit.detector_error_model(decompose_errors=True, approximate_disjoint_errors=True)
    wrong = pymatching.Matching(errors).decode_batch(events) != flipped
    failures = repeats @ wrong[:, 0]
    rate, error = failures / repeats.sum(), np.sqrt(failures) / repeats.sum()
    print(f"logical error with {name:<16} {rate:.5f} ± {error:.5f}")
