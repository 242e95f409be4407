"""The shots of an experiment as arrays: built once from counts, and used by every analysis."""

from .components import split_components
from .outcomes import Datum
from .record import Record, total_cycles
from .run import PackedRecord, Run

__all__ = ["Datum", "PackedRecord", "Record", "Run", "split_components", "total_cycles"]
