"""The public names, which the package imports when the first of them is used."""

from .design.learnability import (
    learnable_paulis,
    num_gauge_parameters,
    pattern_transfer_graph,
    weight_mismatch,
)
from .estimators.postselection import suggest_rotation_angle
from .experiments.cycle_analysis import CliffordMCMCycleAnalysis, MCMCycleAnalysis
from .experiments.cycle_benchmarks import CliffordMCMCycleBenchmark, MCMCycleBenchmark
from .experiments.markovianity import BinomialMarkovianityAnalysis, BinomialMarkovianityTest
from .experiments.reanalysis import analyze
from .experiments.survey import device_survey
from .experiments.survey_analysis import survey_table
from .exports.channels import to_pauli_lindblad_map, to_quantum_error
from .exports.comparison import compare
from .exports.device_noise import to_device_noise
from .exports.layer_noise import to_layer_noise_model
from .exports.stim_circuit import to_stim_circuit
from .exports.target import to_target
from .flips import flip_statistics
from .mitigation.model import ConsistentNoiseModel
from .plotting.column import fit_to_column
from .plotting.transfer_graph import draw_pattern_transfer_graph
from .simulation import DeviceNoise, MCMSimulator
from .storage import SQLiteExperimentService, write_report

__all__ = [
    "BinomialMarkovianityAnalysis",
    "BinomialMarkovianityTest",
    "CliffordMCMCycleAnalysis",
    "CliffordMCMCycleBenchmark",
    "ConsistentNoiseModel",
    "DeviceNoise",
    "MCMCycleAnalysis",
    "MCMCycleBenchmark",
    "MCMSimulator",
    "SQLiteExperimentService",
    "analyze",
    "compare",
    "device_survey",
    "draw_pattern_transfer_graph",
    "fit_to_column",
    "flip_statistics",
    "learnable_paulis",
    "num_gauge_parameters",
    "pattern_transfer_graph",
    "suggest_rotation_angle",
    "survey_table",
    "to_device_noise",
    "to_layer_noise_model",
    "to_pauli_lindblad_map",
    "to_quantum_error",
    "to_stim_circuit",
    "to_target",
    "weight_mismatch",
    "write_report",
]
