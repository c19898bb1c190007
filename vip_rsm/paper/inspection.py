"""A look at the template that a technique uses."""

import numpy as np
from numpy.typing import ArrayLike

from ..core import checks
from ..core.docstrings import documented
from ..core.geometry import ring_pixels, star_pixel
from ..data.cleaning.preparation import sequence_of
from ..data.night.observation import Frames, Observation
from ..data.night.spectra import Spectrum, coloured
from .settings import Settings
from .techniques.registry import TechniqueLike, as_technique
from .workspace import Workspace


@documented
def forward_model(
    cube: Frames,
    angle_list: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    fwhm: float | None = None,
    *,
    xy: tuple[int, int],
    technique: TechniqueLike = "klip-fm",
    crop: int | None = None,
    spectrum: Spectrum | None = None,
    scale_list: ArrayLike | None = None,
    cube_ref: ArrayLike | None = None,
) -> np.ndarray:
    """Return what a technique's subtraction leaves of a faint planet, frame by frame.

    Parameters
    ----------
    {cube, angle_list, psf, fwhm}
    xy : (int, int)
        The planet's pixel.
    {technique, crop, spectrum, scale_list, cube_ref}

    Returns
    -------
    ndarray
        The derotated patch (frame, y, x) around `xy`, for a flux of 1, with the frames in order of
        rising angle. It is 0 outside the ring's band, and the plain PSF for a technique without a
        forward model. A 4-D cube adds a first axis of channels, unless the technique sums them.

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12)
    >>> vip_rsm.forward_model(data.observation, xy=(32, 20), crop=5).shape
    (12, 5, 5)
    """
    night = Observation(cube, angle_list, psf, fwhm, scale_list=scale_list, cube_ref=cube_ref)
    sequence = coloured(spectrum, night, sequence_of(night, max_r=night._radius_of(xy)))
    position = checks.position("xy", xy) - sequence.grid.offset
    dx, dy = np.rint(position).astype(int) - star_pixel(sequence.shape)
    ring = checks.integer("the ring of xy", int(np.hypot(dx, dy)), 1, int(sequence.outer) - 2)
    settings = Settings.resolve(sequence, as_technique(technique), ring, ring, crop=crop)
    side = settings.patch.side
    cut = Workspace(sequence).patches(settings.techniques[0], ring, side)
    templates = cut.templates
    passed = sequence.transmission.at(float(np.hypot(dx, dy)))
    own = templates[:, :, ring_pixels(ring).ranks(dx, dy)] / np.reshape(cut.scales, (-1, 1))
    own = passed * own.reshape(-1, len(sequence), side, side)
    if len(own) == 1:
        return own[0].astype(np.float32)
    return own * np.reshape(
        [each.unit / sequence.unit for each in sequence.by_channel()], (-1, 1, 1, 1)
    )
