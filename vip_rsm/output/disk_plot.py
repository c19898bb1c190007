"""The figure of a disk."""

import numpy as np
from matplotlib.axes import Axes

from .figure import Figure, panels, scale_bar, show_image


def plot_disk(
    image: np.ndarray,
    error: np.ndarray,
    residuals: np.ndarray,
    star_xy: tuple[float, float],
    pixel_scale: float | None,
) -> Figure:
    fig, axes = panels(3, 4.6, 3.8)
    unseen, top = error == 0, image.max() or error.max()
    image, error, residuals = (np.ma.masked_where(unseen, e) for e in (image, error, residuals))
    show_image(axes[0], image, "Extended light", "counts per pixel", vmin=0, vmax=top)
    most = np.quantile(error.compressed(), 0.97)
    show_image(axes[1], error, "Its 1σ error", "counts per pixel", vmin=0, vmax=most)
    show_image(axes[2], residuals, "Residuals", "S/N", "RdBu_r", vmin=-5, vmax=5)
    rows, columns = (np.flatnonzero(~unseen.all(axis=axis)) for axis in (1, 0))
    for ax in axes:
        ax.plot(*star_xy, "*", color="white")
        ax.set(xlim=(columns[0] - 3, columns[-1] + 3), ylim=(rows[0] - 3, rows[-1] + 3))
        _bearings(ax, float(np.ptp(columns) + 6), pixel_scale)
    return fig


def _bearings(ax: Axes, width: float, pixel_scale: float | None) -> None:
    """Draw a scale bar and a compass in the lower corners."""
    (length, label), where = scale_bar(width, pixel_scale), ax.transAxes
    ax.plot([0.03, 0.03 + length / width], [0.03, 0.03], color="white", transform=where)
    ax.plot([0.97, 0.97, 0.9], [0.1, 0.03, 0.03], color="white", transform=where)
    for x, y, text in ((0.03, 0.05, label), (0.95, 0.115, "N"), (0.86, 0.015, "E")):
        ax.text(x, y, text, color="white", transform=where, fontsize="small")
