"""Figures of flip statistics."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator

_BLUE, _ORANGE, _GREEN, _PURPLE, _GREY = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#555555"
_CURVES = {
    "binomial": ("Binomial", _GREY, ":"),
    "markov": ("Memoryless, with misreads", "black", "-"),
    "leakage": ("With leakage", _GREEN, "-"),
    "tail": ("With exponential tail", _PURPLE, "--"),
}
_FITTED_RATES = {
    "flip_from_0": ("Flip from 0", _BLUE),
    "flip_from_1": ("Flip from 1", _ORANGE),
    "readout_error": ("Misread", _PURPLE),
    "leakage_rate": ("Leak", _GREEN),
}


def flip_figures(
    arrays: dict[str, dict[str, Any]], estimates: Mapping[str, Any], verdict: str, title: str
) -> dict[str, Figure]:
    """Draw ``histogram``, ``run_lengths`` and ``correlations``, and whatever else the data have.

    That is ``neighbour``, ``rates`` if they change over time, and ``clouds`` for IQ points.
    """
    figures = {
        "histogram": _draw_histogram(arrays["flip_histogram"], estimates, verdict),
        "run_lengths": _draw_run_lengths(arrays["run_lengths"]),
        "correlations": _draw_correlations(arrays["flip_covariance"]),
    }
    if arrays["neighbour_expectation"]:
        figures["neighbour"] = _draw_neighbour(arrays["neighbour_expectation"])
    if arrays["rates_over_time"].get("drifts"):
        figures["rates"] = _draw_rates(arrays["rates_over_time"], arrays["stretches"])
    if arrays["iq_clouds"]:
        figures["clouds"] = _draw_clouds(arrays["iq_clouds"])
    if title:
        title = title.encode(errors="replace").decode()  # A file's name need not be Unicode.
        for figure in figures.values():
            figure.suptitle(title, parse_math=False, usetex=False)
    return figures


def _panel(xlabel: str, ylabel: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.add_subplot(xlabel=xlabel, ylabel=ylabel)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure, axes


def _draw_histogram(data: dict[str, Any], estimates: Mapping[str, Any], verdict: str) -> Figure:
    flips, counts = data["flips"], data["counts"]
    shots = counts.sum()
    rounds = estimates["binomial_p_value"].extra.get("rounds_per_piece")
    unit = f"piece of {rounds} rounds" if rounds else "shot"
    figure, axes = _panel(f"Flips in a {unit}", f"Fraction of {unit.split()[0]}s")
    for parity, label, colour, marker in [(0, "Even", _BLUE, "o"), (1, "Odd", _ORANGE, "s")]:
        shown = (flips % 2 == parity) & (counts > 0)
        share = counts[shown] / shots
        error = np.sqrt(counts[shown]) / shots
        axes.errorbar(flips[shown], share, error, fmt=marker, ms=5, color=colour, label=label)
    for name, (label, colour, style) in _CURVES.items():
        if np.isfinite(data[name]).all():
            first = estimates["tail_decay"].extra["first_flip_count"] if name == "tail" else 0
            axes.plot(flips[first:], data[name][first:], style, color=colour, lw=1.3, label=label)
    axes.set(xlim=(-0.5, flips[counts > 0].max() + 1.5), ylim=(0.3 / shots, 1.5), yscale="log")
    axes.set_title(textwrap.fill(verdict, 80), fontsize="medium")
    axes.legend()
    return figure


def _draw_run_lengths(data: dict[str, Any]) -> Figure:
    figure, axes = _panel("Rounds between the two flips", "Shots with exactly two flips")
    total = data["ones"].sum() + data["zeros"].sum()
    if not total:
        axes.set_title("No shot has exactly two flips", fontsize="medium")
        return figure
    for name, colour, marker in [("ones", _ORANGE, "s"), ("zeros", _BLUE, "o")]:
        shown = data[name] > 0
        if shown.any():
            points = data["lengths"][shown], data[name][shown]
            axes.plot(*points, marker, c=colour, ms=4, label=f"Runs of {name}")
            axes.plot(data["lengths"], data[f"chain_{name}"], color=colour, lw=1.3)
            axes.plot(data["lengths"], data[name].sum() * data["binomial"], ":", color=colour)
    if np.isfinite(data["chain_ones"]).all():
        axes.plot([], [], color=_GREY, lw=1.3, label="Fitted chain")
    axes.plot([], [], ":", color=_GREY, label="Binomial, without misreads")
    axes.set_yscale("log")
    axes.set_ylim(bottom=0.5)
    axes.legend()
    return figure


def _draw_correlations(data: dict[str, Any]) -> Figure:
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

    lags = data["lags"]
    noise = 2 * data["by_lag_noise"]
    by_lag.fill_between(lags, -noise, noise, color="0.85", label="Independent flips, ±2σ")
    by_lag.plot(lags, data["by_lag"], ".", color=_BLUE, label="Measured")
    by_lag.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(noise.max(initial=0) or 1)))
    by_lag.set(xlabel="Lag in rounds", ylabel="Covariance of flips")
    by_lag.legend()
    return figure


def _draw_neighbour(data: dict[str, Any]) -> Figure:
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


def _draw_rates(ticks: dict[str, Any], stretches: dict[str, Any]) -> Figure:
    edges = np.append(stretches["start"], stretches["end"][-1])
    stepped = len(edges) > 2
    figure = Figure(figsize=(8, 6.5 if stepped else 4), layout="constrained")
    panels = figure.subplots(2 if stepped else 1, sharex=True, squeeze=False)[:, 0]
    points = ticks["time"], ticks["flip_rate"], ticks["flip_rate_error"]
    panels[0].errorbar(*points, fmt=".", ms=4, color=_BLUE, lw=0.6, label="Measured")
    label = "Mean of a stretch" if stepped else "Mean"
    means = stretches["flip_rate"]
    panels[0].stairs(means, edges, baseline=None, color="black", label=label, zorder=3)
    panels[0].set(ylabel="Flips per round", ylim=(0, None))
    for axes in panels[1:]:
        for name, (label, colour) in _FITTED_RATES.items():
            if name in stretches:
                rate, error = stretches[name], stretches[f"{name}_error"]
                axes.stairs(rate, edges, baseline=None, color=colour, label=label, lw=1.5)
                low, high = rate - error, rate + error
                axes.stairs(high, edges, baseline=low, fill=True, color=colour, alpha=0.25)
        for start, end, reason in zip(edges, edges[1:], stretches["reason"], strict=False):
            if reason:
                axes.axvspan(start, end, color="0.92", zorder=0, label="Bad quality")
        axes.set(ylabel="Fitted probability per round", yscale="log")
        axes.set_ylim(bottom=max(axes.get_ylim()[0], axes.get_ylim()[1] * 1e-5))
    for axes in panels:
        for edge in edges[1:-1]:
            axes.axvline(edge, color=_GREY, lw=0.8, ls="--")
        handles, labels = axes.get_legend_handles_labels()
        named = dict(zip(labels, handles, strict=True))
        axes.legend(named.values(), named, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    panels[-1].set(xlabel=f"{ticks['unit'].capitalize()}, in time order", xlim=edges[[0, -1]])
    panels[-1].xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure


def _draw_voltages(data: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="Reading", ylabel="Density", yscale="log")
    values, step = data["cells"][:, 0], data["step"]
    sigmas = np.sqrt(data["covariances"][:, 0, 0])
    low, high = (data["means"][:, 0] - 6 * sigmas).min(), (data["means"][:, 0] + 6 * sigmas).max()
    width = step * np.ceil((high - low) / step / 80)  # whole cells, as for the clouds
    edges = np.arange(low + (values[0] + step / 2 - low) % step, high + width, width)
    counts, total = np.histogram(values, edges, weights=data["counts"])[0], data["counts"].sum()
    axes.stairs(counts / total / width, edges, fill=True, color="#D9D9D9", label="Measured")
    levels = zip(data["means"][:, 0], sigmas, data["weights"], strict=True)
    for level, (mean, sigma, weight) in enumerate(levels):
        curve = weight * np.exp(-(((edges - mean) / sigma) ** 2) / 2) / (sigma * np.sqrt(2 * np.pi))
        label = f"Level {level}: {100 * weight:.3g}%"
        axes.plot(edges, curve, color=(_BLUE, _ORANGE, _GREEN)[level], label=label)
    axes.set_ylim(0.3 / total / width, 2 * counts.max() / total / width)
    axes.legend()
    return figure


def _draw_clouds(data: dict[str, Any]) -> Figure:
    if not np.ptp(data["cells"][:, 1]):
        return _draw_voltages(data)
    figure = Figure(figsize=(6.5, 5), layout="constrained")
    axes = figure.add_subplot(xlabel="I", ylabel="Q", aspect="equal")
    reach = 6 * np.sqrt(np.diagonal(data["covariances"], axis1=1, axis2=2))
    low = (data["means"] - reach).min(axis=0)
    high = (data["means"] + reach).max(axis=0)
    step = data["step"] * np.ceil((high - low).max() / data["step"] / 150)
    # Bins hold whole cells, or some would get more than others.
    first = low + (data["cells"][0] + data["step"] / 2 - low) % data["step"]
    bins = [np.arange(start, end + step, step) for start, end in zip(first, high, strict=True)]
    counts = np.histogramdd(data["cells"], bins, weights=data["counts"])[0]
    scale = LogNorm(0.3, max(counts.max(), 2))
    image = axes.pcolormesh(*bins, counts.T, cmap="Greys", norm=scale, rasterized=True)
    figure.colorbar(image, label="Readings")
    clouds = zip(data["means"], data["covariances"], data["weights"], strict=True)
    for level, (mean, covariance, weight) in enumerate(clouds):
        variances, directions = np.linalg.eigh(covariance)
        along_i, along_q = directions[:, 0]
        angle = np.degrees(np.arctan2(along_q, along_i))
        width, height = 4 * np.sqrt(variances)  # 2σ to either side
        style: dict[str, Any] = {"color": (_BLUE, _ORANGE, _GREEN)[level], "lw": 1.8, "fill": False}
        label = f"Level {level}: {100 * weight:.3g}%"
        axes.add_patch(Ellipse(mean, width, height, angle=angle, label=label, **style))
    apart = f", at least {data['separation']:.1f}σ apart" if data["separation"] else ""
    axes.set_title(f"Fitted clouds at 2σ{apart}", fontsize="medium")
    axes.legend()
    return figure
