"""The one reading of a circuit, which the simulator, the exports and the mitigation share.

``reader.py`` turns a Qiskit circuit into the typed operations of ``operations.py``. It alone
decides what is an MCM, a last readout or a reset. ``schedule.py`` says when each operation starts
and which qubits wait for an MCM, and ``operations.walk_back`` takes a Pauli backward through them.
"""
