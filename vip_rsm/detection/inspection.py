"""A look at the template that a technique uses."""

import numpy as np
from numpy.typing import ArrayLike

from ..core import checks
from ..core.geometry import ring_pixels, star_pixel
from ..observation.observation import Frames
from ..observation.preparation import sequence_of
from ..observation.sequence import Source
from ..techniques.registry import TechniqueLike, as_technique
from .settings import Settings
from .workspace import Workspace


def forward_model(
    cube: Frames,
    angle_list: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    fwhm: float | None = None,
    *,
    xy: tuple[int, int],
    technique: TechniqueLike = "klip-fm",
    crop: int | None = None,
) -> np.ndarray:
    """Return what a technique leaves of a faint source of unit flux at the pixel `xy`.

    The other arguments are those of `fmmf`. The result is the derotated template (frame, y, x),
    `crop` pixels wide and centred on `xy`, with frames in order of rising angle. It is 0 outside
    a band technique's band, and the plain PSF for a technique without a forward model.
    """
    sequence = sequence_of(cube, angle_list, psf, fwhm)
    position = checks.position("xy", xy) - sequence.grid.offset
    dx, dy = np.rint(position).astype(int) - star_pixel(sequence.shape)
    ring = checks.integer("the ring of xy", int(np.hypot(dx, dy)), 1, int(sequence.outer) - 2)
    settings = Settings.resolve(sequence, as_technique(technique), ring, ring, crop=crop)
    side = settings.patch.side
    templates = Workspace(sequence).patches(settings.techniques[0], ring, side).templates
    passed = sequence.dimmed(Source(float(np.hypot(dx, dy)), 0, 1)).flux
    return passed * templates[:, :, ring_pixels(ring).ranks(dx, dy)].reshape(-1, side, side)
