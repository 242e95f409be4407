"""Figures of flip statistics."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..inference.flips import FlipStatistics

_BLUE, _ORANGE, _GREEN, _PURPLE, _GREY = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#555555"
_CURVES = {
    "binomial": ("Binomial", _GREY, ":"),
    "markov": ("Memoryless, with misreads", "black", "-"),
    "leakage": ("With leakage", _GREEN, "-"),
    "tail": ("With exponential tail", _PURPLE, "--"),
}


def flip_figures(stats: FlipStatistics, title: str) -> dict[str, Figure]:
    """Draw ``histogram``, ``run_lengths``, ``correlations`` and, if there is one, ``neighbour``.

    >>> from qiskit_experiments_mcmcb.inference.flips import flip_statistics
    >>> list(flip_figures(flip_statistics({"0000": 90, "0110": 10}), "Qubit 0"))
    ['histogram', 'run_lengths', 'correlations']
    """
    figures = {
        "histogram": _histogram(stats),
        "run_lengths": _run_lengths(stats.arrays["run_lengths"]),
        "correlations": _correlations(stats.arrays["flip_covariance"]),
    }
    if stats.arrays["neighbour_expectation"]:
        figures["neighbour"] = _neighbour(stats.arrays["neighbour_expectation"])
    for figure in figures.values():
        figure.suptitle(title)
    return figures


def _panel(xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.add_subplot(xlabel=xlabel, ylabel=ylabel)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure, axes


def _verdict(stats: FlipStatistics) -> str:
    verdict = stats.estimates["markovian"]
    if verdict.reason is not None:
        return verdict.reason
    words = "No memory seen" if verdict.value else f"Memory seen: {verdict.extra['memory']}"
    return f"{words} (p = {stats.markov_p_value:.2g})"


def _histogram(stats: FlipStatistics) -> Figure:
    data = stats.arrays["flip_histogram"]
    flips, counts = data["flips"], data["counts"]
    shots = counts.sum()
    figure, axes = _panel("Flips in a shot", "Fraction of shots")
    for parity, label, colour, marker in [(0, "Even", _BLUE, "o"), (1, "Odd", _ORANGE, "s")]:
        shown = (flips % 2 == parity) & (counts > 0)
        share, error = counts[shown] / shots, np.sqrt(counts[shown]) / shots
        axes.errorbar(flips[shown], share, error, fmt=marker, ms=5, color=colour, label=label)
    for name, (label, colour, style) in _CURVES.items():
        if np.isfinite(data[name]).all():
            axes.plot(flips, data[name], style, color=colour, lw=1.3, label=label)
    axes.set(xlim=(-0.5, flips[counts > 0].max() + 1.5), ylim=(0.3 / shots, 1.5), yscale="log")
    axes.set_title(_verdict(stats), fontsize="medium")
    axes.legend()
    return figure


def _run_lengths(data: dict[str, Any]) -> Figure:
    figure, axes = _panel("Rounds between the two flips", "Shots with exactly two flips")
    total = data["ones"].sum() + data["zeros"].sum()
    if not total:
        axes.set_title("No shot has exactly two flips", fontsize="medium")
        return figure
    for name, colour, marker in [("ones", _ORANGE, "s"), ("zeros", _BLUE, "o")]:
        shown = data[name] > 0
        if shown.any():
            label = f"Runs of {name}"
            axes.plot(
                data["lengths"][shown], data[name][shown], marker, c=colour, ms=4, label=label
            )
            axes.plot(data["lengths"], data[name].sum() * data["binomial"], ":", color=colour)
    axes.plot([], [], ":", color=_GREY, label="Binomial")
    axes.set_yscale("log")
    axes.set_ylim(bottom=0.5)
    axes.legend()
    return figure


def _correlations(data: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(13, 4), layout="constrained")
    by_round, by_pair, by_lag = figure.subplots(1, 3)
    by_round.plot(data["flip_rate"], ".", color=_BLUE)
    by_round.set(xlabel="Round", ylabel="Flips per round")
    by_round.set_ylim(0, 1.2 * data["flip_rate"].max(initial=0) or 1)

    # Variances, and the adjacent flips of a misread, would drown everything else.
    rounds = np.arange(len(data["matrix"]))
    distant = np.ma.masked_where(abs(rounds[:, None] - rounds) < 2, data["matrix"])
    if distant.count():
        reach = abs(distant).max() or 1
        image = by_pair.imshow(distant, cmap="RdBu_r", vmin=-reach, vmax=reach, origin="lower")
        figure.colorbar(image, label="Covariance of flips, lag 2 or more")
    by_pair.set(xlabel="Round", ylabel="Round")

    lags, noise = data["lags"], 2 * data["by_lag_noise"]
    by_lag.fill_between(lags, -noise, noise, color="0.85", label="Independent flips, ±2σ")
    by_lag.plot(lags, data["by_lag"], ".", color=_BLUE, label="Measured")
    by_lag.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(noise.max(initial=0) or 1)))
    by_lag.set(xlabel="Lag in rounds", ylabel="Covariance of flips")
    by_lag.legend()
    return figure


def _neighbour(data: dict[str, Any]) -> Figure:
    figure, axes = _panel("Flips in a shot", "Share of the neighbour's expectation value")
    shown = data["counts"] > 0
    flips, signed, error = (data[name][shown] for name in ("flips", "signed", "signed_error"))
    axes.axhline(0, color="0.8", lw=1)
    axes.errorbar(flips, signed, error, fmt="o", ms=5, color=_BLUE, label="Measured")
    if np.isfinite(data["signed_binomial"]).all():
        axes.plot(data["flips"], data["signed_binomial"], ":", c=_GREY, label="Signed binomial")
    axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(10 / data["counts"].sum())))
    axes.set_xlim(-0.5, flips.max() + 1.5)
    axes.legend()
    return figure
