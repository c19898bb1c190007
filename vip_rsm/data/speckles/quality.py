"""How much of the star each frame shows, and how noisy it is."""

from dataclasses import dataclass

import numpy as np

from ...core import checks
from ...core.checks import listed
from ...core.geometry import central_square, half_size
from ..pixels.cube import MIN_FRAMES
from .star_pattern import StarPattern, relative_to_clear

REACH = 16  # FWHM of radius in which the star is measured
STARLESS = 0.25  # likeness of a frame's speckles to the others' below which it is dropped
# The halo changes by itself too, with the seeing. It is taken for cloud if it falls under the
# first of these shares, or under the second by more than its zones' scatter can explain.
CLOUDY = (0.45, 0.8)
CLOUD_SIGMAS = 9


@dataclass(frozen=True, eq=False)
class Quality:
    """Each frame's measures.

    Attributes
    ----------
    speckles : ndarray
        How like the others' its speckles are: usually 1, and 0 if they or the halo are gone.
    brightness : ndarray
        That of the star's halo, 1 in clear frames.
    cloudy : ndarray of bool
        Whether the halo is dimmer than seeing can explain.
    noise : ndarray
        The standard deviation from pixel to pixel, in counts.
    has_star : bool
        If not, the frames are residuals or too few to compare, and only their noise was measured.
    """

    speckles: np.ndarray
    brightness: np.ndarray
    cloudy: np.ndarray
    noise: np.ndarray
    has_star: bool = True

    @classmethod
    def measured(cls, frames: np.ndarray, fwhm: float) -> "Quality":
        """Measure centred frames, which are NaN where they hold no data."""
        frames = central_square(frames, min(half_size(frames.shape), round(REACH * fwhm)))
        star = StarPattern(frames)
        if len(frames) < MIN_FRAMES or not star.is_there():
            steady = np.ones(len(frames))
            return cls(steady, steady, steady == 0, star.noise(steady), has_star=False)
        brightness, scatter = star.halo_by_zone(fwhm)
        whole = relative_to_clear(star.amplitude(star.mean - star.mean[star.known].mean()), 0.2)
        contrast = star.contrast(fwhm)
        # A bright companion moves, and so matches the mean frame less, but loses no light.
        dim = np.max([brightness, whole, contrast], axis=0)
        dim = dim < np.clip(1 - CLOUD_SIGMAS * scatter, *CLOUDY)
        steadier = min(brightness, whole, key=lambda curve: np.median(np.abs(np.diff(curve))))
        speckles = np.minimum(star.likeness(fwhm), 2 * np.maximum(brightness, whole))
        return cls(speckles, steadier, dim, star.noise(whole))

    def transparency(self, given: np.ndarray | None, numbers: np.ndarray) -> np.ndarray:
        """Return the transparency that is `given` or else measured, and 0 for frames to drop."""
        expected = 1 if given is None else given / max(np.median(given), given.max() / 2)
        starless = self.speckles < STARLESS * np.minimum(expected, 1)
        if starless.any():
            checks.warn(
                f"dropped {np.count_nonzero(starless)} frame(s) of cube that lack the star's "
                f"speckles (cloud, an open loop or a jump), at index {listed(numbers[starless])}"
            )
        cloudy = self.cloudy & ~starless
        if given is not None:
            if (belied := cloudy & (self.brightness < expected / 1.9)).any():
                checks.warn(
                    f"the star is dim in the frame(s) of cube at index {listed(numbers[belied])}, "
                    "but weights or psf say that they are clear; if not, fluxes are too low"
                )
            return given * ~starless
        if not cloudy.any():
            return 1.0 * ~starless
        checks.warn(
            f"the star is dim in the frame(s) of cube at index {listed(numbers[cloudy])}, so the "
            "transparency was estimated from its halo, to about 10 %, and fluxes are those in the "
            "clearest frames; give weights, or one psf per frame, to do better"
        )
        return np.maximum(self.brightness, STARLESS / 2) * ~starless
