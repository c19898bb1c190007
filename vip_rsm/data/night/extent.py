"""How much of a cube is read, and whether that can be held."""

import math
from numbers import Real

import numpy as np

from ...core import checks, memory
from ...core.geometry import half_size
from ..grid import WORTH_CROPPING, Grid
from ..optics.psf_preparation import prepare_psf
from .observation import Observation

MARGIN = 3.2  # FWHM beyond the last ring that any technique reads
MOST_FRAMES = 5000


def grid_of(night: Observation, max_r: object, margin: float = MARGIN) -> Grid:
    whole = Grid.around(night.cube.shape, night.star_xy)
    half = half_size(whole.working_shape)
    if not (isinstance(max_r, Real) and 0 < WORTH_CROPPING * (float(max_r) + 2 * margin) < half):
        return whole
    scales = night._scale_factors
    spread = 1 if scales is None else scales.max() / scales.min()
    reach = (float(max_r) + 1 + margin * rough_fwhm(night)) * spread
    return Grid.around(night.cube.shape, night.star_xy, reach)


def rough_fwhm(night: Observation) -> float:
    if night.fwhm is not None or night.psf is None:
        return float(np.mean(night.fwhm if night.fwhm is not None else 4))
    images = np.nan_to_num(night.psf).reshape(-1, *night.psf.shape[-2:])
    with checks.unheard():
        return prepare_psf(
            images[images.sum(axis=(1, 2)).argmax()], None, max(night.cube.shape)
        ).fwhm


def require_size(night: Observation, grid: Grid) -> None:
    """Refuse, before anything is read, what cannot be held."""
    pixels, n_frames = math.prod(grid.working_shape), night.cube.shape[-3]
    memory.require(
        4 * n_frames * pixels * (3 + (len(night.cube) if night.cube.ndim == 4 else 0)),
        f"A cube of shape {night.cube.shape}",
        "give a max_r, beyond which frames are not read, or crop the frames or bin them in time",
    )
    if n_frames > MOST_FRAMES:
        checks.warn(
            f"cube has {n_frames} frames, which take very long one by one; auto_rsm bins them, or "
            "bin them yourself and give exposure_rotation"
        )
