"""Reading a record of repeated readouts from a file, whose first bytes tell its format."""

from __future__ import annotations

import codecs
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from .array_files import read_array, require_memory
from .forms import arranged
from .layout import PACKINGS, RecordLayout
from .text_files import read_text

_HEAD = 2**14
_HDF5 = b"\x89HDF\r\n\x1a\n"
#: The patterns with which the formats of arrays begin.
_SIGNATURES = {
    rb"\x93NUMPY": "NPY",
    rb"PK(\x03\x04|\x05\x06)": "NPZ",
    rb"MATLAB 7\.3 MAT": "MATLAB 7.3",
    rb"MATLAB 5\.0 MAT": "MATLAB",
    rb"CDF[\x01\x02]": "netCDF",
}
_FOREIGN = {
    rb"\x80[\x02-\x05]": "a Python pickle, which is never loaded since that can run code",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "compressed",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook or another Office file",
    rb"PAR1\x15|ARROW1": "a Parquet or an Arrow file",
    rb"CDF\x05": "in netCDF's 64-bit data format",
    rb"SQLite format 3": "a database",
    rb"\x89PNG|\xff\xd8\xff|%PDF-": "an image or a PDF",
}
#: Text that begins like this may still be a table under an odd title.
_FOREIGN_TEXT = {r"\s*[{\[]": "JSON or a printed list", r"\s*<": "XML or HTML"}
_SAVE_AS = "Save the readings as CSV, NPY, NPZ, MATLAB, HDF5 or netCDF."


def read_file(path: Path, key: str | None = None, layout: RecordLayout | None = None) -> np.ndarray:
    """Return a file's readings as shots by rounds, or as a single trace.

    ``key`` names one of its arrays. ``layout`` has the user's flags, and gets the account of how
    the file was read.
    """
    layout = layout or RecordLayout({})
    try:
        return arranged(_content(Path(path), key, layout), layout)
    except (ValueError, TypeError) as error:
        raise ValueError(f"Cannot read '{path}'. {error}") from error


def _content(path: Path, key: str | None, layout: RecordLayout) -> Any:
    """Return the array or the table that a file holds."""
    if path.is_dir():
        raise ValueError("It is a folder, not a file.")
    if path.is_fifo():  # A pipe can be read only once.
        with tempfile.TemporaryDirectory() as folder:
            with path.open("rb") as pipe, Path(folder, path.name).open("wb") as copy:
                shutil.copyfileobj(pipe, copy)
            return _content(Path(folder, path.name), key, layout)
    with path.open("rb") as file:
        head = file.read(_HEAD)
    if form := _array_format(head, path):
        return read_array(path, form, key, layout)
    if key:
        raise ValueError(f"It is no NPZ, MATLAB, HDF5 or netCDF file, so it has no array {key!r}.")
    encoding = "utf-16" if head[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"
    text = head.decode(encoding, errors="replace")
    size = path.stat().st_size
    is_binary = "\0" in text or len(re.findall("[\x01-\x08\x0e-\x19\ufffd]", text)) > len(text) / 4
    flags = layout.flags if layout.flags is not None else {}
    if flags.get("readings") in PACKINGS and (is_binary or path.suffix.lower() == ".b8"):
        require_memory(8 * size)
        layout.note("Format", "Plain bytes.")
        return np.fromfile(path, np.uint8)
    for pattern, what in _FOREIGN.items():
        if re.match(pattern, head):
            raise ValueError(f"It is {what}. {_SAVE_AS}")
    if is_binary:
        raise ValueError(
            f"It is a binary file of no known format. {_SAVE_AS} If it is stim's b8, pass "
            "--readings stim-bytes and --rounds."
        )
    foreign = [what for pattern, what in _FOREIGN_TEXT.items() if re.match(pattern, text)]
    if foreign and not re.search("[\r\n]", text):
        raise ValueError(f"It is {foreign[0]}. {_SAVE_AS}")
    cells = len(re.findall(r"[01](?=[01]{7})|[^\s,;|]+", text))
    require_memory(size * cells // max(len(head), 1))
    if path.suffix == ".01":  # stim's format
        flags.setdefault("first_round", "left")
    try:
        with path.open(encoding=encoding, errors="replace") as lines:
            return read_text(lines, layout)
    except ValueError as error:
        if foreign:
            raise ValueError(f"It is {foreign[0]}. {_SAVE_AS}") from error
        raise


def _array_format(head: bytes, path: Path) -> str | None:
    for pattern, form in _SIGNATURES.items():
        if re.match(pattern, head):
            return form
    # HDF5 may come after a block of the user's. MATLAB's version 4 has no signature.
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048, 4096, 8192)):
        return "HDF5"
    return "MATLAB" if path.suffix.lower() == ".mat" and b"\0" in head[:128] else None
