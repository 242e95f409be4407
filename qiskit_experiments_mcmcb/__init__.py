"""Cycle benchmarking with mid-circuit measurements, for Qiskit Experiments."""
