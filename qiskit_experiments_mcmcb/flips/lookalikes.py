"""Tests on the values alone, for numbers that would pass for voltages and are something else."""

from __future__ import annotations

import numpy as np

#: A record with more distinct values than this has not been discriminated.
_MOST_LEVELS = 8
#: The tests look at about this many values.
_SAMPLE = 40_000
#: With fewer rows than this, chance makes patterns.
_LEAST_ROWS = 20
#: How many standard errors make a pattern certain.
_CERTAIN = 6


def _some_rows(array: np.ndarray) -> np.ndarray:
    """Return rows from all over an array, with about ``_SAMPLE`` values in all."""
    return array[:: max(1, min(array.size // _SAMPLE, len(array) // (3 * _LEAST_ROWS)))]


def _some_values(array: np.ndarray) -> np.ndarray:
    """Return finite values from all over an array."""
    rows = _some_rows(array)
    values = rows.flat[:: 1 + rows.size // (2 * _SAMPLE)].real.astype(float)
    return values[np.isfinite(values)]


def share_of_levels(array: np.ndarray) -> float:
    """Return the share of the values that are 0, 1, 2 or −1."""
    values = _some_values(array)
    return float(np.isin(values, (-1, 0, 1, 2)).mean()) if values.size else 1.0


def is_analogue(array: np.ndarray) -> bool:
    """Tell voltages, which are read as IQ points with Q = 0, from levels with a few bad values."""
    return len(np.unique(array.flat[:: 1 + array.size // 100_000])) > _MOST_LEVELS


def is_counter(column: np.ndarray) -> bool:
    """Tell whether a column runs one way, as an index or a time does. It may start again.

    Noise makes a reading rise about as often as it falls, whatever the qubit does.
    """
    if column.dtype.kind == "b" or column[:_SAMPLE].imag.any():
        return False
    values = column[:_SAMPLE].real.astype(float)
    steps = np.diff(values[np.isfinite(values)])
    rarer, commoner = sorted([np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)])
    if len(steps) == len(values) - 1 >= 3 and (steps == 1).all():
        return True
    return bool(commoner > (_LEAST_ROWS + 10 * rarer if rarer else _MOST_LEVELS))


def is_foreign(column: np.ndarray, readings: np.ndarray) -> bool:
    """Tell whether a column holds another quantity than some columns of ``readings`` do."""
    own, others = _some_values(column), _some_values(readings)
    if len(own) < _LEAST_ROWS or not others.size or np.iscomplex(column[:_SAMPLE]).any():
        return False
    if share_of_levels(others) == 1:
        return share_of_levels(own) < 0.5 or (is_analogue(own) and share_of_levels(own) < 0.9)
    if readings.shape[1] < 3 or not is_analogue(others):  # One or two may be I and Q.
        return False
    low, high = others.min(), others.max()
    outside = np.abs(own - (low + high) / 2) > high - low
    is_constant = np.ptp(own) == 0 and np.mean(others == own[0]) < 0.05
    return bool(outside.mean() > 0.5 or is_constant)


def is_long_form(table: np.ndarray) -> bool:
    """Tell whether the first two columns number the places of a grid, as shot and round do."""
    if not (3 <= table.shape[1] <= 5 and len(table) >= _LEAST_ROWS):
        return False
    places = table[:_SAMPLE, :2].real.astype(float)
    if not np.isfinite(places).all() or (places % 1).any():
        return False
    first, second = (len(np.unique(column)) for column in places.T)
    is_grid = min(first, second) > 1 and first * second <= 2 * len(places)
    return is_grid and max(first, second) < len(places) == len(np.unique(places, axis=0))


def summary_row(array: np.ndarray) -> int | None:
    """Return the first of a few rows of other values in a table of levels, as its means are."""
    if array.ndim != 2 or len(array) < _LEAST_ROWS or share_of_levels(array) < 0.8:
        return None
    (rows,) = np.nonzero(~(np.isin(array, (-1, 0, 1, 2)) | np.isnan(array)).all(axis=1))
    return int(rows[0]) if 0 < len(rows) <= 3 else None


def are_bytes(array: np.ndarray) -> bool:
    """Tell whether the values are whole numbers from 0 to 255."""
    return bool(np.isin(_some_values(array), np.arange(256)).all())


def are_packed(array: np.ndarray) -> bool:
    """Tell whether whole numbers hold a round in each of their bits.

    One misread among zeros gives 2ᵏ, and one flip gives 2ᵏ − 1, while the numbers beside those two
    take more events. So the histogram has a spike at each power of two, counted from no bit set or
    from all. A digitiser's histogram has no more peaks than the qubit has levels.
    """
    values = _some_values(array)
    if not values.size or values.min() < 0 or not 16 <= values.max() < 2**53 or (values % 1).any():
        return False
    whole = values.astype(np.int64)
    if np.gcd.reduce(whole - whole[0]) != 1:  # A digitiser may leave its lowest bits unused.
        return False
    bits = int(whole.max()).bit_length()
    both_ways = np.sort(np.concatenate([whole, 2**bits - 1 - whole]))
    # Count the pairs of numbers below, at and above each spike. Axes: power, pair.
    edges = 2 ** np.arange(3, bits)[:, None] + [-3, -1, 1, 3]
    below, at, above = np.diff(np.searchsorted(both_ways, edges)).T
    spikes = np.count_nonzero(at > 2 * np.maximum(below, above) + 2 * np.sqrt(at))
    return bool(spikes >= min(3, bits - 3))


def are_bit_strings(array: np.ndarray) -> bool:
    """Tell whether numbers are bit strings that something has parsed as decimal numbers."""
    values = np.unique(_some_values(array))
    # A double keeps the first 15 digits.
    digits = (f"{value:.14e}".partition("e")[0] for value in values)
    is_whole = len(values) > 3 and values[-1] >= 100 and not (values % 1).any()
    return bool(is_whole) and not any(text.strip("01.") for text in digits)


def iq_arrangement(voltages: np.ndarray) -> str | None:
    """Return "iq-pairs" or "iq-halves" if the columns seem to be I and Q, and not all rounds.

    The rounds of one voltage show the same levels, and each differs from the next by about as much.
    Columns of I and Q break that at every other step if they alternate, and else in the middle.
    """
    rows = _some_rows(voltages)[:, : 2 * _SAMPLE // _LEAST_ROWS].astype(float)
    rows = rows[np.isfinite(rows).sum(axis=1) > 0.5 * rows.shape[1]]
    width = rows.shape[1]
    if voltages.shape[1] % 2 or width < 6 or len(rows) < _LEAST_ROWS:
        return None
    # A missing reading counts as its column's median, and a glitch as an ordinary extreme.
    known = np.ma.masked_invalid(rows)
    rows = np.where(np.isfinite(rows), rows, np.ma.median(known, axis=0).filled(np.nan))
    if np.isnan(rows).any():
        return None
    rows = np.clip(rows, *np.quantile(rows, [0.001, 0.999]))
    rows /= np.abs(rows).max() or 1

    def exceeds(larger: np.ndarray, smaller: np.ndarray, factor: float) -> bool:
        """Compare two distances, of which each shot has one."""
        excess = larger - smaller
        certain = excess.mean() > _CERTAIN * excess.std() / np.sqrt(len(excess))
        return bool(certain and larger.mean() > factor * smaller.mean())

    def distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.abs(first - second).mean(axis=1)

    steps = np.abs(np.diff(rows))
    middle = width // 2 - 1
    largest_other = np.delete(steps, middle, axis=1)[:, np.delete(steps.mean(0), middle).argmax()]
    if width == voltages.shape[1] and exceeds(steps[:, middle], largest_other, 1.3):
        return "iq-halves"
    even, odd = rows[:, ::2], rows[:, 1::2]
    # A qubit that is inverted each round alternates too, but between the same two levels.
    ranges = np.quantile([even, odd], [0.002, 0.998], axis=(1, 2))  # Axes: end, parity.
    if np.abs(np.diff(ranges)).max() > 0.2 * np.ptp(ranges) and exceeds(
        distance(even, odd), distance(rows[:, 2:], rows[:, :-2]), 1.2
    ):
        return "iq-pairs"
    # If I and Q have the same range, the state still changes only between the pairs.
    for like_even in (odd, even.mean() + odd.mean() - odd):
        between = distance(even[:, 1:], like_even[:, :-1])
        if exceeds(between, distance(even[:, 1:], like_even[:, 1:]), 1.05) and exceeds(
            between, distance(even[:, :-1], like_even[:, :-1]), 1.05
        ):
            return "iq-pairs"
    return None
