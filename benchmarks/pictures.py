"""The pictures of the README and of the primer, from the real β Pic sequence."""

import numpy as np
from common import FIGURES, planet_free
from matplotlib import colors, patches
from scipy import ndimage, stats

import vip_rsm
from vip_rsm.output.curve_plots import depth_axis
from vip_rsm.output.figure import label_axes, line_style, panels

data = vip_rsm.datasets.beta_pic()
result = vip_rsm.auto_rsm(data.observation, verbose=False)
planet = result.companions()[0]
SIGNED = {"cmap": "RdBu_r", "vmin": -5, "vmax": 5}


def show(ax, image, title, label=None, turned=0.0, **scale):
    """Draw an image, with the planet circled where it is in a frame of that angle."""
    shown = ax.imshow(np.where(result.searched, image, np.nan), origin="lower", **scale)
    ax.set(title=title, xticks=[], yticks=[], facecolor="0.85")
    at = 50 + 50j + planet.r * np.exp(1j * np.radians(planet.theta - turned))
    ax.add_patch(patches.Circle((at.real, at.imag), 6, fill=False, color="#00b050", linewidth=1.4))
    if label:
        ax.figure.colorbar(shown, label=label, shrink=0.85)


def save(fig, name):
    fig.savefig(FIGURES / f"{name}.png", dpi=90)


def rotation():
    fig, axes = panels(4, 3.0, 3.2, columns=4)
    cube, angles = data.cube, data.angle_list
    left = vip_rsm.AnnularPCA(10, asize=5).subtract(cube.astype(float), angles, data.fwhm)
    upright = np.array(
        [ndimage.rotate(f, -a, reshape=False) for f, a in zip(left, angles, strict=True)]
    )
    show(
        axes[0], cube[0], "One frame", turned=angles[0], cmap="inferno", norm=colors.PowerNorm(0.5)
    )
    scale = {"cmap": "RdBu_r", "vmin": -25, "vmax": 25}
    for ax, some, when in ((axes[1], slice(5), "early"), (axes[2], slice(-5, None), "late")):
        show(
            ax,
            left[some].mean(axis=0),
            f"Less the speckles, {when}",
            turned=angles[some].mean(),
            **scale,
        )
    show(axes[3], upright.mean(axis=0), "Turned back, and averaged", **scale)
    save(fig, "primer_rotation")


def maps():
    fig, axes = panels(3, 4.0, 3.4)
    snr, rsm = (each(data.observation, verbose=False) for each in (vip_rsm.snr_map, vip_rsm.rsm))
    show(axes[0], snr, "VIP's S/N map", "S/N", cmap="inferno", vmin=0)
    show(axes[1], rsm, "The RSM map: rsm", "probability", cmap="inferno", vmin=0, vmax=1)
    show(axes[2], result.score, "The whitened search: auto_rsm", "score", cmap="inferno", vmin=0)
    save(fig, "primer_maps")


def false_alarms():
    fig, (true, null, curve) = panels(3, 4.0, 3.4)
    without = planet_free("betapic")
    noise = vip_rsm.auto_rsm(without.cube, -without.angle_list, without.psf, verbose=False)
    show(true, result.score, "With the true angles", "score", **SIGNED)
    show(null, noise.score, "Reversed: a null", "score", **SIGNED)
    null.patches[0].remove()
    scores = np.linspace(2.5, 5, 100)
    curve.semilogy(scores, result._false_alarms.probability(scores), **line_style(0, marker=""))
    label_axes(curve, "score of a peak", "false-alarm probability", "Anywhere in this frame")
    curve.yaxis.set_major_formatter("{x:g}")
    save(fig, "primer_false_alarms")


def limits():
    fig, (left, right) = panels(2, 5.4, 3.6)
    scores = np.linspace(-3.5, 10, 300)
    for number, (mean, label) in enumerate(((0, "noise"), (5, "50 % pass"), (6.28, "90 % pass"))):
        style = line_style(number - 1, marker="") if number else {"color": "0.5"}
        left.plot(scores, stats.norm.pdf(scores, mean), label=label, **style)
    left.axvline(5, color="k", linewidth=0.8, label="threshold")
    left.set(yticks=[], ylim=(0, 0.58))
    label_axes(left, "score", "how often", "Noise, and planets of two fluxes")
    left.legend(ncols=2, loc="upper left", frameon=False, fontsize=9, columnspacing=0.8)
    for number, share in enumerate((0.5, 0.9)):
        contrast_curve(right, result.limits(completeness=share), f"{share:.0%} complete", number)
    depth_axis(right, "contrast")
    right.legend(frameon=False)
    save(fig, "primer_limits")


def contrast_curve(ax, curve, label, number=0):
    ax.plot(curve["separation"], curve["contrast"], label=label, **line_style(number, marker=""))
    label_axes(ax, "separation (arcsec)", "contrast", "5σ limits")


def readme():
    fig, (left, right) = panels(2, 5.0, 3.4)
    show(left, result.score, "β Pictoris, VLT/NACO", "S/N", cmap="inferno", vmin=0, vmax=20)
    contrast_curve(right, result.limits(), "limit")
    (row,) = planet.table()
    right.plot(row["separation"], row["contrast"], "o", color="#00b050", label="β Pic b")
    depth_axis(right, "contrast")
    right.legend(frameon=False)
    save(fig, "beta_pic")


if __name__ == "__main__":
    for draw in (rotation, maps, false_alarms, limits, readme):
        draw()
