"""Derotated patches of residuals, and their templates, for one ring."""

import math
from dataclasses import dataclass

import numpy as np

from ..derotation import TAP_REACH, derotate, derotate_picks
from ..geometry import Annulus, ring_pixels, to_polar
from ..inputs.sequence import ADISequence
from ..techniques.band import Block
from ..techniques.forward_model import ForwardModel

GROUP = 16  # neighbouring ring pixels whose forward models share a window


@dataclass(frozen=True, eq=False)
class RingPatches:
    """`band` has the axes (frame, pixel); `patches` and `templates` (frame, pixel, position)."""

    band: np.ndarray
    patches: np.ndarray
    templates: np.ndarray


def patch_pixels(sequence: ADISequence, ring: int, crop: int) -> Annulus:
    """Return the pixels that the patches and the band of a ring cover."""
    reach = max(math.ceil(crop // 2 * math.sqrt(2)), round(sequence.fwhm) // 2)
    return sequence.pixels(ring - reach, ring + 1 + reach)


def source_pixels(sequence: ADISequence, pixels: Annulus) -> Annulus:
    """Return the pixels that the derotation of `pixels` reads."""
    margin = math.ceil(TAP_REACH)
    return sequence.pixels(math.floor(pixels.inner) - margin, math.ceil(pixels.outer) + margin)


def cut_patches(
    sequence: ADISequence, ring: int, crop: int, pixels: Annulus, derotated: np.ndarray
) -> RingPatches:
    """Cut residuals given on `pixels` into patches, with the plain PSF as their template."""
    ranks = pixels.patches(ring_pixels(ring), crop)
    patches = np.pad(derotated, [(0, 0), (0, 1)]).take(ranks, axis=1)  # rank -1 reads the 0
    psf = (sequence.psf.cropped(crop).reshape(-1, 1) * (ranks >= 0)).astype(np.float32)
    band = derotated.take(sequence.band(ring).take(pixels.lookup()), axis=1)
    return RingPatches(band, patches, np.broadcast_to(psf, patches.shape))


def derotate_blocks(
    sequence: ADISequence, blocks: list[Block], band: Annulus, wanted: Annulus
) -> np.ndarray:
    residuals = np.concatenate([block.residuals for block in blocks])
    return derotate(residuals, band, sequence.angles, wanted)


def forward_templates(
    sequence: ADISequence, blocks: list[Block], ring: int, crop: int
) -> np.ndarray:
    """Return the forward model of each ring pixel, derotated on its own patch only."""
    band, centres = sequence.band(ring), ring_pixels(ring)
    ranks = band.patches(centres, crop)
    r, theta = to_polar(centres.dx, centres.dy, (0, 0))
    reach = crop // 2 * math.sqrt(2) + TAP_REACH
    groups = np.array_split(np.arange(len(centres)), math.ceil(len(centres) / GROUP))

    templates = np.empty((len(sequence), *ranks.shape), np.float32)
    for block in blocks:
        model = ForwardModel(block, band, sequence.psf, ring + 0.5)
        for group in (slice(members[0], members[-1] + 1) for members in groups):
            window, response = model.respond(r[group], theta[group], reach)
            needed = np.unique(ranks[:, group])
            needed = needed[needed >= 0]
            picks = np.where(ranks[:, group] >= 0, needed.searchsorted(ranks[:, group]), -1)
            templates[block.span, :, group] = derotate_picks(
                response,
                band.lookup(window),
                sequence.angles[block.span],
                band.dx[needed],
                band.dy[needed],
                picks,
            )
    return templates
