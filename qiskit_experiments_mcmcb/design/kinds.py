"""The kinds of experiment, noise model and setting. Circuit metadata store their values."""

from enum import Enum


class _Stored(str, Enum):
    """A kind that prints as its value, like Python 3.11's ``StrEnum``."""

    __str__ = str.__str__
    __repr__ = str.__repr__


class ExperimentKind(_Stored):
    """Which of the package's experiments a design belongs to."""

    #: ``CliffordMCMCycleBenchmark``.
    CLIFFORD = "clifford"
    #: ``MCMCycleBenchmark``.
    MCM = "mcm"
    #: ``BinomialMarkovianityTest``.
    MARKOV = "markov"


class ModelKind(_Stored):
    """Which noise model is learned; see ``models.py``."""

    FULL = "full"
    LOCAL = "local"
    SPARSE = "sparse"


class SettingKind(_Stored):
    """What the cycle of a setting consists of."""

    #: The gate alone, as in standard cycle benchmarking.
    STANDARD = "standard"
    #: The MCM alone.
    MCM = "mcm"
    #: The gate and then the MCM.
    INTERLEAVED = "interleaved"
    #: One layer of single-qubit gates, and perhaps a wait.
    LAYER = "layer"
    #: The gate, which is not repeated.
    DIRECT = "direct"
    #: Nothing: the qubits are prepared and read.
    READOUT = "readout"
    #: An MCM of some of a gate's qubits while the others idle. It is analysed as an MCM benchmark.
    WAITING = "waiting"
    #: A reset, and one that also returns what it found. Either may follow an MCM.
    RESET = "reset"
    MEASURE_RESET = "measure_reset"
    #: The gate or the MCM, in blocks whose frames let a coherent angle add up; and its layer alone.
    ANGLE = "angle"
    LAYER_ANGLE = "layer_angle"
