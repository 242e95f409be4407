"""The results that ``flip_statistics`` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from uncertainties import UFloat, ufloat

from .figures import flip_figures

_PRINTED = ("flip_fidelity", "readout_error", "leakage_rate", "leakage_lifetime", "accuracy_floor")
#: The rates by physical state that a result lists in its ``extra``.
BY_STATE = {
    "flip_fidelity": ("flip_from_0", "flip_from_1"),
    "readout_error": ("misread_0", "misread_1"),
}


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


@dataclass(frozen=True, repr=False)
class FlipStatistics:
    """The results of :func:`flip_statistics`. Each estimate's value is also an attribute.

    >>> stats = FlipStatistics({"markovian": Estimate(True)}, {})
    >>> stats.markovian, stats.estimates["markovian"].quality
    (True, 'good')
    """

    estimates: dict[str, Estimate]
    """The results by name."""
    arrays: dict[str, dict[str, Any]]
    """The data behind the figures, by artifact name."""
    change_points: tuple[int, ...] = ()
    """The shots, counted in time order, at which the rates step; in a single trace, the rounds."""

    @property
    def stretches(self) -> pd.DataFrame:
        """The rates between the steps, with their errors and the reason if they are bad."""
        return pd.DataFrame(self.arrays["stretches"])

    @property
    def verdict(self) -> str:
        """What the test for memory found, in words."""
        verdict = self.estimates["markovian"]
        if verdict.reason is not None:
            return f"No verdict. {verdict.reason}"
        words = "No memory seen" if verdict.value else f"Memory seen: {verdict.extra['memory']}"
        return f"{words} (p = {self.markov_p_value:.2g})"

    def figures(self, title: str = "") -> dict[str, Figure]:
        """Draw the data and the fitted curves; return matplotlib figures by name."""
        return flip_figures(self.arrays, self.estimates, self.verdict, title)

    def __repr__(self) -> str:
        lines = [self.verdict]
        footnotes: dict[str, int] = {}

        def quality(reason: Any) -> str:
            if not isinstance(reason, str):  # None, which a table may hold as NaN
                return "good"
            return f"bad [{footnotes.setdefault(reason, len(footnotes) + 1)}]"

        for name in _PRINTED:
            estimate = self.estimates.get(name)
            if estimate is None or np.isnan(estimate.value.n):
                continue
            extra = estimate.extra
            text = _as_text(estimate.value)
            if not estimate.value.n and "upper_limit" in extra:
                text = f"below {extra['upper_limit']:.2g}"
            lines.append(f"{name:<18}{text:<26}{quality(estimate.reason)}")
            for rate in BY_STATE.get(name, ()):
                if rate in extra:
                    value = ufloat(extra[rate], extra[f"{rate}_error"])
                    lines.append(f"  {rate:<16}{_as_text(value)}")
        if self.change_points:
            table = self.stretches
            columns = ["start", "end", "flip_rate", "flip_from_0", "flip_from_1", "readout_error"]
            shown = table[columns].round({"start": 0, "end": 0}).astype({"start": int, "end": int})
            shown = shown.assign(quality=[quality(reason) for reason in table.reason])
            lines += ["Stretches:", shown.to_string(index=False, float_format="{:.3g}".format)]
        note = self.estimates.get("flip_fidelity", Estimate(None)).extra.get("note")
        if note and note not in footnotes:
            lines.append(note)
        lines += [f"[{number}] {reason}" for reason, number in footnotes.items()]
        return "\n".join(lines)

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["estimates"][name].value
        except KeyError:
            raise AttributeError(f"FlipStatistics has no result named {name!r}.") from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.estimates]


def _as_text(value: UFloat) -> str:
    return f"{value:.2uf}".replace("+/-", " ± ")
