"""Figures of maps and of measured sources."""

import numpy as np
from astropy.table import QTable
from matplotlib import colors, patches
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .figure import Figure, label_axes, line_style, literal, panels, show_image

MARKED = 10  # candidates
POSSIBLE = 0.05  # false-alarm probability under which a candidate is worth a look
SOURCE: dict = {"color": "cyan", "linewidth": 1.4, "linestyle": "-"}
NOISE: dict = {"color": "0.75", "linewidth": 0.9, "linestyle": ":"}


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
    chances = candidates.columns.get("false_alarm_probability", np.zeros(len(candidates)))
    for ax in axes:
        ax.plot(*star_xy, "*", color="white")
        marked = zip(candidates["x", "y"][:MARKED], chances, strict=False)
        for number, ((x, y), chance) in enumerate(marked, 1):
            style = NOISE if chance >= POSSIBLE else SOURCE
            ax.add_patch(patches.Circle((x, y), 1.2 * fwhm, fill=False, **style))
            # The label goes on the side away from the star, unless that is beyond the edge.
            step = (1.2 * fwhm + len(image) / 35) * np.exp(
                1j * np.angle(complex(x, y) - complex(*star_xy))
            )
            for turn in (1, 1j, -1j):
                at = complex(x, y) + step * turn
                if 2 < at.real < image.shape[1] - 3 and 2 < at.imag < len(image) - 3:
                    break
            ax.text(at.real, at.imag, str(number), color=style["color"], ha="center", va="center")
    if any(chances[:MARKED] >= POSSIBLE):
        keys = Line2D([], [], color="c"), Line2D([], [], color="0.4", linestyle=":")
        labels = f"false-alarm probability under {POSSIBLE}", "most likely noise"
        fig.legend(keys, labels, loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    return fig


def plot_companion(
    maps: list[np.ndarray],
    labels: tuple[str, str],
    x: float,
    y: float,
    fwhm: float,
    caption: str,
    spectrum: QTable | None,
) -> Figure:
    """The `maps` are with the source and without it; `labels` are their name and unit."""
    fig, axes = panels(2 if spectrum is None else 3, 4.4, 3.6)
    (name, unit), limit, reach = labels, 1.2 * abs(maps[0][round(y), round(x)]), 3 * fwhm
    for ax, image, title in zip(axes, maps, (name, "Source subtracted"), strict=False):
        show_image(ax, image, title, unit, cmap="RdBu_r", vmin=-limit, vmax=limit)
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
