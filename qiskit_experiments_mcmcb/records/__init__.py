"""The shots of an experiment as arrays: built once from its data, and used by every analysis."""

from ..outcomes import Datum
from .components import Place, identity, split_components, unfolded
from .lone import LoneRecord, Symbols
from .record import Record, total_cycles
from .repeats import execution_name
from .run import PackedRecord, Run

__all__ = [
    "Datum",
    "LoneRecord",
    "PackedRecord",
    "Place",
    "Record",
    "Run",
    "Symbols",
    "execution_name",
    "identity",
    "split_components",
    "total_cycles",
    "unfolded",
]
