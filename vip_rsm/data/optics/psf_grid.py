"""A PSF that changes across the frame, as Σ wₖ(x, y)·PSFₖ with a few terms."""

from dataclasses import dataclass
from typing import Protocol, Self, runtime_checkable

import numpy as np
from astropy import units
from scipy import ndimage

from ...core import checks
from ...core.geometry import central_square, half_size
from .psf import PSF, aperture

NEGLECTED = 1e-3  # of the mean PSF, under which a term is left out
MOST_TERMS = 8


@runtime_checkable
class GriddedModel(Protocol):
    """photutils' ``GriddedPSFModel``."""

    data: np.ndarray
    grid_xypos: np.ndarray
    oversampling: np.ndarray


@dataclass(frozen=True, eq=False)
class PSFGrid:
    """Odd, centred `images` (row, column, y, x) on the detector's pixels, at some `ys` and `xs`."""

    images: np.ndarray
    ys: np.ndarray
    xs: np.ndarray

    @classmethod
    def read(cls, model: GriddedModel, shape: tuple[int, ...]) -> Self:
        """Check a model against a cube of this `shape`."""
        if len(shape) == 4:
            raise ValueError(
                f"psf is a GriddedPSFModel, which has one wavelength, but cube has {shape[0]}; "
                "search the channels one by one"
            )
        if (unit := getattr(model.grid_xypos, "unit", units.pix)) != units.pix:
            raise ValueError(f"psf has grid_xypos in {unit}; they must be pixels of cube")
        places = checks.floats("psf's grid_xypos", model.grid_xypos)
        xs, ys = (np.unique(each) for each in places.T)
        for name, axis, length in (("x", xs, shape[-1]), ("y", ys, shape[-2])):
            if len(axis) > 1 and (axis[0] > length or axis[-1] < 1 or np.ptp(axis) < 0.1 * length):
                raise ValueError(
                    f"psf has its grid at {name} = {axis[0]:g} to {axis[-1]:g}, and the frames "
                    f"run from 0 to {length - 1}; grid_xypos must be in the pixels of cube"
                )
        fine = checks.floats("psf", model.data)[np.lexsort(places.T)]
        steps = np.broadcast_to(model.oversampling, 2)[:, None, None]
        centre = (np.array(fine.shape[1:])[:, None, None] - 1) / 2
        if (half := int((centre / steps).min())) < 2:
            raise ValueError(
                f"psf has images of shape {fine.shape[1:]} and an oversampling of "
                f"{steps.ravel().tolist()}; they must cover at least 5 x 5 pixels"
            )
        pixels = centre + steps * (np.indices((2 * half + 1,) * 2) - half)
        images = np.array([ndimage.map_coordinates(each, pixels, mode="nearest") for each in fine])
        return cls(images.reshape(len(ys), len(xs), *images.shape[1:]), ys, xs)

    @property
    def mean(self) -> np.ndarray:
        return self.images.mean(axis=(0, 1))

    def terms(self, psf: PSF, shape: tuple[int, ...]) -> tuple[list[PSF], np.ndarray]:
        """Return the departures from the `psf` made of the `mean`, and their weights in frames."""
        images = central_square(self.images, half := half_size(psf.image.shape))
        mean = images.mean(axis=(0, 1))
        departures = (images - mean).reshape(-1, mean.size) / np.sum(
            mean * aperture(half, psf.fwhm)
        )
        weights, sizes, shapes = np.linalg.svd(departures, full_matrices=False)
        wanted = sizes * np.abs(weights).max(axis=0) > NEGLECTED * np.linalg.norm(psf.image)
        count = min(int(wanted.sum()), MOST_TERMS)
        rows, columns = (
            np.array([np.interp(range(length), nodes, each) for each in np.eye(len(nodes))])
            for length, nodes in zip(shape, (self.ys, self.xs), strict=True)
        )
        at_nodes = weights.T[:count].reshape(count, len(self.ys), len(self.xs))
        images = (sizes[:, None] * shapes)[:count].reshape(count, *mean.shape)
        return [PSF(each, psf.fwhm) for each in images], rows.T @ at_nodes @ columns
