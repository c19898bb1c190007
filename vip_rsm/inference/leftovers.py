"""What is left of a disk, or of a bright source with an imperfect PSF. It counts as noise."""

import numpy as np

from ..data.optics.psf import envelope
from ..noise.profile import MEDIAN_SQUARE
from .field import DiskLight
from .peaks import RINGS
from .residuals import Residuals

MOST = 0.02  # of a source's flux: the largest σ that its subtraction is taken to leave
LUMPS = 0.05  # the σ that is left of a resolved source, which is fitted as a Gaussian
FIRST_RING = 1.3  # FWHM, from which half of the PSF's own light may be left too
SHELLS = 3  # per FWHM
BRIDGING = 0.7  # of a point's noise, which drawing the disk under it adds


def disk_doubt(disk: DiskLight, noise: np.ndarray) -> np.ndarray:
    """Return the σ that a disk adds to a point's flux, which has this `noise` without it."""
    return np.hypot(disk.roughness * disk.level, np.minimum(disk.level / 3, BRIDGING * noise))


def widening(
    residuals: Residuals, score: np.ndarray, noise: np.ndarray, share: float = MOST
) -> np.ndarray:
    """Return the factor by which subtracted light raises the `noise`, a flux, at each pixel.

    That is measured, as the excess scatter of the `score` at each distance from a source. It is
    a median, and capped at a small `share` of the source, so that a neighbour cannot discount
    itself.
    """
    pixels, fwhm, sky = residuals.field.pixels, residuals.field.sequence.fwhm, residuals.sky
    fluxes = sky.flux.mean(axis=1) * residuals.instrument.throughput(sky.r)[0]
    offsets, added, seen = pixels.dx + 1j * pixels.dy, np.zeros(len(score)), score != 0
    rings = envelope(residuals.field.sequence.psf.image)
    if (disk := residuals.field.disk) is not None:
        added[seen] = (disk_doubt(disk, noise)[seen] / noise[seen]) ** 2
    least, measured = noise[seen].min(initial=np.inf), np.zeros(len(score))
    for place, flux, extent in zip(sky.places, fluxes, sky.extents, strict=True):
        if extent.any():
            size = fwhm + 2 * np.sqrt(np.linalg.eigvalsh(extent)[1])
            left = LUMPS * flux * np.exp(-0.5 * (np.abs(offsets - place) / size) ** 4)
            added[seen] += (left[seen] / noise[seen]) ** 2
        if share * flux < least:
            continue
        reach = max(fwhm * np.cbrt(RINGS / 3 * flux / least), np.sum(rings * flux > least))
        near = np.flatnonzero(seen & (np.abs(pixels.radius - abs(place)) < reach))
        distance = np.abs(offsets[near] - place)
        near, distance = near[distance < reach], distance[distance < reach] / fwhm
        shell = np.rint(SHELLS * distance).astype(int)
        counts, squares = np.bincount(shell), score[near] ** 2
        middles = np.minimum(counts.cumsum() - (counts + 1) // 2, len(near) - 1)
        variance = squares[np.lexsort((squares, shell))][middles] / MEDIAN_SQUARE
        # Twice the excess, since what is left is patchy; noise alone may reach 2.
        excess = 2 * np.maximum(variance - 2, 0)[shell]
        own = np.interp(np.maximum(distance, FIRST_RING) * fwhm, range(len(rings)), rings, right=0)
        most = flux * np.maximum(
            np.minimum(share, RINGS / 3 / np.maximum(distance, 1) ** 3), own / 2
        )
        measured[near] += np.minimum(excess, (most / noise[near]) ** 2 - 1).clip(0)
    # The noise model takes opposite speckles for twins, so what is left has a ghost there. Any
    # excess that was measured on that side includes it.
    ghosts = measured[pixels.ranks(-pixels.dx, -pixels.dy)]
    return np.sqrt(1 + added + np.maximum(measured, ghosts))
