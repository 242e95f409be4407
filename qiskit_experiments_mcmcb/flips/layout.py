"""How a user's record is laid out: what the user says, what its names say, and what was taken."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from .. import checks

#: The ways to pack eight rounds into a byte, each with the place of round 0.
PACKINGS = {
    "qiskit-bytes": "the lowest bit of the last byte",
    "stim-bytes": "the lowest bit of the first byte",
    "numpy-bytes": "the highest bit of the first byte",
}
#: The kinds of reading that ``--readings`` can name.
READINGS = ("levels", "voltages", "iq-pairs", "iq-halves", *PACKINGS)


@dataclass
class RecordLayout:
    """The flags that say how to read one record, and the account of how it was read."""

    #: The flags that were given, by name. It is ``None`` in Python, which has no flags.
    flags: dict[str, Any] | None = None
    #: The flags that have had an effect.
    used: set[str] = field(default_factory=set)
    #: The sentences of the account, by topic.
    notes: dict[str, list[str]] = field(default_factory=dict)
    #: Whether the shots are in time order, which counts are not.
    ordered: bool = True
    #: Whether twirls come with the record. They say that each column is a round, however it looks.
    twirled: bool = False

    def given(self, name: str) -> Any:
        """Return a flag's value, or ``None``."""
        return (self.flags or {}).get(name)

    def flag(self, name: str) -> Any:
        """Return a flag's value or ``None``, and remember that it was heeded."""
        self.used.add(name)
        return self.given(name)

    def note(self, topic: str, sentence: str) -> None:
        """Add to the account, which the command prints."""
        self.notes.setdefault(topic, []).append(sentence)

    def guess(self, topic: str, sentence: str) -> None:
        """Add what the record itself does not state. Python has no account, and so warns."""
        self.note(topic, sentence)
        if self.flags is None:
            checks.warn(sentence)

    def refusal(self, fault: str, with_flags: str, in_python: str) -> ValueError:
        """Return the error for a fault, with the remedy that is open to this user."""
        return ValueError(f"{fault} {in_python if self.flags is None else with_flags}")


class Meaning(Enum):
    """What the name of a column, an array or an axis says that it holds."""

    INDEX = "an index"
    TIME = "a time"
    SHOT = "the shot"
    ROUND = "the round"
    QUBIT = "the qubit"
    GROUP = "a group of shots"
    LABEL = "a label"


_WORDS = {
    Meaning.INDEX: "n k row line sample",
    Meaning.SHOT: "shot rep repetition trial trace trajectory",
    Meaning.ROUND: "round cycle step",
    Meaning.QUBIT: "qubit ancilla channel",
    Meaning.GROUP: "circuit run job batch experiment seed",
    Meaning.LABEL: "prep prepared preparation label twirl comment comments note notes remarks",
}
_MEANINGS = {word: meaning for meaning, words in _WORDS.items() for word in words.split()}
_TIME_WORDS = {"t", "time", "times", "timestamp", "timestamps", "date", "datetime", "elapsed"}
_INDEX_WORDS = {"id", "idx", "index", "no", "nr", "num", "number"}
_READING_WORDS = {
    *("value", "result", "outcome", "bit", "bits", "state", "level", "reading", "readout"),
    *("measurement", "voltage", "volts", "signal", "counts", "bitstring", "memory"),
}
_QUADRATURE_WORDS = {"I": {"i", "re", "real"}, "Q": {"q", "im", "imag", "imaginary", "quadrature"}}
_UNIT = re.compile(r"\s*[(\[][^\d()\[\]]*[)\]]\s*$")
_NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e[+-]\d+)?")


def words_of(name: str) -> list[str]:
    """Return the words of a name in lower case, without its numbers and its unit.

    >>> words_of("shotIndex"), words_of("Q_12 (mV)"), words_of("Re(z)")
    (['shot', 'index'], ['q'], ['re'])
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", _UNIT.sub("", name))
    return re.findall(r"[^\W\d_]+", _NUMBER.sub(" ", spaced.lower()))


def numbers_of(name: str) -> tuple[float, ...]:
    """Return the numbers in a name, such as the 3 and the 12 of ``q3_round12``."""
    return tuple(map(float, _NUMBER.findall(name)))


def meaning_of_word(word: str) -> Meaning | None:
    """Return what a word counts, in the singular or the plural."""
    return _MEANINGS.get(word) or _MEANINGS.get(word.removesuffix("s"))


def meaning_of(name: str) -> Meaning | None:
    """Return what a name stands for, or ``None`` if it may be that of readings."""
    if re.fullmatch(r"#|Unnamed: 0(\.\d+)?|level_0", name):  # The last two are from pandas.
        return Meaning.INDEX
    words = words_of(name)
    if not words or numbers_of(name):
        return None
    if words[0] in _TIME_WORDS or words[-1] in _TIME_WORDS - {"t"}:
        return Meaning.TIME
    rest = [word for word in words if word not in _INDEX_WORDS]
    if len(rest) == 1 and rest[0] in _MEANINGS:
        return _MEANINGS[rest[0]]
    if _MEANINGS.get(words[0]) is Meaning.LABEL:
        return Meaning.LABEL
    return Meaning.INDEX if len(rest) < len(words) else None


def quadrature_of(name: str) -> str | None:
    """Return "I" or "Q" if a name has such a word. In ``q3_I`` the q is the qubit."""
    words = set(words_of(name))
    return next((part for part, known in _QUADRATURE_WORDS.items() if words & known), None)


def names_readings(name: str) -> bool:
    """Tell whether a name says that its column holds readings."""
    return not _READING_WORDS.isdisjoint(words_of(name))


def quoted(text: str) -> str:
    """Quote a user's text for a message of one line."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(names: Sequence[str], most: int = 6) -> str:
    """List some names for a message, without the middle of a long list."""
    return ", ".join(names if len(names) <= most else [*names[: most - 2], "...", names[-1]])
