"""The shots of one circuit, from a file whose ending says how its bits are written."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from ..outcomes import Outcomes
from ..records.reading import outcomes_of


class ShotFileError(ValueError):
    """What is wrong with a file, as a phrase that can follow its name."""


def _wrong_width(found: int, width: int, hint: str = "") -> ShotFileError:
    return ShotFileError(f"has {found} bits a shot where its circuit has {width}{hint}")


def _array(path: Path, width: int) -> Outcomes:
    """Read shots × clbits, with clbit k in column k."""
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
    bits = np.load(path, mmap_mode="r")  # so that a wrong shape is refused before it is read
    if bits.ndim == 1 and width == 1:
        bits = bits[:, None]
    if bits.dtype.kind == "U" and bits.ndim == 1:
        return _strings(bits.tolist(), width)
    if bits.ndim != 2 or bits.dtype.kind not in "biuf":
        raise ShotFileError(
            f"holds {bits.dtype} of the shape {bits.shape}, not shots × clbits of bits"
        )
    shots, found = bits.shape
    if found != width:
        packed = bits.dtype == np.uint8 and found == -(-width // 8)
        hint = " (it looks transposed)" * (shots == width) or " (it looks packed)" * packed
        raise _wrong_width(found, width, hint)
    if (others := bits[(bits != 0) & (bits != 1)]).size:
        raise ShotFileError(f"holds the value {others[0]:g}, and a bit is 0 or 1")
    return Outcomes.of_bits(np.asarray(bits != 0))


def _checked(strings: list[Any], width: int) -> list[str]:
    """Return outcomes without spaces, if each has all its bits or is hexadecimal."""
    tidy = []
    for text in strings:
        if not isinstance(text, str) or not re.fullmatch(r"[01 ]+|0x[0-9a-fA-F]+", text):
            raise ShotFileError(f"has the outcome {str(text)[:40]!r}, which is no string of bits")
        tidy.append(text.replace(" ", ""))
        found = max(int(text, 16).bit_length(), width) if "x" in text else len(tidy[-1])
        if found != width:
            raise _wrong_width(found, width)
    return tidy


def _strings(strings: list[Any], width: int) -> Outcomes:
    """Read a string for each shot, with clbit 0 rightmost."""
    if not strings:
        raise ShotFileError("has no shots")
    return outcomes_of({"memory": _checked(strings, width)}, width)


def _lines(path: Path) -> list[str]:
    return list(filter(None, map(str.strip, path.read_text(encoding="utf-8-sig").splitlines())))


def _text(path: Path, width: int) -> Outcomes:
    return _strings(_lines(path), width)


def _stim_01(path: Path, width: int) -> Outcomes:
    return _strings([line[::-1] for line in _lines(path)], width)


def _json(path: Path, width: int) -> Outcomes:
    """Read counts or a list of shots, by themselves or under ``"counts"`` or ``"memory"``."""
    content = json.loads(path.read_bytes())
    if isinstance(content, Mapping):
        content = content.get("memory") or content.get("counts") or content
    if isinstance(content, list):
        return _strings(content, width)
    if not isinstance(content, Mapping):
        raise ShotFileError(f"holds {str(content)[:40]!r}, not counts or a list of bit strings")
    counts: dict[str, int] = {}
    for key, count in zip(_checked(list(content), width), content.values(), strict=True):
        if type(count) not in (int, float) or not 0 <= count < 2**53 or count % 1:
            raise ShotFileError(f"has the count {str(count)[:40]}, which is no number of shots")
        counts[key] = counts.get(key, 0) + int(count)
    if not any(counts.values()):
        raise ShotFileError("has no shots")
    return outcomes_of({"counts": counts}, width)


#: By a file's ending: its reader, and where that takes clbit 0 to be.
SHOT_FORMATS: dict[str, tuple[Callable[[Path, int], Outcomes], str]] = {
    ".npy": (_array, "an array of shots by clbits, with column k for clbit k"),
    ".txt": (_text, "a bit string on each line, with clbit 0 rightmost"),
    ".01": (_stim_01, "stim's 01 format, with clbit 0 leftmost"),
    ".json": (_json, "counts or a list of bit strings, with clbit 0 rightmost"),
}


def read_shots(path: Path, width: int) -> Outcomes:
    """Return the outcomes of a circuit of ``width`` clbits, or raise ``ShotFileError``."""
    read, description = SHOT_FORMATS[path.suffix.lower()]
    try:
        outcomes = read(path, width)
    except ShotFileError:
        raise
    except (ValueError, TypeError, EOFError, RecursionError, SyntaxError, TokenError) as error:
        raise ShotFileError(f"is damaged, or is not {description}") from error
    if not len(outcomes.packed):
        raise ShotFileError("has no shots")
    return outcomes
