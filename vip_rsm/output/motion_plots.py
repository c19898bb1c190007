"""Figures of several epochs. Places are north + i east, in mas; east is drawn to the left."""

import numpy as np
from astropy.time import Time
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from .figure import Figure, label_axes, line_style, literal, panels, with_legend

VERDICTS = ("bound", "background", "undecided", "neither")


def plot_motion(
    mjd: np.ndarray,
    places: np.ndarray,
    covariances: np.ndarray,
    track_mjd: np.ndarray,
    tracks: dict[str, np.ndarray],
    title: str,
) -> Figure:
    fig, (sky, east, north) = panels(3, 4.0, 4.0)
    north_err, east_err = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)).T
    years, track_years = _years(mjd), _years(track_mjd)
    for number, (name, track) in enumerate(tracks.items()):
        style = line_style(number, marker="")
        sky.plot(track.imag, track.real, label=name, **style)
        east.plot(track_years, track.imag, **style)
        north.plot(track_years, track.real, **style)
    sky.errorbar(places.imag, places.real, north_err, east_err, "ko", markersize=3, linewidth=1)
    for ax, values, errors, name in (
        (east, places.imag, east_err, "east"),
        (north, places.real, north_err, "north"),
    ):
        ax.errorbar(years, values, errors, fmt="ko", markersize=3, linewidth=1)
        ax.ticklabel_format(useOffset=False)
        ax.locator_params("x", nbins=4)
        label_axes(ax, "year", f"{name} (mas)")
    _as_sky(sky)
    fig.suptitle(title)
    fig.legend(*sky.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return fig


def plot_field(paths: list[np.ndarray], names: list[str], verdicts: list[str]) -> Figure:
    fig, (ax,) = panels(1, 6.0, 6.0)
    ax.plot(0, 0, "k*", markersize=10, label="the star")
    for path, name, verdict in zip(paths, names, verdicts, strict=True):
        style = line_style(VERDICTS.index(verdict), linestyle="-")
        ax.plot(path.imag, path.real, label=verdict, linewidth=0.8, **style)
        place = path[0].imag, path[0].real
        ax.annotate(literal(name), place, (4, 4), textcoords="offset points", fontsize=8)
    _as_sky(ax)
    ax.set_title("Each source's path, numbered at its first epoch")
    return with_legend(fig)


def plot_stack(
    maps: list[tuple[np.ndarray, np.ndarray, float]],
    mjd: np.ndarray,
    scrambled: np.ndarray,
    best: float,
) -> Figure:
    """Each map comes with the pixels x + iy of the planet and then of its orbit, and the FWHM."""
    fig, (*axes, chance) = panels(len(maps) + 1, 3.6, 3.4)
    dates = Time(mjd, format="mjd", scale="tai").strftime("%Y-%m-%d")
    for ax, (score, pixels, fwhm), date in zip(axes, maps, dates, strict=True):
        shown = ax.imshow(score, origin="lower", cmap="RdBu_r", vmin=-5, vmax=5)
        ax.set(title=date, xlabel="x (px)", ylabel="y (px)", facecolor="0.85", autoscale_on=False)
        ax.plot(pixels[1:].real, pixels[1:].imag, "k--", linewidth=0.7)
        for pixel in pixels[:1]:
            ax.add_patch(Circle((pixel.real, pixel.imag), fwhm, fill=False, linewidth=1.2))
    fig.colorbar(shown, ax=fig.axes, label="score", shrink=0.6)
    chance.hist(scrambled, 15, color="0.7", label="scrambled epochs")
    chance.axvline(best, color=line_style(1)["color"], label="this orbit")
    chance.set(xlabel="best stacked score", ylabel="searches")
    chance.margins(y=0.35)
    chance.legend(loc="upper center", framealpha=1)
    return fig


def _years(mjd: np.ndarray) -> np.ndarray:
    return Time(mjd, format="mjd", scale="tai").decimalyear


def _as_sky(ax: Axes) -> None:
    ax.set_aspect("equal", "datalim")
    ax.invert_xaxis()
    label_axes(ax, "east (mas)", "north (mas)")
