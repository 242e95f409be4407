"""The shots of an experiment as arrays: built once from its data, and used by every analysis."""

from ..outcomes import Datum
from .components import CompositeIndex, execution_name, split_components, split_templates
from .record import Record, total_cycles
from .run import PackedRecord, Run
from .single_qubit import SingleQubitRecord, Symbols

__all__ = [
    "CompositeIndex",
    "Datum",
    "PackedRecord",
    "Record",
    "Run",
    "SingleQubitRecord",
    "Symbols",
    "execution_name",
    "split_components",
    "split_templates",
    "total_cycles",
]
