"""The names of rows, as reasons and figures show them."""

from __future__ import annotations

from ..design import paulis
from ..design.design import Design
from ..design.settings import PauliPath, Setting


def path_label(design: Design, setting: Setting, path: PauliPath) -> str:
    """Name a path by its Paulis, and by the qubits that are measured."""
    passages = path.passages if len(set(path.passages)) > 1 else path.passages[:1]
    names = "·".join(
        design.label(passage.beta if setting.turns else passage.at_mcm) for passage in passages
    )
    if setting.kind == "layer":
        return f"{names} (one-qubit layer)"
    if not setting.measured:
        return names
    qubits = shown_mcms(design, setting, path)
    where = f"MCM on {qubits}" if qubits else "MCM"
    return f"{names} (gate, {where})" if setting.turns else f"{names} ({where})"


def noisy_part(setting: Setting) -> str:
    """Name what in a setting's cycle can be at fault."""
    if setting.kind == "layer":
        return "a one-qubit gate"
    if not setting.measured:
        return "the gate"
    return "the gate or a readout" if setting.turns else "a readout"


def shown_mcms(design: Design, setting: Setting, path: PauliPath) -> str:
    """List the measured qubits; in a wide experiment, only those that a path touches."""
    shown = path.pattern if design.num_qubits > 4 else paulis.pattern(setting.measured)
    return ",".join(str(design.qubits[q]) for q in setting.measured if paulis.letter(shown, q))


def qubit_label(what: str, design: Design, qubit: int) -> str:
    """Name a row about one qubit, such as its ``"relaxation"``."""
    return f"the {what} of qubit {design.qubits[qubit]}"
