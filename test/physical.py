"""Transmons whose CZ is as symmetric as a real one, and readouts that disturb them."""

from dataclasses import replace

from qiskit import QuantumCircuit
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import Clifford, Pauli

from test.transmons import LABELS, REFERENCE, Transmons

#: Relaxation and dephasing act during the CZ, and depolarising makes up its infidelity of 0.003.
PHYSICAL = Transmons(
    coherence=((300e-6, 400e-6), (200e-6, 250e-6)),
    gate_errors=dict.fromkeys(LABELS, 0.0024 / 15),
    pulse_errors=(0.0003, 0.0003),
)
EVERYTHING = replace(
    PHYSICAL,
    excitation_before=0.0002,
    excitation_after=0.0007,
    photon_dephasing=0.002,
    photon_shift=0.05,
    joint_misread=0.0002,
    exchange=0.0002,
    readout_leak=0.0006,
    gate_leak=0.0004,
)
PHYSICAL_CASES = {
    "nothing": PHYSICAL,
    "excitation after": replace(PHYSICAL, excitation_after=0.0009),
    "excitation before": replace(PHYSICAL, excitation_before=0.0009),
    "everything": EVERYTHING,
}
DISTURBED_CASES = {
    "photons that dephase by 0.003": replace(REFERENCE, photon_dephasing=0.003),
    "photons that dephase by 0.001": replace(REFERENCE, photon_dephasing=0.001),
    "photons that shift the phase": replace(REFERENCE, photon_shift=0.15),
    "joint misreads": replace(REFERENCE, joint_misread=0.0005),
    "exchange": replace(REFERENCE, exchange=0.001),
}


def split_by(log_ratio, device=PHYSICAL):
    """Flip qubit 0 after the bare CZ, so that λ_XI/λ_XZ and λ_YI/λ_YZ are exp(``log_ratio``)."""
    errors = {**device.gate_errors, "IX": device.gate_errors["IX"] + log_ratio / 2}
    return replace(device, gate_errors=errors)


def composite():
    """Return a gate of two CZs, whose conjugate Paulis meet different errors."""
    circuit = QuantumCircuit(2, name="two_czs")
    circuit.cz(0, 1)
    circuit.h([0, 1])
    circuit.cz(0, 1)
    return circuit


def composite_fidelities(device):
    """Multiply the two dressed CZs' fidelities, following each Pauli back from the end."""
    between = QuantumCircuit(2)
    between.h([0, 1])
    found = {}
    for label in LABELS:
        middle = Pauli(label).evolve(Clifford(CZGate())).evolve(Clifford(between))
        found[label] = device.fidelities[label] * device.fidelities[middle.to_label()[-2:]]
    return found


#: Everything, with the CZ's own T1 and T_φ in idle time too, and with three wrong phases.
MISCALIBRATED = replace(
    EVERYTHING,
    idle_coherence=PHYSICAL.coherence,
    gate_rotation={"IZ": 0.02, "ZI": -0.016, "ZZ": 0.024},
)
ANGLE_CASES = {
    "everything": MISCALIBRATED,
    "pulses that over-rotate": replace(MISCALIBRATED, over_rotation=0.005),
    "a detuning in pulses and gate": replace(MISCALIBRATED, detuning=(1e5, -2e5)),
}


def gate_error(device):
    return sum(1 - fidelity for fidelity in device.bare.fidelities.values()) / 20


def budget(device):
    """Return what the bare gate's error falls by without each cause, and what none explains."""
    without = {
        "coherent": {"gate_rotation": {}, "detuning": (0, 0)},
        "decoherence": {"coherence": ()},
        "leakage": {"gate_leak": 0.0},
    }
    total = gate_error(device)
    parts = {cause: total - gate_error(replace(device, **x)) for cause, x in without.items()}
    return {**parts, "other": total - sum(parts.values())}


def corrected(device, angles):
    """Return the transmons once a calibration has taken some angles off their CZ."""
    rotation = {a: device.gate_rotation[a] - angles.get(a, 0) for a in device.gate_rotation}
    return replace(device, gate_rotation=rotation)


def with_phase(angle, device=EVERYTHING):
    """Follow the CZ by diag(1, 1, 1, exp(i·angle))."""
    return replace(device, gate_rotation={"IZ": angle / 2, "ZI": angle / 2, "ZZ": -angle / 2})


def with_gate_errors_times(factor, device=PHYSICAL):
    return replace(device, gate_errors={a: factor * p for a, p in device.gate_errors.items()})
