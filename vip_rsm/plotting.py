"""Figures of results. They are made without pyplot, so no window opens and none leaks."""

import io
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import QTable
from matplotlib import colors, figure, patches, ticker

from .geometry import star_pixel

if TYPE_CHECKING:
    from .assessment.roc import ROC
    from .characterization.companion import Companion
    from .detection.result import RSMResult

MARKED = 10  # candidates
# Okabe and Ito's colours, each with its own dashes and marker for print.
_STYLES = [
    {"color": color, "linestyle": dashes, "marker": marker, "markersize": 4}
    for color, dashes, marker in zip(
        ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00"),
        ("-", "--", "-.", ":", "-", "--"),
        "os^Dvx",
        strict=True,
    )
]


class Figure(figure.Figure):
    """A figure that a notebook shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def plot_result(result: "RSMResult", snr_map: np.ndarray | None, candidates: QTable) -> Figure:
    fig, axes = _panels(1 if snr_map is None else 2, 5.2, 4.3)
    calibrated = hasattr(result, "score")
    norm = colors.PowerNorm(1 if calibrated else 0.5, 0, 1)
    titles = (
        ("Calibrated map", "1 / (1 + false peaks expected)")
        if calibrated
        else ("RSM map", "probability")
    )
    _image(axes[0], np.ma.masked_where(~result.searched, result.map), *titles, norm=norm)
    if snr_map is not None:
        _image(axes[1], np.ma.masked_where(~result.searched, snr_map), "S/N map", "S/N", vmin=0)
    radius = 1.2 * result.settings["fwhm"]
    for ax in axes:
        ax.plot(*star_pixel(result.map.shape), "*", color="white")
        for number, (x, y) in enumerate(candidates["x", "y"][:MARKED], 1):
            ax.add_patch(patches.Circle((x, y), radius, fill=False, color="cyan", linewidth=0.9))
            ax.text(x + 0.8 * radius, y + 0.8 * radius, number, color="cyan", clip_on=True)
    return fig


def plot_companion(
    companion: "Companion", before: np.ndarray, after: np.ndarray, fwhm: float
) -> Figure:
    fig, axes = _panels(2, 4.4, 3.6)
    x, y, reach = companion.x, companion.y, 3 * fwhm
    limit = 1.2 * abs(before[round(y), round(x)])
    for ax, image, title in zip(
        axes, (before, after), ("KLIP residuals", "Source subtracted"), strict=True
    ):
        _image(ax, image, title, "counts", cmap="RdBu_r", vmin=-limit, vmax=limit)
        ax.add_patch(patches.Circle((x, y), fwhm / 2, fill=False, linewidth=0.8))
        ax.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach))
    values = f"r = {companion.r:.2f} px, θ = {companion.theta:.2f}°, flux = {companion.flux:.4g}"
    fig.suptitle(f"{_literal(companion.method)}: {values}")
    return fig


def plot_roc(roc: "ROC", best: int) -> Figure:
    radii = np.unique(roc.summary["radius"])
    fig, axes = _panels(len(radii), 4.4, 4.2)
    shown = roc.summary[roc.summary["rank"] <= best]
    order = [label for label in dict.fromkeys(roc.curves["detector"]) if label in shown["detector"]]
    for ax, radius in zip(axes, radii, strict=True):
        for label in shown["detector"][shown["radius"] == radius]:
            curve = roc.curves[(roc.curves["radius"] == radius) & (roc.curves["detector"] == label)]
            style = _style(order.index(label)) | {"marker": ""}
            ax.plot(curve["false_positives"], curve["tpr"], label=_literal(label), **style)
        ax.set_xscale("symlog", linthresh=1)
        ax.xaxis.set_major_locator(ticker.FixedLocator([0, 0.5, 1, 2, 5, 10, 20]))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set(xlim=(-0.03, 20), ylim=(0, 1.03))
        _finish(ax, "mean false positives per frame", "true-positive rate", f"r = {radius:g} px")
    return _with_legend(fig)


def plot_contrast(curves: list[QTable]) -> Figure:
    fig, (ax,) = _panels(1, 5.6, 4.4)
    x = "separation" if all("separation" in curve.colnames for curve in curves) else "radius"
    y = "contrast" if all("contrast" in curve.colnames for curve in curves) else "flux"
    for number, curve in enumerate(curves):
        radius, depth, style = np.asarray(curve[x]), np.asarray(curve[y]), _style(number)
        label = _literal(curve.meta.get("detector", "detector"))
        spread = np.exp(np.asarray(curve[f"{y}_err"]) / depth)
        ax.plot(radius, depth, label=label, **style)
        ax.fill_between(
            radius, depth / spread, depth * spread, color=style["color"], alpha=0.15, linewidth=0
        )
        if (stuck := ~np.asarray(curve["converged"])).any():
            ax.plot(radius[stuck], depth[stuck], "kx", markersize=9, label="not converged")
    if any(np.isfinite(curve[y]).any() for curve in curves):
        ax.set_yscale("log")
    completeness = f"{y} at {curves[0].meta.get('completeness', 0.5):.0%} completeness"
    _finish(ax, "separation (arcsec)" if x == "separation" else "radius (px)", completeness)
    return _with_legend(fig)


def plot_astrometry(study: QTable) -> Figure:
    radii = np.unique(study["radius"])
    fig, axes = _panels(len(radii), 4.4, 3.6)
    for ax, radius in zip(axes, radii, strict=True):
        for number, method in enumerate(dict.fromkeys(study["method"])):
            rows = study[(study["radius"] == radius) & (study["method"] == method)]
            ax.loglog(rows["flux"], rows["position_rms"], label=_literal(method), **_style(number))
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(ticker.NullFormatter())
        _finish(ax, "injected flux", "rms position error per axis (px)", f"r = {radius:g} px")
    return _with_legend(fig)


def _panels(count: int, width: float, height: float) -> tuple[Figure, list]:
    columns = min(count, 3)
    rows = -(-count // columns)
    fig = Figure(figsize=(columns * width, rows * height), layout="constrained")
    return fig, [fig.add_subplot(rows, columns, number + 1) for number in range(count)]


def _image(
    ax: Any, image: np.ndarray, title: str, quantity: str, cmap: str = "inferno", **scale: Any
) -> None:
    ax.set(title=title, xlabel="x (px)", ylabel="y (px)", facecolor="0.3")
    shown = ax.imshow(image, origin="lower", cmap=cmap, interpolation="nearest", **scale)
    ax.figure.colorbar(shown, ax=ax, label=quantity)


def _finish(ax: Any, xlabel: str, ylabel: str, title: str = "") -> None:
    ax.set(xlabel=xlabel, ylabel=ylabel, title=title)
    ax.grid(alpha=0.25)


def _with_legend(fig: Figure) -> Figure:
    """Add one legend for all panels, below them, where it hides no curve."""
    lines = {str(line.get_label()): line for ax in fig.axes for line in ax.lines}
    columns = 1 + len(fig.axes[:2]) if max(map(len, lines)) < 25 else len(fig.axes[:2])
    fig.legend(lines.values(), lines, loc="outside lower center", ncols=columns, frameon=False)
    return fig


def _style(number: int) -> dict[str, Any]:
    return _STYLES[number % len(_STYLES)]


def _literal(text: str) -> str:
    """Keep matplotlib from reading a user's label as mathematics."""
    return str(text).replace("$", r"\$")
