"""Forward models of a ring's sources, as templates for their patches."""

import math

import numpy as np

from ...core.derotation import TAP_REACH, TAPS, Canvas
from ...core.geometry import Annulus, arc_margin, radius_image
from ...core.lanes import SINGLES as LANES
from ...data.optics.psf import PSF
from .band import BandFit
from .drawing import BATCH, Layout, draw
from .probes import Probes
from .response import ForwardModel, RowSpectra

_MODES_IN_CACHE = 384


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
    layout = Layout(
        *(*_storage(band), band.dx, band.dy),
        *(probes.first, probes.images, probes.radial_weights(r)),
        *(theta / 360, ranks, band.windows(low, span)),
    )

    templates = np.zeros((len(fit.residuals), *ranks.shape), np.float32)
    shared = RowSpectra(fit, probes, r, theta)
    for block in fit.blocks:
        model, angles = ForwardModel(block, shared), fit.angles[block.span]
        n_modes = 1 if block.modes is None else block.modes.values.shape[1] + 1
        step = BATCH * math.ceil(
            len(angles) / BATCH / math.ceil(len(angles) * n_modes / _MODES_IN_CACHE)
        )
        for frames in (slice(first, first + step) for first in range(0, len(angles), step)):
            out, weights = templates[block.span][frames], fit.weights[block.span][frames]
            batches = _batches(angles[frames], span.mean() + 2 * margin)
            least, most = np.sort(angles[frames][batches]).T[[0, -1], :, None]
            windows = band.windows(low - margin - most, span + 2 * margin + most - least)
            draw(layout, model.respond(frames), angles[frames], weights, batches, windows, out)
    return templates[:, :, :n_sources]


def _sectors(band: Annulus, ranks: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the first azimuth and the span of the patches of each group of sources."""
    offsets = (band.azimuth[ranks] - theta[::LANES].repeat(LANES) + 180) % 360 - 180
    offsets = np.where(ranks >= 0, offsets, 0).reshape(len(ranks), -1, LANES)
    return theta[::LANES] + offsets.min(axis=(0, 2)) - 1e-6, np.ptp(offsets, axis=(0, 2)) + 2e-6


def _storage(band: Annulus) -> tuple[int, np.ndarray, np.ndarray]:
    """Return a canvas's side, its pixels' slots and the band's; a row of taps has four in a row."""
    side, places = Canvas.around(band)
    radius = radius_image((side, side))
    read = (radius >= band.inner - TAPS) & (radius < band.outer + TAPS)
    slots = read.ravel().cumsum().astype(np.uint32)
    return side, slots, slots[places]


def _batches(angles: np.ndarray, widest: float) -> np.ndarray:
    """Return rows of consecutive frames that turn by at most `widest`, padded with their last."""
    turned = np.abs(np.diff(angles, prepend=angles[0])).cumsum()
    lasts = (
        np.minimum(turned.searchsorted(turned + widest, "right"), np.arange(len(angles)) + BATCH)
        - 1
    )
    firsts = [0]
    while (following := lasts[firsts[-1]] + 1) < len(angles):
        firsts.append(following)
    return np.minimum(np.add.outer(firsts, np.arange(BATCH)), lasts[firsts, None])
