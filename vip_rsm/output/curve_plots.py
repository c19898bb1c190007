"""Figures of campaigns."""

import numpy as np
from astropy.table import QTable
from matplotlib import colors, ticker
from matplotlib.axes import Axes

from .figure import (
    Figure,
    label_axes,
    line_style,
    literal,
    panels,
    round_ticks,
    show_image,
    with_legend,
)


def plot_roc(summary: QTable, curves: QTable, best: int) -> Figure:
    radii = np.unique(summary["radius"])
    fig, axes = panels(len(radii), 4.4, 4.2)
    shown = summary[summary["rank"] <= best]
    order = [label for label in dict.fromkeys(curves["detector"]) if label in shown["detector"]]
    for ax, radius in zip(axes, radii, strict=True):
        for label in shown["detector"][shown["radius"] == radius]:
            curve = curves[(curves["radius"] == radius) & (curves["detector"] == label)]
            style = line_style(order.index(label), marker="")
            ax.plot(curve["false_positives"], curve["tpr"], label=literal(label), **style)
        ax.set_xscale("symlog", linthresh=1)
        ax.xaxis.set_major_locator(ticker.FixedLocator([0, 0.5, 1, 2, 5, 10, 20]))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set(xlim=(-0.03, 20), ylim=(0, 1.03))
        label_axes(ax, "mean false positives per frame", "true-positive rate", f"r = {radius:g} px")
    return with_legend(fig)


def plot_contrast(curves: list[QTable], sensitivity: np.ndarray | None = None) -> Figure:
    fig, (ax, *others) = panels(1 if sensitivity is None else 2, 5.6, 4.4)
    x = "separation" if all("separation" in curve.colnames for curve in curves) else "radius"
    y = "contrast" if all("contrast" in curve.colnames for curve in curves) else "flux"
    parts = [part for curve in curves for part in _by_completeness(curve)]
    shares = {share for _, share in parts}
    for number, (curve, share) in enumerate(parts):
        radius, depth = np.asarray(curve[x]), np.asarray(curve[y])
        style = line_style(number, marker="") if len(curve) > 20 else line_style(number)
        label = literal(curve.meta.get("detector", "detector")) + f", {share:.0%}" * (
            len(shares) > 1
        )
        ax.plot(radius, depth, label=label, **style)
        if "converged" not in curve.colnames:  # it was not measured by injection
            continue
        spread = np.exp(np.asarray(curve[f"{y}_err"]) / depth)
        ax.fill_between(
            radius, depth / spread, depth * spread, color=style["color"], alpha=0.15, linewidth=0
        )
        if (stuck := ~np.asarray(curve["converged"])).any():
            ax.plot(radius[stuck], depth[stuck], "kx", markersize=9, label="not converged")
    if any(np.isfinite(curve[y]).any() for curve in curves):
        depth_axis(ax, y)
    quantity = y if len(shares) > 1 else f"{y} at {shares.pop():.0%} completeness"
    label_axes(ax, "separation (arcsec)" if x == "separation" else "radius (px)", quantity)
    if sensitivity is not None:
        show_image(
            others[0], sensitivity, "Sensitivity", "flux", "viridis_r", norm=colors.LogNorm()
        )
    return with_legend(fig)


def depth_axis(ax: Axes, quantity: str) -> None:
    """Make the y axis logarithmic, with ticks to read from; a contrast gets magnitudes too."""
    ax.set_yscale("log")
    round_ticks(ax.yaxis)
    if quantity == "contrast":
        ax.yaxis.set_major_formatter(ticker.LogFormatterSciNotation(minor_thresholds=(np.inf,) * 2))
        both = (lambda c: -2.5 * np.log10(np.maximum(c, 1e-30)), lambda m: 10 ** (-0.4 * m))
        magnitudes = ax.secondary_yaxis("right", functions=both, ylabel="Δ magnitude")
        magnitudes.yaxis.set_major_locator(ticker.MaxNLocator(steps=[1, 2, 5, 10]))
        magnitudes.yaxis.set_major_formatter("{x:g}")
        magnitudes.yaxis.set_minor_locator(ticker.NullLocator())


def _by_completeness(curve: QTable) -> list[tuple[QTable, float]]:
    if "target" not in curve.colnames:
        return [(curve, curve.meta.get("completeness", 0.5))]
    return [(curve[curve["target"] == share], share) for share in np.unique(curve["target"])]


def plot_astrometry(study: QTable) -> Figure:
    radii = np.unique(study["radius"])
    fig, axes = panels(len(radii), 4.4, 3.6)
    for ax, radius in zip(axes, radii, strict=True):
        for number, method in enumerate(dict.fromkeys(study["method"])):
            rows = study[(study["radius"] == radius) & (study["method"] == method)]
            ax.loglog(
                rows["flux"], rows["position_rms"], label=literal(method), **line_style(number)
            )
        for axis in (ax.xaxis, ax.yaxis):
            round_ticks(axis)
        label_axes(ax, "injected flux", "rms position error per axis (px)", f"r = {radius:g} px")
    return with_legend(fig)


def plot_survey_limits(curves: list[tuple[str, dict[str, list]]]) -> Figure:
    """Draw each target's limits, in the units that all have; of many, name none but the median."""
    fig, (ax,) = panels(1, 6.5, 4.5)
    x, y = (
        physical if curves and all(physical in curve for _, curve in curves) else plain
        for physical, plain in (("separation", "radius"), ("contrast", "flux"))
    )
    few = len(curves) <= 6
    for number, (name, curve) in enumerate(curves):
        style = line_style(number, marker="") if few else {"color": "0.6", "linewidth": 0.6}
        ax.plot(curve[x], curve[y], label=" " + literal(name[:40]) if few else None, **style)
    if not few:
        grid = np.linspace(min(c[x][0] for _, c in curves), max(c[x][-1] for _, c in curves), 100)
        values = [np.interp(grid, c[x], c[y], np.nan, np.nan) for _, c in curves]
        median = np.ma.median(np.ma.masked_invalid(values), axis=0)
        ax.plot(grid, median, label=f"median of {len(curves)}", **line_style(0, marker=""))
    if curves:
        depth_axis(ax, y)
        ax.legend(frameon=False)
    label_axes(ax, "separation (arcsec)" if x == "separation" else "radius (px)", f"5σ {y}")
    return fig
