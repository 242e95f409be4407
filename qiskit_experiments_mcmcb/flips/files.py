"""Reading a record of repeated readouts from an NPY, NPZ or delimited text file."""

from __future__ import annotations

import csv
import re
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np

_MISSING = {"", "nan", "na", "n/a", "#n/a", "none", "null", "-"}
#: A spreadsheet's error, such as #DIV/0!, is no comment.
_COMMENT = re.compile(r"%|#(?![A-Z/0]+[!?]|N/A)")
_TRUTHS = {"true": "1", "false": "0"}


def read_file(path: Path, key: str | None = None) -> np.ndarray:
    """Return the array in an NPY, an NPZ or a text file; ``key`` names one of an NPZ's."""
    content = path.read_bytes()
    is_archive = content.startswith(b"PK")
    if key and not is_archive:
        raise ValueError(f"'{path}' is no NPZ file, so it has no array {key!r}.")
    if not (is_archive or content.startswith(b"\x93NUMPY")):
        return _from_text(_decoded(content), path)
    try:
        loaded = np.load(path, allow_pickle=False)
        if not is_archive:
            return loaded
        with loaded:
            names = [name for name in loaded.files if "/" not in name and ".xml" not in name]
            if key in names or (key is None and len(names) == 1):
                return loaded[key or names[0]]
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"'{path}' is damaged, or holds no plain array: {error}") from error
    if not names:
        raise ValueError(f"'{path}' holds no arrays. Save a spreadsheet as CSV.")
    raise ValueError(f"'{path}' holds the arrays {names}; choose one with --array.")


def _decoded(content: bytes) -> str:
    if content[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return content.decode("utf-16")
    return content.decode("utf-8-sig", errors="replace")


def _from_text(text: str, path: Path) -> np.ndarray:
    """Read a row for each shot. Skip titles, headers, comments and a column of row numbers."""
    numbered = [(k, line.strip(" \x1a")) for k, line in enumerate(text.splitlines(), 1)]
    lines = {k: line for k, line in numbered if line.strip(',;| \t"') and not _COMMENT.match(line)}
    if not lines:
        raise ValueError(f"'{path}' holds no readings.")
    sample = list(lines.values())[len(lines) // 2 :][:20]
    frequent = (d for d in "\t;|," if 2 * sum(d in line for line in sample) > len(sample))
    cells = csv.reader(lines.values(), delimiter=next(frequent, " "), skipinitialspace=True)
    rows = {k: [_tidied(cell) for cell in row] for k, row in zip(lines, cells, strict=False)}
    while rows and _is_heading(next(iter(rows.values()))):
        del rows[next(iter(rows))]
    if not rows:
        raise ValueError(f"'{path}' has no row of numbers.")
    rows = _without_margins(rows, path)
    first = [row[0] for row in rows.values()]
    if len(next(iter(rows.values()))) == 1 and all(re.fullmatch("[012]{3,}", s) for s in first):
        return np.array(first)
    table = np.array([[_number(cell, path, k) for cell in row] for k, row in rows.items()])
    if table.shape[1] > 1 and len(table) > 3 and (np.diff(table[:, 0]) == 1).all():
        table = table[:, 1:]
    table = table if table.imag.any() else table.real
    return table.ravel() if table.shape[1] == 1 else table


def _tidied(cell: str) -> str:
    cell = "".join(cell.split()).lower().replace("\N{MINUS SIGN}", "-").replace(",", ".")
    return "" if cell in _MISSING else _TRUTHS.get(cell, cell).strip("'")


def _value(cell: str) -> complex | None:
    if cell.startswith("(") and not cell.endswith(("j)", "i)")):
        return None  # in a spreadsheet that is a negative number, and in Python a positive one
    try:
        return complex(re.sub(r"i(\)?)$", r"j\1", cell)) if cell else complex(np.nan)
    except ValueError:
        return None


def _is_heading(row: list[str]) -> bool:
    """Tell whether a row is a title or a header, even one that only numbers the rounds."""
    values = [_value(cell) for cell in row if cell]
    counts_up = len(values) > 3 and None not in values and (np.diff(np.array(values)) == 1).all()
    return bool(counts_up) or not values or 2 * values.count(None) > len(values)


def _without_margins(rows: dict[int, list[str]], path: Path) -> dict[int, list[str]]:
    """Drop the columns that are empty throughout at either end, and require equal lengths."""
    ((width, _),) = Counter(map(len, rows.values())).most_common(1)
    for number, row in rows.items():
        if len(row) < width or any(row[width:]):
            raise ValueError(
                f"Line {number} of '{path}' has {len(row)} readings, and most have {width}. Leave "
                "a missing reading empty, and keep its separator."
            )
    filled = [k for k in range(width) if any(row[k] for row in rows.values())] or [0]
    return {number: row[filled[0] : filled[-1] + 1] for number, row in rows.items()}


def _number(cell: str, path: Path, line: int) -> complex:
    if (value := _value(cell)) is None:
        raise ValueError(f"Line {line} of '{path}' has {cell!r}, which is not a number.")
    return value
