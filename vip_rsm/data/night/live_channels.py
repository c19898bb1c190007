"""The channels of a spectral cube: which are alive, and what is wrong with them."""

import numpy as np
from scipy import ndimage

from ...core import checks
from ..grid import Grid, extended
from .observation import Observation

TROUGH = 0.15  # of the star's light on both sides, under which a channel is telluric
DARK = 0.03  # of its median light
SAMPLED_FRAMES = 8
REACH = 30  # pixels from the star


def starlight(cube: np.ndarray, star_xy: np.ndarray | None) -> np.ndarray:
    """Return the height of the star's halo in each channel; 0 for a blank one."""
    x, y = np.rint(Grid.around(cube.shape, star_xy).star_xy).astype(int)
    around = cube[..., max(0, y - REACH) : y + REACH + 1, max(0, x - REACH) : x + REACH + 1]
    heights = np.zeros(len(cube))
    for index, frames in enumerate(around):
        some = np.ma.masked_invalid(frames[:: -(-len(frames) // SAMPLED_FRAMES)].astype(float))
        mean = some.mean(axis=0)
        if (known := ~np.ma.getmaskarray(mean)).sum() > 10:
            smooth = ndimage.gaussian_filter(extended(mean.filled(0), known), 1)[known]
            # Not the top, where a companion's spectrum may outshine the star's.
            heights[index] = np.ptp(np.percentile(smooth, [5, 75]))
    return heights


def live_channels(night: Observation, scales: np.ndarray) -> np.ndarray:
    """Return the indices of the channels that show the star, and warn of the others."""
    cube, psf, order = night.cube, night.psf, np.argsort(scales, kind="stable")
    heights = starlight(cube, night.star_xy)[order]
    sides = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    live = np.empty(len(cube), bool)
    live[order] = (heights > TROUGH * sides) & (heights > DARK * np.percentile(heights, 60))
    if psf is not None and psf.ndim > 2:
        live &= [np.nan_to_num(each).max() > 0 for each in psf]
    if not live.any():
        raise ValueError("cube has no channel with data and a psf: all are constant or NaN")
    if not live.all():
        checks.warn(
            f"the channel(s) of cube at index {checks.listed(np.flatnonzero(~live))} are dead or "
            "telluric, or have no psf, and get no weight"
        )
    return np.flatnonzero(live)
