"""Several sequences of one star."""

from collections.abc import Sequence
from typing import TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from ...core import checks
from .observation import Dataset, Frames, Observation, stands_alone

Nights: TypeAlias = Frames | Sequence[Observation | Dataset]


def nights_of(
    cube: Nights, *arrays: ArrayLike | None, **fields: ArrayLike | None
) -> list[Observation]:
    """Return the one sequence that the first arguments give, or each one of a list."""
    if not (isinstance(cube, list | tuple) and any(map(stands_alone, cube))):
        return [Observation(cast(Frames, cube), *arrays, **fields)]
    if not all(map(stands_alone, cube)) or arrays[0] is not None or arrays[1] is not None:
        raise ValueError(
            "cube is a list of sequences, so each must be an Observation or a Dataset with its "
            "own angle_list and psf"
        )
    nights = [Observation(each, *arrays, **fields) for each in cube]
    scales = [night.pixel_scale for night in nights if night.pixel_scale is not None]
    if scales and np.ptp(scales) > 0.005 * min(scales):
        raise ValueError(f"cube holds sequences with the pixel_scale {scales}; they must share one")
    if 0 < sum(night.star_flux is None for night in nights) < len(nights):
        raise ValueError(
            "cube holds sequences with and without a star_flux; give it for all or none"
        )
    epochs = [night.epoch.mjd for night in nights if night.epoch is not None]
    if epochs and np.ptp(epochs) > 30:
        checks.warn(
            f"the epochs of cube span {np.ptp(epochs):.0f} days; a companion may have moved"
        )
    return nights


def star_fluxes(nights: list[Observation]) -> list[float]:
    """Return what relates the sequences' flux units; without `star_flux` they have the same."""
    return [1.0 if night.star_flux is None else float(np.mean(night.star_flux)) for night in nights]
