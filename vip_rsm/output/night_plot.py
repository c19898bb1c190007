"""What an observer checks first."""

import numpy as np
from matplotlib import colors, ticker

from .figure import Figure, label_axes, line_style, show_image


def plot_night(
    mean_frame: np.ndarray,
    star_xy: tuple[float, float],
    psf: np.ndarray | None,
    angles: np.ndarray,
    noise: np.ndarray,
    halo: np.ndarray,
    transparency: np.ndarray,
) -> Figure:
    """The curves are by frame; a `transparency` of 0 or NaN marks one that is dropped."""
    fig = Figure(figsize=(10, 8.6), layout="constrained")
    rows = fig.add_gridspec(2, height_ratios=(1, 1.35))
    top, bottom = fig.add_subfigure(rows[0]), fig.add_subfigure(rows[1])
    frame_ax, psf_ax = top.subplots(1, 2)
    low, middle, high = np.nanpercentile(mean_frame, [1, 50, 100])
    norm = colors.AsinhNorm(max(abs(middle), (high - low) / 300) or 1, low, high)
    show_image(frame_ax, mean_frame, "Mean frame", "counts", norm=norm)
    frame_ax.plot(*star_xy, "+", color="cyan", markersize=12)
    if psf is None:
        psf_ax.text(0.5, 0.5, "No PSF: a Gaussian stands in", ha="center")
        psf_ax.set_axis_off()
    else:
        stretch = colors.PowerNorm(0.4, 0, 1)
        show_image(psf_ax, psf / psf.max(), "PSF, as used", "share of the peak", norm=stretch)

    frames, dropped = np.arange(len(angles)), ~(transparency > 0)
    axes = bottom.subplots(3, sharex=True)
    curves = {"angle (deg)": angles, "noise (counts)": noise, "transparency": transparency}
    for ax, (label, curve) in zip(axes, curves.items(), strict=True):
        ax.plot(frames, np.where(dropped, np.nan, curve), label="as used", **line_style(0))
        for number, frame in enumerate(frames[dropped]):
            name = None if number else "dropped"
            ax.axvspan(frame - 0.5, frame + 0.5, color="0.85", linewidth=0, label=name)
        label_axes(ax, "frame" if ax is axes[-1] else "", label)
    axes[-1].plot(frames, halo, label="the star's halo", **line_style(1, marker=""))
    axes[-1].set_ylim(bottom=0)
    axes[-1].xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    bottom.legend(
        *axes[-1].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return fig
