"""Forward models drawn, and derotated, on their own patches only.

A band's pixels are sorted by azimuth, so the patches of sixteen neighbouring sources lie in one
short window of them, before and after derotation. The kernels treat those sources together.
"""

import math
from typing import NamedTuple

import numpy as np

from ..core.compiled import kernel
from ..core.derotation import TAP_REACH, TAPS, Canvas, find_taps
from ..core.geometry import Annulus, arc_margin
from ..core.lanes import SINGLES as LANES
from ..core.lanes import aligned_zeros, load, store, zeros
from ..observation.psf import PSF
from .band import BandFit
from .probes import OVERSAMPLING, Probes
from .response import ForwardModel, Response

_MODES_IN_CACHE = 384


class _Layout(NamedTuple):
    """The band, its probes and the sources, as the kernels take them."""

    canvas: Canvas
    dx: np.ndarray
    dy: np.ndarray
    first_probe: np.ndarray
    probe_images: np.ndarray
    radial_weights: np.ndarray
    turns: np.ndarray  # each source's azimuth, from 0 to 1
    patch_ranks: np.ndarray
    patch_windows: np.ndarray  # per group of sources


def forward_templates(
    fit: BandFit,
    psf: PSF,
    radius: float,
    r: np.ndarray,
    theta: np.ndarray,
    ranks: np.ndarray,
    zoom: float = 1,
) -> np.ndarray:
    """Return the derotated residuals (frame, pixel, source) of unit sources.

    The sources, best given in order of azimuth, have ``radius <= r <= radius + 1``. The columns
    of `ranks` give their patches, as `Annulus.patches` does. `zoom` is as for `Probes`.
    """
    band, n_sources = fit.band, len(r)
    padded = np.arange(n_sources + -n_sources % LANES).clip(max=n_sources - 1)
    r, theta, ranks = r[padded], theta[padded] % 360, ranks.take(padded, axis=1)
    low, span = _sectors(band, ranks, theta)
    margin = arc_margin(band.inner, band.inner, TAP_REACH)
    probes = Probes(band, fit.shown, psf, radius, zoom)
    layout = _Layout(
        *(Canvas.around(band), band.dx, band.dy),
        *(probes.first, probes.images, probes.radial_weights(r)),
        *(theta / 360, ranks, band.windows(low, span)),
    )

    templates = np.zeros((len(fit.residuals), *ranks.shape), np.float32)
    for block in fit.blocks:
        model = ForwardModel(block, probes, r, theta)
        angles = block.angles[block.science]
        windows = band.windows(low - margin - angles[:, None], span + 2 * margin)
        n_modes = 1 if block.modes is None else block.modes.values.shape[1] + 1
        step = math.ceil(len(angles) / math.ceil(len(angles) * n_modes / _MODES_IN_CACHE))
        for frames in (slice(first, first + step) for first in range(0, len(angles), step)):
            out, weights = templates[block.span][frames], fit.weights[block.span][frames]
            _draw(layout, model.respond(frames), angles[frames], weights, windows[frames], out)
    return templates[:, :, :n_sources]


def _sectors(band: Annulus, ranks: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first azimuth and the span of the patches of each group of sources."""
    offsets = (band.azimuth[ranks] - theta[::LANES].repeat(LANES) + 180) % 360 - 180
    offsets = np.where(ranks >= 0, offsets, 0).reshape(len(ranks), -1, LANES)
    return theta[::LANES] + offsets.min(axis=(0, 2)) - 1e-6, np.ptp(offsets, axis=(0, 2)) + 2e-6


@kernel
def _draw(
    layout: _Layout,
    response: Response,
    angles: np.ndarray,
    weights: np.ndarray,
    windows: np.ndarray,
    out: np.ndarray,
) -> None:
    patch_ranks, n_pixels = layout.patch_ranks, len(layout.dx)
    probe_weights = aligned_zeros(2 * response.track.shape[1] // OVERSAMPLING, LANES, np.float32)
    side = layout.canvas.side
    residuals = aligned_zeros(side**2, LANES, np.float32)
    derotated = aligned_zeros(n_pixels + 1, LANES, np.float32)
    for frame in range(len(angles)):
        taps = find_taps(side, angles[frame], layout.dx, layout.dy)
        for group in range(len(layout.patch_windows)):
            first, window = group * LANES, windows[frame, group]
            _weigh_probes(layout, response.track[frame], first, window, probe_weights)
            _sum_images(
                layout, response, frame, first, window, probe_weights, weights[frame], residuals
            )
            _derotate_window(residuals, side, taps, layout.patch_windows[group], derotated)
            for pixel in range(len(patch_ranks)):
                for lane in range(LANES):  # rank -1 reads the spare row of zeros
                    out[frame, pixel, first + lane] = derotated[
                        patch_ranks[pixel, first + lane], lane
                    ]


@kernel
def _weigh_probes(
    layout: _Layout, track: np.ndarray, source: int, window: np.ndarray, out: np.ndarray
) -> None:
    """Fill in the weights that give u, for the probes that a window sees, from its first on."""
    start, size, n_azimuths = window[0], window[1], len(track) // OVERSAMPLING
    first, last = layout.first_probe[start], layout.first_probe[(start + size - 1) % len(layout.dx)]
    passed = n_azimuths - 1 if 2 * size > len(layout.dx) else (last - first) % n_azimuths
    for lane in range(LANES):
        position = layout.turns[source + lane] * len(track)
        index = (int(position) - first * OVERSAMPLING) % len(track)
        fraction = np.float32(position - int(position))
        for row in range(passed + layout.probe_images.shape[2]):
            below, above = track[np.uint32(index)], track[index + 1 - len(track)]
            out[row, lane] = below + fraction * (above - below)
            index += len(track) - OVERSAMPLING if index < OVERSAMPLING else -OVERSAMPLING


@kernel
def _sum_images(
    layout: _Layout,
    response: Response,
    frame: int,
    source: int,
    window: np.ndarray,
    probe_weights: np.ndarray,
    pixel_weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill in p, the sum of probes and modes, on a window of the canvas."""
    images, first_probe, modes = layout.probe_images, layout.first_probe, response.modes
    amplitudes, radial, n_sources = (
        response.amplitudes[frame],
        layout.radial_weights,
        len(layout.turns),
    )
    places = layout.canvas.places
    n_azimuths = response.track.shape[1] // OVERSAMPLING
    for position in range(window[0], window[0] + window[1]):
        pixel = np.uint32(position if position < len(images) else position - len(images))
        passed = first_probe[pixel] - first_probe[window[0]]
        row = passed if passed >= 0 else passed + n_azimuths
        # One sum per probe radius.
        arc0, arc1, arc2, arc3, total = zeros(out), zeros(out), zeros(out), zeros(out), zeros(out)
        for probe in range(images.shape[2]):
            weight = load(probe_weights, (row + probe) * LANES)
            arc0 += images[pixel, 0, probe] * weight
            arc1 += images[pixel, 1, probe] * weight
            arc2 += images[pixel, 2, probe] * weight
            arc3 += images[pixel, 3, probe] * weight
        for mode in range(len(amplitudes)):
            total += modes[pixel, frame, mode] * load(amplitudes, mode * n_sources + source)
        for radius, arc in enumerate((arc0, arc1, arc2, arc3)):
            total += arc * load(radial, radius * n_sources + source)
        store(out, places[pixel] * LANES, pixel_weights[pixel] * total)


@kernel
def _derotate_window(
    values: np.ndarray, side: int, taps: tuple, window: np.ndarray, out: np.ndarray
) -> None:
    corners, along_x, along_y = taps
    for position in range(window[0], window[0] + window[1]):
        pixel = np.uint32(position if position < len(corners) else position - len(corners))
        total = zeros(out)
        for row in range(TAPS):
            line, start = zeros(out), corners[pixel] + row * side
            for column in range(TAPS):
                line += along_x[column, pixel] * load(values, (start + column) * LANES)
            total += along_y[row, pixel] * line
        store(out, pixel * LANES, total)
