"""The Qiskit Experiments classes, which adapt the pipeline to that framework."""
