"""Forward models drawn, and derotated, on their own patches only.

A band's pixels are sorted by azimuth, so the patches of sixteen neighbouring sources lie in one
short window of them, before and after derotation. The kernels treat those sources together.
"""

import math
from typing import NamedTuple

import numpy as np

from ..compiled import kernel
from ..derotation import TAP_REACH, TAPS, find_taps
from ..geometry import Annulus, arc_margin, to_pixel
from ..inputs.psf import PSF
from ..lanes import LANES, add_row, empty_rows, store_sum, zeros
from .band import Block
from .forward_model import ForwardModel, Response
from .probes import OVERSAMPLING, Probes

_MODES_IN_CACHE = 384


class _Layout(NamedTuple):
    """The band, its probes and the sources, as the kernels take them."""

    lookup: np.ndarray
    dx: np.ndarray
    dy: np.ndarray
    first_probe: np.ndarray
    probe_images: np.ndarray
    radial_weights: np.ndarray
    turns: np.ndarray  # each source's azimuth, from 0 to 1
    patch_ranks: np.ndarray
    patch_windows: np.ndarray  # per group of sources


def forward_templates(
    blocks: list[Block],
    band: Annulus,
    psf: PSF,
    radius: float,
    r: np.ndarray,
    theta: np.ndarray,
    crop: int,
) -> np.ndarray:
    """Return the derotated residuals (frame, pixel, source) of unit sources.

    The sources, best given in order of azimuth, have ``radius <= r <= radius + 1``. Each patch
    is centred on the pixel nearest to its source.
    """
    n_sources = len(r)
    r, theta = (np.pad(values, (0, -n_sources % LANES), "edge") for values in (r, theta % 360))
    ranks = band.patches(*np.rint(to_pixel(r, theta, (0, 0))).astype(int), crop)
    low, span = _sectors(band, ranks, theta)
    margin = arc_margin(band.inner, band.inner, TAP_REACH)
    probes = Probes(band, psf, radius)
    layout = _Layout(
        *(band.lookup(), band.dx, band.dy),
        *(probes.first, probes.images, probes.radial_weights(r)),
        *(theta / 360, ranks, band.windows(low, span)),
    )

    templates = np.zeros((blocks[-1].span.stop, *ranks.shape), np.float32)
    for block in blocks:
        model = ForwardModel(block, probes, r, theta)
        angles = block.angles[block.science]
        windows = band.windows(low - margin - angles[:, None], span + 2 * margin)
        n_modes = 1 if block.modes is None else block.modes.values.shape[1] + 1
        step = math.ceil(len(angles) / math.ceil(len(angles) * n_modes / _MODES_IN_CACHE))
        for frames in (slice(first, first + step) for first in range(0, len(angles), step)):
            out = templates[block.span][frames]
            _draw(layout, model.respond(frames), angles[frames], windows[frames], out)
    return templates[:, :, :n_sources]


def _sectors(band: Annulus, ranks: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first azimuth and the span of the patches of each group of sources."""
    offsets = (band.azimuth[ranks] - theta[::LANES].repeat(LANES) + 180) % 360 - 180
    offsets = np.where(ranks >= 0, offsets, 0).reshape(len(ranks), -1, LANES)
    return theta[::LANES] + offsets.min(axis=(0, 2)) - 1e-6, np.ptp(offsets, axis=(0, 2)) + 2e-6


@kernel
def _draw(
    layout: _Layout, response: Response, angles: np.ndarray, windows: np.ndarray, out: np.ndarray
) -> None:
    n_radii, n_modes = len(layout.radial_weights), response.amplitudes.shape[1]
    n_probes = n_radii * response.track.shape[1] // OVERSAMPLING
    probe_weights, amplitudes = empty_rows(2 * n_probes), empty_rows(n_modes)
    residuals, derotated = empty_rows(len(layout.dx)), empty_rows(len(layout.dx))
    for frame in range(len(angles)):
        ranks, weights = find_taps(layout.lookup, angles[frame], layout.dx, layout.dy)
        for group in range(len(layout.patch_windows)):
            start, size = windows[frame, group, 0], windows[frame, group, 1]
            for mode in range(n_modes):
                for lane in range(LANES):
                    amplitudes[mode, lane] = response.amplitudes[frame, mode, group * LANES + lane]
            _weigh_probes(layout, response.track[frame], group, start, size, probe_weights)
            _sum_images(layout, response, frame, start, size, probe_weights, amplitudes, residuals)
            _derotate_window(residuals, ranks, weights, layout.patch_windows[group], derotated)
            for pixel in range(len(layout.patch_ranks)):
                for lane in range(LANES):
                    rank = layout.patch_ranks[pixel, group * LANES + lane]
                    value = derotated[np.uint32(max(rank, 0)), lane]
                    out[frame, pixel, np.uint32(group * LANES + lane)] = value * (rank >= 0)


@kernel
def _weigh_probes(
    layout: _Layout, track: np.ndarray, group: int, start: int, size: int, out: np.ndarray
) -> None:
    """Fill in the weights that give u, for the probes that a window sees, from its first on."""
    n_radii, n_azimuths = len(layout.radial_weights), len(track) // OVERSAMPLING
    first, last = layout.first_probe[start], layout.first_probe[(start + size - 1) % len(layout.dx)]
    passed = n_azimuths - 1 if 2 * size > len(layout.dx) else (last - first) % n_azimuths
    n_rows = passed * n_radii + layout.probe_images.shape[1]
    for lane in range(LANES):
        source = group * LANES + lane
        position = layout.turns[source] * len(track)
        index = (int(position) - first * OVERSAMPLING) % len(track)
        fraction = np.float32(position - int(position))
        for row in range(0, n_rows, n_radii):
            below, above = track[index], track[index + 1 - len(track)]
            weight = below + fraction * (above - below)
            for radius in range(n_radii):
                out[np.uint32(row + radius), lane] = weight * layout.radial_weights[radius, source]
            index += len(track) - OVERSAMPLING if index < OVERSAMPLING else -OVERSAMPLING


@kernel
def _sum_images(
    layout: _Layout,
    response: Response,
    frame: int,
    start: int,
    size: int,
    probe_weights: np.ndarray,
    amplitudes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill in p, the sum of probes and modes, on a window of the frame."""
    images, first_probe, modes = layout.probe_images, layout.first_probe, response.modes
    n_radii, n_azimuths = len(layout.radial_weights), response.track.shape[1] // OVERSAMPLING
    for position in range(start, start + size):
        pixel = np.uint32(position if position < len(images) else position - len(images))
        passed = first_probe[pixel] - first_probe[start]
        row = n_radii * (passed if passed >= 0 else passed + n_azimuths)
        even = odd = zeros()  # two sums, so that one need not wait for the other
        for probe in range(0, images.shape[1] - 1, 2):
            even = add_row(probe_weights, row + probe, images[pixel, np.uint32(probe)], even)
            odd = add_row(probe_weights, row + probe + 1, images[pixel, np.uint32(probe + 1)], odd)
        if images.shape[1] % 2:
            even = add_row(probe_weights, row + images.shape[1] - 1, images[pixel, -1], even)
        for mode in range(len(amplitudes)):
            even, odd = odd, add_row(amplitudes, mode, modes[pixel, frame, mode], even)
        store_sum(out, pixel, even, odd)


@kernel
def _derotate_window(
    values: np.ndarray, ranks: np.ndarray, weights: np.ndarray, window: np.ndarray, out: np.ndarray
) -> None:
    for position in range(window[0], window[0] + window[1]):
        pixel = np.uint32(position if position < len(values) else position - len(values))
        even = odd = zeros()
        for tap in range(TAPS * TAPS):
            even, odd = odd, add_row(values, ranks[tap, pixel], weights[tap, pixel], even)
        store_sum(out, pixel, even, odd)
