"""Which combinations of parameters a set of settings already determines."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

#: Integer coefficients, by parameters or by any other keys that can be ordered.
Combination = Mapping[Any, float]

_PRIME = 2**61 - 1


class Span:
    """The span of integer combinations, kept by elimination modulo a large prime."""

    def __init__(self) -> None:
        self._rows: dict[Any, dict[Any, int]] = {}

    def copy(self) -> Span:
        """Return a span that can grow apart from this one."""
        other = Span()
        other._rows = dict(self._rows)
        return other

    def _remainder(self, terms: Combination) -> dict[Any, int]:
        rest = {key: int(value) % _PRIME for key, value in terms.items()}
        while rest and (pivot := max(rest)) in self._rows:
            factor = rest[pivot]
            for key, value in self._rows[pivot].items():
                if new := (rest.get(key, 0) - factor * value) % _PRIME:
                    rest[key] = new
                else:
                    rest.pop(key, None)
        return rest

    def __contains__(self, terms: Combination) -> bool:
        return not self._remainder(terms)

    def add(self, terms: Combination) -> bool:
        """Add a combination, and tell whether it was new."""
        if not (rest := self._remainder(terms)):
            return False
        pivot = max(rest)
        inverse = pow(rest[pivot], -1, _PRIME)
        self._rows[pivot] = {key: value * inverse % _PRIME for key, value in rest.items()}
        return True
