"""Conditions on clbits, as Boolean polynomials."""

from __future__ import annotations

import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product, zip_longest
from typing import Any

import numpy as np
from qiskit.circuit import ClassicalRegister, Clbit
from qiskit.circuit.classical import expr, types

#: A register of k bits has a value in up to 2^k products, so wide ones cannot be compared.
_MOST_PRODUCTS = 4096


@dataclass(frozen=True)
class Condition:
    """A function of some bits, as a sum modulo 2 of ``products`` of them; the empty product is 1.

    Every function has just one such form, so conditions that add up to a parity are seen to be one.

    >>> a, b = Condition.bit(0), Condition.bit(1)
    >>> (a & b).is_parity, (a & b) ^ (a & ~b) == a
    (False, True)
    """

    products: frozenset[frozenset[int]] = frozenset()

    @classmethod
    def bit(cls, number: int) -> Condition:
        """Return the condition that one bit is 1."""
        return cls(frozenset([frozenset([number])]))

    def __bool__(self) -> bool:
        return bool(self.products)

    def __xor__(self, other: Condition) -> Condition:
        return Condition(self.products ^ other.products)

    def __invert__(self) -> Condition:
        return self ^ ALWAYS

    def __and__(self, other: Condition) -> Condition:
        if len(self.products) * len(other.products) > _MOST_PRODUCTS:
            raise ValueError(
                f"A condition on the {len(self.bits | other.bits)} clbits "
                f"{sorted(self.bits | other.bits)} is too intricate; write it with parities."
            )
        found: set[frozenset[int]] = set()
        for first, second in product(self.products, other.products):
            found ^= {first | second}
        return Condition(frozenset(found))

    def __or__(self, other: Condition) -> Condition:
        return self ^ other ^ (self & other)

    @property
    def bits(self) -> frozenset[int]:
        """The bits that it depends on."""
        return frozenset().union(*self.products)

    @property
    def is_parity(self) -> bool:
        """Whether it is the parity of its ``bits``, plus its ``constant``."""
        return all(len(bits) < 2 for bits in self.products)

    @property
    def constant(self) -> bool:
        """Its value when all bits are 0."""
        return frozenset() in self.products

    def substituted(self, meaning: Callable[[int], Condition]) -> Condition:
        """Return it with a condition in the place of each bit."""
        products = (reduce(operator.and_, map(meaning, bits), ALWAYS) for bits in self.products)
        return reduce(operator.xor, products, NEVER)

    def with_inverted(self, bits: Collection[int]) -> Condition:
        """Return the same condition on a record in which some bits are inverted."""
        return self.substituted(lambda k: ~Condition.bit(k) if k in bits else Condition.bit(k))

    def holds(self, record: np.ndarray) -> np.ndarray:
        """Evaluate it for each shot. The record's axes are the bit and the shot."""
        found = np.zeros(record.shape[1], dtype=bool)
        for bits in self.products:
            found ^= record[sorted(bits)].all(axis=0)
        return found

    def in_qiskit(self, clbits: Sequence[Clbit]) -> Any:
        """Return what ``if_test`` takes. It has to depend on a bit."""
        if self.is_parity and len(self.bits) == 1:
            return clbits[min(self.bits)], not self.constant
        products = sorted(sorted(bits) for bits in self.products if bits)
        factors = ([expr.lift(clbits[k]) for k in bits] for bits in products)
        total = reduce(expr.bit_xor, (reduce(expr.bit_and, lifted) for lifted in factors))
        return expr.logic_not(total) if self.constant else total


NEVER, ALWAYS = Condition(), Condition(frozenset([frozenset()]))


def condition_of(condition: Any, numbers: Mapping[Clbit, int]) -> Condition:
    """Read the condition of one of Qiskit's ``if_test``, given each clbit's number."""
    return _truth(_bits_of(condition, numbers))


def _truth(bits: list[Condition]) -> Condition:
    return reduce(operator.or_, bits, NEVER)


def _equal(first: list[Condition], second: list[Condition]) -> Condition:
    return reduce(
        operator.and_, (~(a ^ b) for a, b in zip_longest(first, second, fillvalue=NEVER)), ALWAYS
    )


def _less(first: list[Condition], second: list[Condition]) -> Condition:
    """Compare two numbers; the highest bit in which they differ decides."""
    less = NEVER
    for a, b in zip_longest(first, second, fillvalue=NEVER):
        less = (~a & b) ^ (~(a ^ b) & less)
    return less


_COMPARISONS: dict[str, Callable[[list[Condition], list[Condition]], Condition]] = {
    "EQUAL": _equal,
    "NOT_EQUAL": lambda a, b: ~_equal(a, b),
    "LESS": _less,
    "GREATER": lambda a, b: _less(b, a),
    "LESS_EQUAL": lambda a, b: ~_less(b, a),
    "GREATER_EQUAL": lambda a, b: ~_less(a, b),
}
_BITWISE = {"BIT_AND": operator.and_, "BIT_OR": operator.or_, "BIT_XOR": operator.xor}
_LOGICAL = {"LOGIC_AND": operator.and_, "LOGIC_OR": operator.or_}


def _bits_of(node: Any, numbers: Mapping[Clbit, int]) -> list[Condition]:
    """Return each bit of a classical expression, the lowest first."""

    def of(inner: Any) -> list[Condition]:
        return _bits_of(inner, numbers)

    if isinstance(node, tuple):
        return [_equal(of(node[0]), of(int(node[1])))]
    if isinstance(node, Clbit):
        return [Condition.bit(numbers[node])]
    if isinstance(node, ClassicalRegister):
        return [Condition.bit(numbers[clbit]) for clbit in node]
    if isinstance(node, int):
        return [ALWAYS if node >> k & 1 else NEVER for k in range(max(node.bit_length(), 1))]
    if isinstance(node, expr.Var) and not node.standalone:
        return of(node.var)
    if isinstance(node, expr.Value) and isinstance(node.value, int):
        bits = of(node.value)
        return bits + [NEVER] * (getattr(node.type, "width", 1) - len(bits))
    if isinstance(node, expr.Cast):
        bits = of(node.operand)
        if node.type == types.Bool():
            return [_truth(bits)]
        if isinstance(node.type, types.Uint):
            return (bits + [NEVER] * node.type.width)[: node.type.width]
    if isinstance(node, expr.Index) and isinstance(node.index, expr.Value):
        return [of(node.target)[node.index.value]]
    name = getattr(getattr(node, "op", None), "name", "")
    if name == "LOGIC_NOT":
        return [~_truth(of(node.operand))]
    if name == "BIT_NOT":
        return [~bit for bit in of(node.operand)]
    if name in _BITWISE:
        pairs = zip_longest(of(node.left), of(node.right), fillvalue=NEVER)
        return [_BITWISE[name](left, right) for left, right in pairs]
    if name in _LOGICAL:
        return [_LOGICAL[name](_truth(of(node.left)), _truth(of(node.right)))]
    if name in _COMPARISONS:
        return [_COMPARISONS[name](of(node.left), of(node.right))]
    if name in ("SHIFT_LEFT", "SHIFT_RIGHT") and isinstance(node.right, expr.Value):
        bits, width = of(node.left), node.type.width
        zeros = [NEVER] * min(node.right.value, width)
        return (zeros + bits)[:width] if name == "SHIFT_LEFT" else (bits + zeros)[len(zeros) :]
    raise ValueError(
        "A condition may hold clbits and registers with comparisons, ^, &, |, ~ and shifts by a "
        f"number, but not {node!r}."
    )
