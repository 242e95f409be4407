"""Reading an array from an NPY, NPZ, MATLAB, netCDF or HDF5 file, none of which is unpickled."""

from __future__ import annotations

import io
import math
import pickle
import subprocess
import sys
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import psutil
import scipy.io

from .layout import (
    Meaning,
    RecordLayout,
    listed,
    meaning_of,
    meaning_of_word,
    quadrature_of,
    quoted,
    words_of,
)
from .table import as_points

#: The least memory that the analysis takes for each reading, in bytes.
_BYTES_PER_READING = 16
#: What netCDF leaves in floating-point entries that were never written.
_NETCDF_UNWRITTEN = 9.969209968386869e36
#: SciPy's reader of MATLAB files can crash the interpreter on a damaged one, so this program runs
#: it in a process of its own. Its arguments are where to import from.
_LOAD_MATLAB = """
import sys
sys.path[:] = sys.argv[1:]
import pickle, scipy.io
pickle.dump(scipy.io.loadmat(sys.stdin.buffer, simplify_cells=True), sys.stdout.buffer, 5)
"""


class RefusedFileError(ValueError):
    """A refusal of ours, as opposed to an error that a library raises on a damaged file."""


@dataclass(frozen=True)
class StoredArray:
    """An array in a file, which is read only if it is chosen."""

    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    #: The names of the axes, if the file has those.
    axes: tuple[str, ...] = ()


#: A file's arrays by name.
StoredArrays = dict[str, StoredArray]


def require_memory(readings: int, bytes_each: int = 0) -> None:
    """Raise unless there is memory to load so many readings, and to analyse them."""
    needed, free = readings * (bytes_each + _BYTES_PER_READING), psutil.virtual_memory().available
    if needed > free:
        raise RefusedFileError(
            f"It holds about {readings:,} readings, which need over {needed / 1e9:,.1f} GB of "
            f"memory, and {free / 1e9:,.1f} GB are free. Save a part of the shots."
        )


def _npy_array(opened: Callable[[], IO[bytes]]) -> StoredArray:
    with opened() as file:
        is_first = np.lib.format.read_magic(file) == (1, 0)
        formats = np.lib.format
        read_header = formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0
        shape, _, dtype = read_header(file)

    def load() -> np.ndarray:
        if dtype.hasobject:
            raise RefusedFileError(
                "It holds pickled Python objects, which are never loaded since that can run code. "
                "Save a plain array of numbers."
            )
        require_memory(math.prod(shape), dtype.itemsize)
        with opened() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    return StoredArray(shape, load)


@contextmanager
def _npy(path: Path) -> Iterator[StoredArrays]:
    yield {"": _npy_array(lambda: path.open("rb"))}


@contextmanager
def _npz(path: Path) -> Iterator[StoredArrays]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise RefusedFileError(
                "It is a spreadsheet or another ZIP archive, and holds no arrays. Unpack an "
                "archive, and save a spreadsheet as CSV."
            )
        yield {name[:-4]: _npy_array(partial(archive.open, name)) for name in names}


@contextmanager
def _matlab(path: Path) -> Iterator[StoredArrays]:
    def fields(name: str, value: Any) -> Iterator[tuple[str, StoredArray]]:
        if isinstance(value, dict):
            for key, inner in value.items():
                yield from fields(f"{name}/{key}".lstrip("/"), inner)
        elif isinstance(value, np.ndarray):
            yield name, StoredArray(value.shape, lambda: value)

    with path.open("rb") as file:
        require_memory(max((math.prod(shape) for _, shape, _ in scipy.io.whosmat(file)), default=0))
    with path.open("rb") as file:
        command = [sys.executable, "-c", _LOAD_MATLAB, *sys.path]
        reader = subprocess.run(command, stdin=file, capture_output=True, check=False)
    if reader.returncode:
        *_, complaint = ["its reader crashed", *reader.stderr.decode(errors="replace").splitlines()]
        raise MemoryError if "MemoryError" in complaint else ValueError(complaint)
    variables = pickle.loads(reader.stdout)
    yield dict(fields("", {name: x for name, x in variables.items() if not name.startswith("__")}))


def _unmasked(array: np.ndarray, attribute: Callable[[str], Any]) -> np.ndarray:
    """Apply the conventions of netCDF for missing values and for scaled whole numbers."""
    if array.dtype.kind not in "iuf":
        return array
    marks = [attribute("_FillValue"), attribute("missing_value")]
    if array.dtype.kind == "f" and array.itemsize >= 4:
        marks.append(array.dtype.type(_NETCDF_UNWRITTEN))
    missing = np.isin(array, [x for mark in marks if mark is not None for x in np.ravel(mark)])
    if missing.any():
        array = np.where(missing, np.nan, array)
    if (scale := attribute("scale_factor")) is not None:
        array = array * float(np.ravel(scale)[0])
    if (offset := attribute("add_offset")) is not None:
        array = array + float(np.ravel(offset)[0])
    return array


@contextmanager
def _netcdf(path: Path) -> Iterator[StoredArrays]:
    def load(variable: Any) -> np.ndarray:
        require_memory(variable.data.size)
        if variable.data.dtype == "S1":  # The last axis is that of a string's characters.
            return np.ascontiguousarray(variable.data).view(f"S{variable.shape[-1]}")[..., 0]
        return _unmasked(variable.data, lambda name: getattr(variable, name, None))

    require_memory(path.stat().st_size // 8, 8)
    # From a copy in memory, a damaged header cannot ask for more bytes than there are.
    with scipy.io.netcdf_file(io.BytesIO(path.read_bytes()), mmap=False) as file:
        yield {
            name: StoredArray(variable.shape, partial(load, variable), variable.dimensions)
            for name, variable in file.variables.items()
            if variable.dimensions != (name,)  # That is an axis's coordinate.
        }


@contextmanager
def _hdf5(path: Path) -> Iterator[StoredArrays]:
    try:
        import h5py
    except ImportError as error:
        raise RefusedFileError(
            "It is an HDF5 file, as those of netCDF 4 and MATLAB 7.3 are, and needs h5py: "
            "pip install 'qiskit-experiments-mcmcb[hdf5]'."
        ) from error

    def load(dataset: Any) -> np.ndarray:
        require_memory(dataset.size, dataset.dtype.itemsize)
        array = _unmasked(dataset[()], dataset.attrs.get)
        if "MATLAB_class" not in dataset.attrs:
            return array
        array = array.T  # MATLAB stores its columns first.
        if dataset.attrs["MATLAB_class"] in (b"char", "char"):
            return np.array(["".join(map(chr, row)) for row in array])
        return array

    def visit(name: str, item: Any) -> None:
        is_array = isinstance(item, h5py.Dataset) and item.shape and not name.startswith("#")
        if is_array and item.attrs.get("CLASS") != b"DIMENSION_SCALE":
            axes = [axis.label or (axis[0].name if len(axis) else "") for axis in item.dims]
            names = tuple((axis or "").rpartition("/")[2] for axis in axes)
            arrays[name] = StoredArray(item.shape, partial(load, item), names if any(names) else ())

    arrays: StoredArrays = {}
    with h5py.File(path, "r") as file:
        file.visititems(visit)
        yield arrays


#: What opens each format.
FORMATS = {
    "NPY": _npy,
    "NPZ": _npz,
    "MATLAB": _matlab,
    "MATLAB 7.3": _hdf5,
    "netCDF": _netcdf,
    "HDF5": _hdf5,
}


def read_array(path: Path, form: str, key: str | None, layout: RecordLayout) -> Any:
    """Return the array or the table in a file of one of the ``FORMATS``."""
    try:
        with FORMATS[form](path) as arrays:
            names = _named(arrays, key) if key else _likely(arrays)
            loaded = {name: arrays[name].load() for name in names}
    except (RefusedFileError, MemoryError):
        raise
    except Exception as error:  # On damaged bytes these libraries raise errors of every kind.
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise ValueError(f"It is damaged, or no whole {form} file ({detail}).") from error
    which = f", the array {' with '.join(map(quoted, names))}" if names != [""] else ""
    layout.note("Format", f"{form}{which}.")
    if others := [quoted(name) for name in arrays if name not in names]:
        layout.note("Skipped", f"Other arrays: {listed(others)}.")
    loaded = {name: _plain(array, arrays[name].axes, layout) for name, array in loaded.items()}
    first, *rest = loaded.values()
    if not rest:
        return first
    if any(
        array.shape != first.shape or array.dtype.kind not in "biufc" for array in loaded.values()
    ):
        raise ValueError(f"The arrays {names} are not numbers of one shape.")
    if len(names) == 2 and not any(meaning_of(_leaf(name)) for name in names):
        i, q = sorted(names, key=lambda name: quadrature_of(_leaf(name)) == "Q")
        layout.note("Format", f"{quoted(i)} is I, and {quoted(q)} is Q.")
        return as_points(loaded[i], loaded[q])
    if first.ndim > 1:
        raise ValueError(f"The arrays {names} are neither I and Q nor the columns of a table.")
    return pd.DataFrame({_leaf(name): array for name, array in loaded.items()})


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def _choice(arrays: StoredArrays) -> str:
    names = listed([quoted(name) for name in arrays], 20)
    return f"the arrays [{names}]; choose one with --array, or I and Q as in --array I,Q."


def _named(arrays: StoredArrays, key: str) -> list[str]:
    """Return the arrays that ``--array`` names."""
    if list(arrays) == [""]:
        raise RefusedFileError(f"It is an NPY file, so it has no array {key!r}.")
    names = [key] if key in arrays else [name.strip().lstrip("/") for name in key.split(",")]
    if not set(names) <= set(arrays):
        raise RefusedFileError(f"It has no {key!r} among {_choice(arrays)}")
    return list(dict.fromkeys(names))


def _likely(arrays: StoredArrays) -> list[str]:
    """Return the only array that can be a record, or I and Q, with the keys of a long form."""
    if len(arrays) == 1:
        return list(arrays)
    sizes = {name: math.prod(array.shape) for name, array in arrays.items()}
    large = [
        name for name in arrays if sizes[name] > 1 and 1000 * sizes[name] > max(sizes.values())
    ]
    names = [name for name in large if not meaning_of(_leaf(name))]
    parts = sorted(quadrature_of(_leaf(name)) or "" for name in names)
    if not large:
        raise RefusedFileError("It holds no array of readings.")
    if (len(names) != 1 and parts != ["I", "Q"]) or sizes[names[0]] < max(sizes.values()):
        raise RefusedFileError(f"It holds {_choice(arrays)}")
    shape = arrays[names[0]].shape
    keys = [
        name
        for name in large
        if meaning_of(_leaf(name)) in (Meaning.SHOT, Meaning.ROUND, Meaning.QUBIT, Meaning.GROUP)
        and arrays[name].shape == shape
    ]
    return keys + names if max(shape) == sizes[names[0]] else names


def _plain(array: np.ndarray, axes: tuple[str, ...], layout: RecordLayout) -> np.ndarray:
    """Join real and imaginary fields, order the axes by their names, and drop those of length 1."""
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    if array.dtype.names in (("real", "imag"), ("r", "i"), ("re", "im"), ("I", "Q"), ("i", "q")):
        array = as_points(*(array[name] for name in array.dtype.names))
    if len(axes) == array.ndim > 1:
        ranks = [_rank(name, size) for name, size in zip(axes, array.shape, strict=True)]
        # An axis whose name says nothing takes the first place that is free.
        free = iter(sorted(set(range(array.ndim + 4)) - set(ranks)))
        order = np.argsort([next(free) if rank is None else rank for rank in ranks], kind="stable")
        if layout.given("rows"):  # That speaks of the axes as they are stored.
            order = np.arange(array.ndim)
        elif sum(size > 1 for size in array.shape) == 2 and any(
            rank == 2 and size > 1 for rank, size in zip(ranks, array.shape, strict=True)
        ):
            raise ValueError(f"Its axes {axes} are of qubits and one more, not shots and rounds.")
        array = array.transpose(order)
        said = f"They are read in the order {', '.join(quoted(axes[k]) for k in order)}."
        if said not in layout.notes.get("Axes", ()):
            layout.note("Axes", said)
    return np.atleast_1d(array.squeeze())


def _rank(axis: str, size: int) -> int | None:
    """Return the place of an axis among shot, round, qubit and quadrature, if its name tells."""
    words = words_of(axis)
    if size == 2 and (quadrature_of(axis) or {"iq", "complex", "ri"} & set(words)):
        return 3
    meanings = {meaning_of_word(word) for word in words}
    places = enumerate((Meaning.SHOT, Meaning.ROUND, Meaning.QUBIT))
    return next((place for place, meaning in places if meaning in meanings), None)
