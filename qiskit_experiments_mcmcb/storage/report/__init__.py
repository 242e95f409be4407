"""A database as one HTML page that works offline.

Python decides every baseline, sentence and error. The scripts in ``page`` only lay them out.
"""

from .writing import write_report

__all__ = ["write_report"]
