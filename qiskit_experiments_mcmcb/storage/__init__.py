"""Keep runs in one SQLite file, query them, and browse them as an HTML page."""

from .report import write_report
from .service import SQLiteExperimentService

__all__ = ["SQLiteExperimentService", "write_report"]
