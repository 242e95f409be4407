"""The package's version, and where a run's metadata record it."""

from importlib.metadata import version

__version__ = version("qiskit-experiments-mcmcb")

#: The keys for the version that built a run's circuits, and for the one that last analysed them.
BUILT_BY, ANALYSED_BY = "mcmcb_version", "mcmcb_analysis_version"
