"""Circuits out, shots in: a run as a folder of files, for a control stack that is not Qiskit."""

from .circuit_files import CIRCUIT_FORMATS
from .folder import read_folder, write_folder

__all__ = ["CIRCUIT_FORMATS", "read_folder", "write_folder"]
