"""Figures of maps and of measured sources."""

import numpy as np
from astropy.table import QTable
from matplotlib import colors, patches
from matplotlib.axes import Axes

from .figure import Figure, label_axes, line_style, literal, panels, show_image

MARKED = 10  # candidates


def plot_result(
    image: np.ndarray,
    snr_map: np.ndarray | None,
    searched: np.ndarray,
    legend: tuple[str, str, float],
    candidates: QTable,
    star_xy: tuple[float, float],
    fwhm: float,
) -> Figure:
    fig, axes = panels(1 if snr_map is None else 2, 5.2, 4.3)
    title, quantity, power = legend
    norm = colors.PowerNorm(power, 0, 1)
    show_image(axes[0], np.ma.masked_where(~searched, image), title, quantity, norm=norm)
    if snr_map is not None:
        show_image(axes[1], np.ma.masked_where(~searched, snr_map), "S/N map", "S/N", vmin=0)
    radius = 1.2 * fwhm
    for ax in axes:
        ax.plot(*star_xy, "*", color="white")
        for number, (x, y) in enumerate(candidates["x", "y"][:MARKED], 1):
            ax.add_patch(patches.Circle((x, y), radius, fill=False, color="cyan", linewidth=0.9))
            ax.text(x + 0.8 * radius, y + 0.8 * radius, str(number), color="cyan", clip_on=True)
    return fig


def plot_companion(
    before: np.ndarray,
    after: np.ndarray,
    x: float,
    y: float,
    fwhm: float,
    caption: str,
    spectrum: QTable | None,
) -> Figure:
    fig, axes = panels(2 if spectrum is None else 3, 4.4, 3.6)
    limit, reach = 1.2 * abs(before[round(y), round(x)]), 3 * fwhm
    for ax, image, title in zip(
        axes, (before, after), ("KLIP residuals", "Source subtracted"), strict=False
    ):
        show_image(ax, image, title, "counts", cmap="RdBu_r", vmin=-limit, vmax=limit)
        ax.add_patch(patches.Circle((x, y), fwhm / 2, fill=False, linewidth=0.8))
        ax.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach))
    if spectrum is not None:
        show_spectrum(axes[2], spectrum)
    fig.suptitle(literal(caption))
    return fig


def show_spectrum(ax: Axes, spectrum: QTable) -> None:
    places, label = spectrum["wavelength"].value, "wavelength (µm)"
    if np.isnan(places).any():
        places, label = np.arange(len(spectrum)), "channel"
    name = "contrast" if "contrast" in spectrum.colnames else "flux"
    ax.errorbar(places, spectrum[name], spectrum[name + "_err"], **line_style(0, linestyle=":"))
    ax.axhline(0, color="0.5", linewidth=0.8)
    label_axes(ax, label, name, "Spectrum")
