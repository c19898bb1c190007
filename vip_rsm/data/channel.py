"""The frames of one wavelength."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..core.geometry import central_square, radius_image
from .coverage import Coverage
from .optics.psf import PSF


@dataclass(frozen=True, eq=False)
class Channel:
    """Clean frames of one wavelength. A pixel's weight is its frame's gain, or 0 if it is missing.

    Attributes
    ----------
    cube : ndarray
        Finite, read-only float32 frames in the caller's flux unit. Each is divided by its
        transparency, so a source has the same flux in all.
    references : ndarray or None
        Frames that do not see the sky, aligned on the cube's speckles and as bright as they are.
    psf : PSF
    gains : ndarray
        Frames, and the model of a source in them, are multiplied by these for a subtraction, so
        that noisy ones count less.
    phases : ndarray
        (frame, 2): the fraction of a pixel, in x and y, by which the centring has moved each back.
    coverage : Coverage
    unit : float
        A typical pixel value. Kernels divide by it, so that no flux unit overflows float32.
    """

    cube: np.ndarray
    references: np.ndarray | None
    psf: PSF
    gains: np.ndarray
    phases: np.ndarray
    coverage: Coverage
    unit: float

    def __post_init__(self) -> None:
        self.cube.flags.writeable = False

    @cached_property
    def known(self) -> np.ndarray:
        """The image of the pixels that hold data in some frame, the corners included."""
        coverage, radius = self.coverage, radius_image(self.cube.shape)
        known = (radius >= coverage.inner) & ((radius < coverage.outer) | self.cube[:3].any(axis=0))
        return known if coverage.hidden is None else known & ~coverage.hidden

    def seen(self) -> np.ndarray:
        """Return (frame or 1, y, x): the mask of the values that were measured."""
        gaps = self.coverage.gaps
        return self.known[None] if gaps is None else self.known & ~gaps

    def with_references(self) -> np.ndarray:
        """Return all the frames that show the star."""
        return self.cube if self.references is None else np.r_[self.cube, self.references]

    def cropped(self, half: int) -> Self:
        """Return a view of the central square."""
        references = None if self.references is None else central_square(self.references, half)
        cube, coverage = central_square(self.cube, half), self.coverage.cropped(half)
        return replace(self, cube=cube, references=references, coverage=coverage)

    def part(self, frames: slice | np.ndarray) -> Self:
        chosen = {name: getattr(self, name)[frames] for name in ("cube", "gains", "phases")}
        return replace(self, coverage=self.coverage.reordered(frames), **chosen)
