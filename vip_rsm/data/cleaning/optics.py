"""An observation's throughput and grid of PSFs, as a sequence holds them."""

from dataclasses import replace

import numpy as np

from ...core.geometry import half_size
from ..night.observation import Observation
from ..optics.detector import Detector
from ..optics.transmission import OPEN, Transmission, radial_part
from ..sequence import Sequence


def with_optics(sequence: Sequence, night: Observation, stars: np.ndarray) -> Sequence:
    """Add them; the frames have their `stars` at these of the caller's pixels."""
    given, grid, shape = night.transmission, night._psf_grid, night.cube.shape[-2:]
    radial, image_mean, weights = OPEN, OPEN, np.ones((1, *shape))
    if given is not None and given.shape == shape:
        radial = image_mean = radial_part(given, sequence.grid.star_xy)
        weights = given[None]
    elif given is not None:
        radial = Transmission(*given)
        radial.require_pixels(sequence.fwhm, half_size(sequence.shape))
    if grid is None and image_mean is OPEN:
        return replace(sequence, transmission=radial)
    departures, further = ([], weights[:0]) if grid is None else grid.terms(sequence.psf, shape)
    detector = Detector(
        np.vstack([weights, further * weights]), tuple(departures), stars, image_mean
    )
    return replace(sequence, transmission=radial, detector=detector)
