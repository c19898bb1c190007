"""The one validated input of every algorithm."""

import hashlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core import checks
from ..core.geometry import (
    Annulus,
    annulus,
    band_limits,
    central_square,
    half_size,
    paint,
    radius_image,
    to_pixel,
)
from .coverage import Coverage
from .grid import Grid
from .psf import PSF, Stamps
from .transmission import OPAQUE, Transmission

SMEAR_STEPS = 16  # per FWHM of a source's trail


class Source(NamedTuple):
    """A point source in the derotated map, as VIP's ``cube_planet_free`` takes it."""

    r: float
    theta: float
    flux: float

    @classmethod
    def listed(cls, name: str, sources: Any, max_r: float) -> list["Source"]:
        """Validate a caller's ``(r, theta, flux)``, or a list of them."""
        rows = np.atleast_2d(checks.floats(name, [] if sources is None else list(sources)))
        if rows.size and (rows.shape[1:] != (3,) or not np.isfinite(rows).all()):
            raise ValueError(f"{name}={sources!r} must be a list of (r, theta, flux)")
        for r in rows[:, :1].ravel():
            checks.number(f"{name}: r", r, 0, max_r, " pixels for these frames")
        return [cls(*row) for row in rows.tolist() if row]


@dataclass(frozen=True, eq=False)
class ADISequence:
    """A clean ADI sequence, its star at the central pixel and its frames in order of rising angle.

    Attributes
    ----------
    cube : ndarray
        Finite, read-only float32 frames in the caller's flux unit. Each is divided by its
        transparency, so a source has the same flux in all.
    angles : ndarray
        Derotation angles in degrees, without jumps.
    psf : PSF
    frame_numbers : ndarray
        Each frame's index in the caller's cube.
    gains : ndarray
        Frames, and the model of a source in them, are multiplied by these for a subtraction, so
        that noisy ones count less.
    smear : ndarray
        Degrees that the field turns during each frame.
    coverage : Coverage
    grid : Grid
    transmission : Transmission
        Fluxes here are those behind the coronagraph; results divide by this as they leave.
    unit : float
        A typical pixel value. Kernels divide by it, so that no flux unit overflows float32.
    """

    cube: np.ndarray
    angles: np.ndarray
    psf: PSF
    frame_numbers: np.ndarray
    gains: np.ndarray
    smear: np.ndarray
    coverage: Coverage
    grid: Grid
    transmission: Transmission
    unit: float

    def __post_init__(self) -> None:
        self.cube.flags.writeable = False

    def __len__(self) -> int:
        return len(self.cube)

    @property
    def fwhm(self) -> float:
        return self.psf.fwhm

    @property
    def shape(self) -> tuple[int, int]:
        return self.cube.shape[1], self.cube.shape[2]

    @property
    def inner(self) -> float:
        return self.coverage.inner

    @property
    def outer(self) -> float:
        return self.coverage.outer

    @cached_property
    def digest(self) -> str:
        """A hash of everything that a result depends on."""
        digest = hashlib.sha256(np.ascontiguousarray(self.cube).data)
        # Rounded, because fits differ in their last bits from one processor to another.
        for array in (self.angles, self.psf.image, np.array([self.fwhm, *self.shape])):
            digest.update(np.rint(array * 1e6).astype(np.int64).tobytes())
        # Only if there are any, so that a clean cube has the hash that 0.1.0 gave it.
        for extra in (self.gains - 1, self.smear, self.coverage.hidden, self.coverage.gaps):
            if extra is not None and extra.any():
                digest.update(np.rint(extra * 1e3).astype(np.int32).tobytes())
        return digest.hexdigest()

    def pixels(self, inner: float, outer: float) -> Annulus:
        """Return the pixels that hold data between two radii."""
        return annulus(max(inner, self.inner), min(outer, self.outer))

    def band(self, ring: int, widths: int = 1) -> Annulus:
        return self.pixels(*band_limits(ring, self.fwhm, widths))

    def values(self, pixels: Annulus) -> np.ndarray:
        """Return the frames × pixels matrix, in float64, times `gains` and divided by `unit`."""
        return pixels.take(self.cube) * (self.gains / self.unit)[:, None]

    def seen(self, pixels: Annulus) -> np.ndarray | None:
        """Return the mask (frame, pixel) of the values that were measured; None if all were."""
        return self.coverage.seen(pixels, len(self))

    def observed(self, ring: int) -> np.ndarray:
        """Say which pixels of a ring of the map can be searched."""
        return self.coverage.observed(ring, self.angles, self.fwhm)

    def observed_image(self, rings: range) -> np.ndarray:
        return paint(self.shape, rings, [self.observed(ring) for ring in rings]) > 0

    def searched(self, rings: range) -> np.ndarray:
        """Return the image of the pixels of `rings` at which a source would be seen."""
        passing = self.transmission(radius_image(self.shape)) > OPAQUE
        return self.observed_image(rings) & passing & self.grid.shown(self.shape)

    def as_given(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Return copies of ``(cube, angle_list, psf, fwhm)``, in the caller's order of frames."""
        order = np.argsort(self.frame_numbers)
        return self.cube[order], self.angles[order], self.psf.image.copy(), self.fwhm

    def cropped(self, radius: float) -> "ADISequence":
        """Return the central square out to `radius`, or to the edge if that is nearer."""
        half = min(math.ceil(radius), half_size(self.shape))
        cube = np.ascontiguousarray(central_square(self.cube, half))
        return replace(self, cube=cube, coverage=self.coverage.cropped(half))

    def scrambled(self, speed: float = 1, shift: float = 0) -> "ADISequence":
        """Return a realisation of the same noise in which no source adds up.

        The rotation is reversed and multiplied by `speed`, and the angles are moved round the
        sequence by the share `shift` of its length.
        """
        return self.with_angles(np.roll(-speed * self.angles, round(shift * len(self))))

    def with_angles(self, angles: np.ndarray) -> "ADISequence":
        order = np.argsort(angles, kind="stable")
        return replace(
            self,
            cube=self.cube[order],
            angles=angles[order],
            frame_numbers=self.frame_numbers[order],
            gains=self.gains[order],
            smear=self.smear[order],
            coverage=self.coverage.reordered(order),
        )

    def steadied(self, light_curve: np.ndarray) -> "ADISequence":
        """Return the same data, scaled so that a source with this light curve is constant."""
        cube = self.cube / light_curve[:, None, None].astype(np.float32)
        return replace(self, cube=cube, gains=self.gains * light_curve)

    def images(self, r: float, theta: float, pixels: Annulus, stamps: Stamps) -> np.ndarray:
        """Return what a unit source adds to each frame, as (frame, pixel)."""
        steps = max(1, math.ceil(SMEAR_STEPS * r * math.radians(self.smear.max()) / self.fwhm))
        images = np.zeros((len(self), len(pixels)), np.float32)
        for moment in (np.arange(steps) + 0.5) / steps - 0.5:
            x, y = to_pixel(r, theta - self.angles + moment * self.smear, (0, 0))
            for image, frame_x, frame_y in zip(images, x, y, strict=True):
                image += stamps.at(pixels.dx - frame_x, pixels.dy - frame_y)
        seen = self.seen(pixels)
        return images / steps if seen is None else images / steps * seen

    def with_sources(
        self, sources: list[Source], stamps: Stamps, light_curve: np.ndarray | float = 1.0
    ) -> "ADISequence":
        cube = self.cube.copy()
        for r, theta, flux in sources:
            pixels = self.pixels(math.floor(r - stamps.radius), math.ceil(r + stamps.radius))
            fluxes = np.reshape(flux * light_curve, (-1, 1)).astype(np.float32)
            cube[:, *pixels.index(self.shape)] += fluxes * self.images(r, theta, pixels, stamps)
            self.coverage.fill_gaps(cube, self.fwhm, pixels.inner, pixels.outer)
        return replace(self, cube=cube)

    def without(
        self, sources: list[Source], light_curve: np.ndarray | float = 1.0
    ) -> "ADISequence":
        negatives = [source._replace(flux=-source.flux) for source in sources]
        return self.with_sources(negatives, self.psf.whole, light_curve) if sources else self

    def dimmed(self, source: Source) -> Source:
        """Return a caller's source as it is behind the coronagraph."""
        self.transmission.require(source.r, source.r)
        return source._replace(flux=source.flux * float(self.transmission(source.r)))

    def undimmed(self, flux: np.ndarray) -> np.ndarray:
        """Return a map of fluxes as they are before the coronagraph."""
        return flux / np.maximum(self.transmission(radius_image(self.shape)), OPAQUE)
