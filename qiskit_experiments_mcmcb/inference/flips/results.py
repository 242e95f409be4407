"""What the analysis returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Estimate:
    """One result, with the reason when the data cannot support it.

    >>> Estimate(0.4).quality, Estimate(float("nan"), "Too few shots.").quality
    ('good', 'bad')
    """

    value: Any
    """A ``ufloat`` for a measured quantity, a float for a p-value, a bool for a verdict."""
    reason: str | None = None
    """Why the value is not to be trusted; ``None`` when it is."""
    extra: dict[str, Any] = field(default_factory=dict)
    """Further plain JSON scalars, such as ``upper_limit``."""

    @property
    def quality(self) -> str:
        """``"good"``, or ``"bad"`` when there is a :attr:`reason`."""
        return "good" if self.reason is None else "bad"


@dataclass(frozen=True)
class FlipStatistics:
    """The results of :func:`flip_statistics`. Each estimate's value is also an attribute.

    >>> stats = FlipStatistics({"markovian": Estimate(True)}, {})
    >>> stats.markovian, stats.estimates["markovian"].quality
    (True, 'good')
    """

    estimates: dict[str, Estimate]
    """The results by name."""
    arrays: dict[str, dict[str, Any]] = field(repr=False)
    """The data behind the figures, by artifact name."""

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["estimates"][name].value
        except KeyError:
            raise AttributeError(f"FlipStatistics has no result named {name!r}.") from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.estimates]
