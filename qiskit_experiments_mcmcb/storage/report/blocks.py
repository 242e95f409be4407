"""Pack data into elements of the page, which ``data.js`` unpacks only when they are shown."""

from __future__ import annotations

import base64
import json
import math
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

#: JSON of more characters than this is compressed.
_LONGEST_PLAIN = 8000
_LONGEST_VALUE = 200


def as_json(value: Any) -> str:
    """Return JSON without a "<", so that no text in it can end the element that holds it."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def plain(value: Any) -> Any:
    """Return a cell as JSON can hold it: as it is, or else as a short text."""
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    text = str(value)
    return text if len(text) <= _LONGEST_VALUE else text[:_LONGEST_VALUE] + "…"


def by_column(rows: Sequence[Mapping[str, Any]]) -> list[list[Any]]:
    """Turn rows into [name, cells] or [name, distinct cells, each row's index among them].

    Every row must have its ``qubits``, which are the first column.
    """
    names = {"qubits": None}
    for row in rows:
        names.update(row)
    columns: list[list[Any]] = []
    for name in names:
        cells = [row.get(name) for row in rows]
        if name == "qubits" or set(map(type, cells)) <= {str, type(None)}:
            places = {cell: k for k, cell in enumerate(dict.fromkeys(cells))}
            columns.append([name, list(places), [places[cell] for cell in cells]])
        else:
            columns.append([name, [None if cell is None else plain(cell) for cell in cells]])
    return columns


class DataBlocks:
    """The page's inert ``elements``, each of which is known by its number."""

    def __init__(self) -> None:
        self.elements: list[str] = []

    def add(self, value: Any) -> int:
        """Add a value that JSON can hold, and return its number."""
        text = as_json(value)
        if len(text) > _LONGEST_PLAIN:
            return self.add_compressed(zlib.compress(text.encode(), level=4))
        return self._add("application/json", text)

    def add_compressed(self, content: bytes) -> int:
        """Add what zlib has compressed, and return its number."""
        return self._add("application/zlib", base64.b64encode(content).decode())

    def _add(self, kind: str, text: str) -> int:
        number = len(self.elements)
        self.elements.append(f'<script id="block-{number}" type="{kind}">{text}</script>\n')
        return number
