"""The Qiskit Experiments classes, which join design, circuits and inference."""
