"""The cells of a user's table, from a text file or a DataFrame."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from .layout import listed, quoted


@dataclass
class ColumnTable:
    """The cells of a table."""

    #: Axes: row, column. The entries of a column of text mean nothing.
    numbers: np.ndarray
    #: Each column's name, if there is a header.
    names: list[str] | None = None
    #: The cells of the columns of text, by column.
    texts: dict[int, np.ndarray] = field(default_factory=dict)

    def name(self, column: int) -> str:
        """Return a column's name, which may be empty."""
        return self.names[column] if self.names else ""

    def label(self, column: int) -> str:
        """Name a column for a message."""
        return quoted(self.name(column)) if self.name(column) else f"column {column + 1}"

    def phrase(self, column: int) -> str:
        """Name a column within a sentence, as in "column 'time'" or "column 3"."""
        return f"column {self.label(column)}" if self.name(column) else self.label(column)

    def no_number(self, column: int) -> ValueError:
        """Return the error for a column of text where numbers are needed."""
        cell = quoted(str(self.texts[column][0]))
        return ValueError(f"The {self.phrase(column)} has {cell}, which is not a number.")

    def labels(self, columns: list[int]) -> str:
        """Name some columns for a message."""
        shown = columns if len(columns) <= 7 else [*columns[:6], columns[-1]]
        return listed([self.label(column) for column in shown])

    def cells(self, column: int) -> np.ndarray:
        """Return a column's text, or its real numbers."""
        return self.texts[column] if column in self.texts else self.numbers[:, column].real

    def take(self, columns: list[int]) -> np.ndarray:
        """Return some columns' numbers, without a copy if they are neighbours."""
        if columns == list(range(columns[0], columns[-1] + 1)):
            return self.numbers[:, columns[0] : columns[-1] + 1]
        return self.numbers[:, columns]


def is_bit_string(text: object) -> bool:
    """Tell whether a cell is a string of levels, perhaps with spaces between registers."""
    return isinstance(text, str) and re.fullmatch(r"[012][012 ]*", text.strip()) is not None


def as_points(in_phase: np.ndarray, quadrature: np.ndarray) -> np.ndarray:
    """Return I + iQ."""
    if "c" in (in_phase.dtype.kind, quadrature.dtype.kind):
        raise ValueError("I and Q have to be real numbers, but are complex.")
    points = in_phase.astype(np.result_type(in_phase, quadrature, 1j))
    points.imag = quadrature
    return points
