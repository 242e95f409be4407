"""Reading a table from delimited text. Its first lines tell the dialect, and NumPy parses it."""

from __future__ import annotations

import csv
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import TextIO

import numpy as np

from .layout import (
    Meaning,
    RecordLayout,
    meaning_of,
    names_readings,
    numbers_of,
    quadrature_of,
    quoted,
)
from .lookalikes import is_counter
from .table import ColumnTable, is_bit_string

_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_MISSING = {"", "nan", "na", "n/a", "#n/a", "<na>", "none", "null", "-", "--"}
_TRUTHS = {"true": 1.0, "false": 0.0}
#: A spreadsheet's error, such as #DIV/0!, is no comment. A fence of Markdown is one.
_COMMENT = re.compile(r"%|```|#(?![A-Z/0]+[!?]|N/A)")
_DATE = re.compile(r"\d[-/.]\d\d?[-/.]\d|\d:\d\d|\d[ -][A-Za-z]{3}[ -]\d")
#: A reading that is missing, or a number in a form that is not read, such as (2) or #DIV/0!.
_SPOILT = re.compile(r"(?i:nan)|#[A-Z].*|[^\w]*\d[\d\W]*")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+")
#: The dialect is judged by so many lines or characters, and by so many characters of each line.
_SAMPLE_LINES, _SAMPLE_SIZE, _SAMPLE_WIDTH = 1000, 60_000, 10_000
#: The characters that are parsed at a time.
_BLOCK = 2**16


@dataclass(frozen=True)
class TextDialect:
    """How the rows of one file are written."""

    #: ``None`` makes each line one cell.
    delimiter: str | None
    #: The decimal mark, if the user gave it; the other mark then groups thousands.
    decimal: str | None = None
    #: The cells in a row, unless the rows were too long to be sampled whole.
    width: int | None = None
    text_columns: list[int] = field(default_factory=list)
    is_complex: bool = False

    def split(self, line: str) -> list[str]:
        """Return a line's cells."""
        line = line.strip(" \n\x1a")
        if self.delimiter is None:
            return [line.strip("\"'")]
        if '"' in line:
            with suppress(csv.Error):  # The quotes then stay, and make a cell no number.
                return next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        return re.split("[ \t]+", line) if self.delimiter == " " else line.split(self.delimiter)

    def with_points(self, text: str) -> str:
        """Write a text's numbers with decimal points, and without marks between thousands."""
        if self.decimal:
            text = text.replace("," if self.decimal == "." else ".", "")
        return text.replace(",", ".")

    def value(self, cell: str) -> complex | None:
        """Return a cell's number, NaN if it is missing, and ``None`` if it is something else."""
        cell = self.with_points(cell)
        try:
            return float(cell)
        except ValueError:
            cell = cell.strip().strip("'").lower().replace("\N{MINUS SIGN}", "-")
        if cell in _MISSING or cell in _TRUTHS:
            return _TRUTHS.get(cell, np.nan)
        # Spaces may group thousands, or surround a sign.
        cell = re.sub(r"(?<=\d)\s(?=\d{3}(?!\d))|\s*(?=[+-])|(?<=[+-])\s+", "", cell)
        with suppress(ValueError):
            # A lone "i" is a name. "(2)" is negative in a spreadsheet, and positive in Python.
            if re.search(r"[\d.n][ij]\)?$", cell):
                return complex(re.sub(r"i(\)?)$", r"j\1", cell).replace("+-", "-"))
            return float(cell)
        return None

    def is_text(self, cell: str) -> bool:
        """Tell whether a cell is a word or a date, and not a number, even a spoilt one."""
        is_word = re.match(r"""[\s'"(\[]*[^\W\d]""", cell) or cell.strip() == "#"
        return bool(is_word or _DATE.search(cell)) and self.value(cell) is None


def read_text(file: TextIO, layout: RecordLayout) -> ColumnTable:
    """Return the table in a text, without its titles, its comments and its empty margins."""
    sample = _sample(file)
    rows = {number: line for number, line in sample.items() if _is_row(line)}
    if not rows:
        raise ValueError("It holds no readings.")
    dialect, body = _dialect(list(rows.values()), layout)
    start, header = _find_header(sample, dialect, body)
    file.seek(0)
    names = None
    for number, line in enumerate(islice(iter(file.readline, ""), start - 1), 1):
        if number == header:
            names = _names(line, dialect)
    earlier = (dialect.split(line) for number, line in rows.items() if number >= start)
    body = [row for row in islice(earlier, 20) if len(row) == len(body[0])] + body
    dialect = _with_text_columns(dialect, body, names, layout)
    _refuse_thousands(dialect, body)
    table = _parse(file, start, dialect, layout)
    width = table.numbers.shape[1]
    table.names = _fitted(names, table.numbers) if names else None
    how = (
        f", separated by {_DELIMITERS[dialect.delimiter]}"
        if dialect.delimiter and width > 1
        else ""
    )
    has_commas = any("," in cell and dialect.value(cell) for row in body for cell in row)
    commas = ", with decimal commas" if has_commas and dialect.decimal != "." else ""
    named = f"Line {header} is the header" if table.names else "No header names the columns"
    layout.note("Format", f"Text{how}{commas}. {named}, and the readings start in line {start}.")
    return _without_empty_margins(table, layout)


def _is_row(line: str) -> bool:
    """Tell whether a line has cells. A lone "" is how pandas writes a trace's missing reading."""
    line = line.strip(" \n\x1a")
    return line == '""' or (bool(line.strip(',;| \t"')) and not _COMMENT.match(line))


def _sample(file: TextIO) -> dict[int, str]:
    """Return the first lines by their numbers, with long ones cut short after a cell."""
    sample, rows, size = {}, 0, 0
    for number, line in enumerate(iter(file.readline, ""), 1):
        if len(line) > _SAMPLE_WIDTH:
            line = line[:_SAMPLE_WIDTH]
            line = line[: max(map(line.rfind, _DELIMITERS))].ljust(_SAMPLE_WIDTH + 1)
        if _is_row(line):
            rows, size = rows + 1, size + len(line)
        elif not _COMMENT.match(line.lstrip()):
            continue
        sample[number] = line
        if rows >= _SAMPLE_LINES or size >= _SAMPLE_SIZE:
            break
    return sample


def _dialect(lines: list[str], layout: RecordLayout) -> tuple[TextDialect, list[list[str]]]:
    """Return the dialect, and the cells of the later half of the lines, which is past any title."""
    later = lines[len(lines) // 2 :]
    decimal = layout.flag("decimal")
    unquoted = [re.sub(r'"[^"]*"', "0", line).strip(" \n\x1a") for line in later]
    frequent = (d for d in _DELIMITERS if 2 * sum(d in line for line in unquoted) > len(later))
    delimiter: str | None = next(frequent, " ")
    if delimiter == "," and decimal != "." and _commas_are_decimal(lines, unquoted, decimal):
        delimiter = " "
    if delimiter == " " and all(map(is_bit_string, unquoted)):
        registers = [register for line in unquoted for register in line.split()]
        are_digits = any(re.match(r"0\d|\d{3}", register) for register in registers)
        if are_digits and layout.given("readings") != "voltages":
            delimiter = None
    dialect = TextDialect(delimiter, decimal)
    body = [dialect.split(line) for line in later]
    body = [row for row in body if not all(map(dialect.is_text, filter(None, row)))] or body
    ((width, _),) = Counter(map(len, body)).most_common(1)
    body = [row for row in body if len(row) == width]
    is_cut = any(len(line) > _SAMPLE_WIDTH for line in later) and delimiter is not None
    is_complex = any(isinstance(dialect.value(cell), complex) for cell in body[-1])
    return replace(dialect, width=None if is_cut else width, is_complex=is_complex), body


def _commas_are_decimal(lines: list[str], later: list[str], decimal: str | None) -> bool:
    """Tell whether the commas are within the numbers, as in "0,05" and in "1,5 2,25"."""
    number = r"[-+]?(0|[1-9]\d*)(,\d+)?([eE][-+]?\d+)?"
    if not all(re.fullmatch(number, cell) for line in later for cell in line.split()):
        return False
    if decimal == "," or any(" " in line for line in later):
        return True
    has_two_names = any(re.search(r"[^\W\d],|,\s*[^\W\d]", line) for line in lines if _is_row(line))
    are_strings = all(is_bit_string(line.partition(",")[2]) for line in later)
    # No whole number is written as 05 or as -0.
    is_fraction = any(re.search(r",0\d|^-0,", line) for line in later)
    return is_fraction and not has_two_names and not are_strings


def _find_header(
    sample: dict[int, str], dialect: TextDialect, body: list[list[str]]
) -> tuple[int, int | None]:
    """Return the number of the first line of readings, and that of the line that names them."""
    numeric = [
        k
        for k, column in enumerate(zip(*body[-20:], strict=True))
        if 2 * sum(map(dialect.is_text, column)) <= len(column) and any(map(str.strip, column))
    ]
    if not numeric and any(dialect.value(cell) is None for cell in body[-1]):
        number = max(k for k, line in sample.items() if _is_row(line))
        raise ValueError(
            f"It has no row of numbers; line {number} is {quoted(sample[number].strip())}."
        )
    start, candidates = None, {}
    for number, line in sample.items():
        if not _is_row(line):
            names = _names(line, dialect)
            if start is None and len(names) == len(body[0]) and all(map(_is_known, names)):
                candidates[number] = names
            continue
        cells = dialect.split(line)
        if _is_heading(cells, numeric, dialect, body):
            start = None  # What came before a heading is a title too.
            if len(cells) >= len(body[0]) - 1 or len(line) > _SAMPLE_WIDTH or not dialect.width:
                candidates[number] = _names(line, dialect)
            continue
        start = start or number
        if all(dialect.value(cells[k]) is not None for k in numeric if k < len(cells)):
            break
    if start is None:
        raise ValueError("It has no row of numbers.")

    def merit(number: int) -> tuple[int, int, int]:
        """Prefer the names to a title above them, and to a row of units below them."""
        names = candidates[number]
        told = sum(bool(meaning_of(name) or quadrature_of(name)) for name in names)
        return told + sum(map(_is_known, names)), len(set(names) - {""}), number

    return start, max(candidates, key=merit, default=None)


def _names(line: str, dialect: TextDialect) -> list[str]:
    """Return the names in a header. One in a comment may have its own delimiter."""
    if not _is_row(line):
        line = re.sub(r"^\s*[#%]+ *(?![,;|\t])", "", line)
        dialect = TextDialect(next((d for d in _DELIMITERS if d in line), " "))
    return [name.strip().strip("'") for name in dialect.split(line)]


def _fitted(names: list[str], numbers: np.ndarray) -> list[str] | None:
    """Return a name for each column, or ``None`` if the line is only a title."""
    width = numbers.shape[1]
    if len(names) < width and np.isnan(numbers[:, len(names) :]).all():
        return names + [""] * (width - len(names))
    if len(names) == width - 1 and is_counter(numbers[:, 0]):  # R does not name its index.
        return ["", *names]
    is_title = width > 1 and not any(names[1:]) and not np.isnan(numbers[:, 1:]).all()
    return None if len(names) < width or any(names[width:]) or is_title else names[:width]


def _is_known(name: str) -> bool:
    return bool(meaning_of(name) or quadrature_of(name) or numbers_of(name) or names_readings(name))


def _is_heading(
    cells: list[str], numeric: list[int], dialect: TextDialect, body: list[list[str]]
) -> bool:
    """Tell whether a row is a title or a header, by its cells in the ``numeric`` columns."""
    own = [cells[k].strip() for k in numeric if k < len(cells)]
    values = [dialect.value(cell) for cell in own]
    numbers = np.array([value for value in values if value is not None and value == value])
    texts = list(filter(dialect.is_text, own))
    if not numbers.size:  # It may hold names or units, or else missing or spoilt readings.
        return bool(texts) or not any(map(_SPOILT.fullmatch, own))
    if len(texts) > len(numbers) or any(map(meaning_of, texts)):
        return True
    if texts and len(cells) != len(body[0]):
        return True
    # What is left is a header that only numbers the rounds, or gives their times.
    if numbers.dtype.kind == "c" or not (np.abs(numbers) < 1e100).all():
        return False
    if len(numbers) > 3:
        steps = np.diff(np.sort(numbers) if numbers.min() in (0, 1) else numbers)
        is_even = steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-6, atol=0)
        if is_even and (steps[0] == 1 or numbers[0] in (0, steps[0])):
            return True
    # pandas writes 0 or 0,1 above few columns. That is no reading if it stands out from the rest.
    labels = set(own) - {""}
    if labels != set(map(str, range(max(len(labels), min(len(numbers), 2))))):
        return False
    if not cells[0] and numeric[0] == 0:
        return len({row[0] for row in body}) == len(body) > 3
    return not any(re.fullmatch(r"[-\d\s]*", row[numeric[-1]]) for row in body)


def _with_text_columns(
    dialect: TextDialect, body: list[list[str]], names: list[str] | None, layout: RecordLayout
) -> TextDialect:
    """Find the columns to keep as text: words, dates, labels and bit strings."""
    if dialect.delimiter is None:
        return replace(dialect, text_columns=[0])
    columns = [set(filter(None, map(str.strip, column))) for column in zip(*body, strict=True)]
    names = names if names and len(names) == len(columns) else [""] * len(columns)
    meanings = [meaning_of(name) for name in names]
    unexplained = sum(bool(cells) and not m for cells, m in zip(columns, meanings, strict=True))
    may_be_strings = layout.given("readings") != "voltages"
    found = []
    for k, (cells, meaning) in enumerate(zip(columns, meanings, strict=True)):
        if meaning in (Meaning.SHOT, Meaning.ROUND):  # A spoilt cell must not pass for a new shot.
            is_text = 2 * sum(dialect.value(cell) is None for cell in cells) > len(cells)
        elif meaning:
            is_text = meaning is Meaning.LABEL or any(dialect.value(c) is None for c in cells)
        else:
            words = [cell for cell in cells if cell.lower() not in _MISSING]
            is_text = bool(words) and all(map(dialect.is_text, words))
        if (
            may_be_strings
            and not (is_text or meaning)
            and all(is_bit_string(c.strip("'")) for c in cells)
        ):
            telling = r"\d{3}" if unexplained == 1 else r"0\d|\d{6}"
            is_text = any(re.match(rf"'?({telling}|\d+ \d)", cell) for cell in cells)
        if is_text:
            found.append(k)
    return replace(dialect, text_columns=found)


def _refuse_thousands(dialect: TextDialect, body: list[list[str]]) -> None:
    """Raise if a column has numbers like 1,234 and 987, of which either may be the larger."""
    if dialect.decimal:
        return
    for k, column in enumerate(zip(*body, strict=True)):
        marked = [cell.strip() for cell in column if "," in cell or "." in cell]
        if k not in dialect.text_columns and marked and all(map(_GROUPED.fullmatch, marked)):
            plain = [cell for cell in column if re.fullmatch(r"\s*[-+]?\d{2,3}\s*", cell)]
            if plain:
                raise ValueError(
                    f"Column {k + 1} has {marked[0]!r} and {plain[0]!r}, so the mark may group "
                    "thousands. Give the decimal mark with --decimal."
                )


def _parse(file: TextIO, start: int, dialect: TextDialect, layout: RecordLayout) -> ColumnTable:
    """Parse the rest of a file, which begins with the line ``start``, a block at a time."""
    blocks, skipped = [], 0
    texts: dict[int, list[str]] = {column: [] for column in dialect.text_columns}
    for lines in _blocks(file):
        block = _parse_plain(lines, dialect) or _parse_by_cell(lines, start, dialect)
        start, skipped = start + len(lines), skipped + len(lines) - len(block.numbers)
        if len(block.numbers):
            dialect = replace(dialect, width=block.numbers.shape[1])
            blocks.append(block.numbers)
            for column, cells in block.texts.items():
                texts[column].extend(cells.tolist())
    if skipped:
        layout.note("Skipped", f"Lines that are empty or comments: {skipped:,}.")
    numbers = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    if numbers.dtype.kind == "c" and not numbers.imag.any():
        numbers = numbers.real
    return ColumnTable(numbers, None, {k: np.array(cells, object) for k, cells in texts.items()})


def _blocks(file: TextIO) -> Iterator[list[str]]:
    """Yield whole lines without their ends."""
    while block := file.read(_BLOCK):
        lines = block.split("\n")
        lines[-1] += file.readline().removesuffix("\n")
        yield lines if lines[-1] else lines[:-1]


def _parse_plain(lines: list[str], dialect: TextDialect) -> ColumnTable | None:
    """Parse lines with NumPy, or return ``None`` if they hold anything unusual."""
    if dialect.delimiter is None:
        if "".join(lines).encode().translate(None, b"012 ") or not all(map(str.strip, lines)):
            return None
        return ColumnTable(np.zeros((len(lines), 1)), None, {0: np.array(lines, object)})
    if dialect.delimiter != "," and (dialect.decimal or any("," in line for line in lines[:20])):
        lines = dialect.with_points("\n".join(lines)).split("\n")
    elif dialect.decimal == ",":
        return None
    texts: dict[int, list[str]] = {column: [] for column in dialect.text_columns}
    if texts and not all(map(_is_row, filter(None, lines))):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a block that has only empty lines
            numbers = np.loadtxt(
                lines,
                complex if dialect.is_complex else float,
                comments=None,
                delimiter=None if dialect.delimiter == " " else dialect.delimiter,
                converters={k: _Keeper(cells) for k, cells in texts.items()} or None,
                quotechar='"',
                ndmin=2,
            )
    except ValueError:
        return None
    # An open quote would have joined lines.
    is_whole = len(numbers) == len(lines) - lines.count("")
    if not is_whole or dialect.width not in (None, numbers.shape[1]):
        return None
    return ColumnTable(numbers, None, {k: np.array(cells, object) for k, cells in texts.items()})


@dataclass
class _Keeper:
    """A converter for NumPy that puts a column's text aside."""

    cells: list[str]

    def __call__(self, cell: str) -> float:
        self.cells.append(cell.strip(" '"))
        return 0.0


def _parse_by_cell(lines: list[str], start: int, dialect: TextDialect) -> ColumnTable:
    """Parse lines that may have comments, missing readings or words, and name the first flaw."""
    rows = {k: dialect.split(line) for k, line in enumerate(lines, start) if _is_row(line)}
    width = dialect.width or len(next(iter(rows.values()), []))
    texts: dict[int, list[str]] = {column: [] for column in dialect.text_columns}
    for number, cells in rows.items():
        if len(cells) < width or "".join(cells[width:]).strip():
            raise ValueError(
                f"Line {number} has {len(cells)} readings, and most have {width}. Leave a missing "
                "reading empty, and keep its separator."
            )
        del cells[width:]
        for column, kept in texts.items():
            kept.append(cells[column].strip(" '"))
            cells[column] = "0"
    every = [cell for cells in rows.values() for cell in cells]
    values = {cell: dialect.value(cell) for cell in dict.fromkeys(every)}
    for cell, value in values.items():
        if value is None:
            number = list(rows)[every.index(cell) // width]
            advice = " Give the decimal mark with --decimal." if {",", "."} <= set(cell) else ""
            raise ValueError(f"Line {number} has {quoted(cell)}, which is not a number.{advice}")
    numbers = np.array(list(map(values.get, every))).reshape(len(rows), width)
    return ColumnTable(numbers, None, {k: np.array(cells, object) for k, cells in texts.items()})


def _without_empty_margins(table: ColumnTable, layout: RecordLayout) -> ColumnTable:
    """Drop the columns at either end that are empty throughout."""
    first, end = 0, table.numbers.shape[1]
    while end > 1 and np.isnan(table.numbers[:, end - 1]).all():
        end -= 1
    while first < end - 1 and np.isnan(table.numbers[:, first]).all():
        first += 1
    if empty := table.numbers.shape[1] - (end - first):
        layout.note("Skipped", f"Empty columns at the edges: {empty:,}.")
    return ColumnTable(
        table.numbers[:, first:end],
        table.names and table.names[first:end],
        {column - first: cells for column, cells in table.texts.items()},
    )
