"""The one validated input of every algorithm."""

import hashlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..core import checks
from ..core.geometry import Annulus, annulus, band_limits, central_square, half_size, to_pixel
from .angles import read_degrees, require_rotation, unwrap
from .cube import copy_frames, mend, usable_frames
from .psf import PSF, Stamps, prepare_psf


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
    """A clean ADI sequence, its frames in order of rising angle.

    Attributes
    ----------
    cube : ndarray
        Finite, read-only float32 frames in the caller's flux unit.
    angles : ndarray
        Derotation angles in degrees, without jumps.
    psf : PSF
    frame_numbers : ndarray
        Each frame's index in the caller's cube.
    inner, outer : float
        The pixels with ``inner <= r < outer`` hold data.
    unit : float
        A typical pixel value. Kernels divide by it, so that no flux unit overflows float32.
    """

    cube: np.ndarray
    angles: np.ndarray
    psf: PSF
    frame_numbers: np.ndarray
    inner: float
    outer: float
    unit: float

    def __post_init__(self) -> None:
        self.cube.flags.writeable = False

    @classmethod
    def validated(cls, cube: Any, angle_list: Any, psf: Any, fwhm: Any = None) -> "ADISequence":
        frames = copy_frames(cube)
        angles = read_degrees(angle_list, len(frames))
        kept = usable_frames(frames)
        angles = unwrap(angles[kept])
        require_rotation(angles)
        model = prepare_psf(psf, fwhm, half_size(frames.shape))
        order = np.argsort(angles, kind="stable")
        frames = frames[kept[order]]
        inner, outer = mend(frames)
        unit = float(np.abs(frames[:: math.ceil(len(frames) / 16)]).mean(dtype=float))
        return cls(frames, angles[order], model, kept[order], inner, outer, unit)

    def __len__(self) -> int:
        return len(self.cube)

    @property
    def fwhm(self) -> float:
        return self.psf.fwhm

    @property
    def shape(self) -> tuple[int, int]:
        return self.cube.shape[1], self.cube.shape[2]

    @cached_property
    def digest(self) -> str:
        """A hash of everything that a result depends on."""
        digest = hashlib.sha256(np.ascontiguousarray(self.cube).data)
        # Rounded, because fits differ in their last bits from one processor to another.
        for array in (self.angles, self.psf.image, np.array([self.fwhm, *self.shape])):
            digest.update(np.rint(array * 1e6).astype(np.int64).tobytes())
        return digest.hexdigest()

    def pixels(self, inner: float, outer: float) -> Annulus:
        """Return the pixels that hold data between two radii."""
        return annulus(max(inner, self.inner), min(outer, self.outer))

    def band(self, ring: int, widths: int = 1) -> Annulus:
        return self.pixels(*band_limits(ring, self.fwhm, widths))

    def values(self, pixels: Annulus) -> np.ndarray:
        """Return the frames × pixels matrix, in float64 and divided by `unit`."""
        return np.divide(pixels.take(self.cube), self.unit, dtype=float)

    def as_given(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Return copies of ``(cube, angle_list, psf, fwhm)``, in the caller's order of frames."""
        order = np.argsort(self.frame_numbers)
        return self.cube[order], self.angles[order], self.psf.image.copy(), self.fwhm

    def cropped(self, radius: float) -> "ADISequence":
        """Return the central square out to `radius`, or to the edge if that is nearer."""
        half = min(math.ceil(radius), half_size(self.shape))
        cube = np.ascontiguousarray(central_square(self.cube, half))
        return replace(self, cube=cube, outer=min(self.outer, half + 1))

    def scrambled(self, speed: float = 1, shift: float = 0) -> "ADISequence":
        """Return a realisation of the same noise in which no source adds up.

        The rotation is reversed and multiplied by `speed`, and the angles are moved round the
        sequence by the share `shift` of its length.
        """
        return self.with_angles(np.roll(-speed * self.angles, round(shift * len(self))))

    def with_angles(self, angles: np.ndarray) -> "ADISequence":
        order = np.argsort(angles, kind="stable")
        numbers = self.frame_numbers[order]
        return replace(self, cube=self.cube[order], angles=angles[order], frame_numbers=numbers)

    def with_sources(self, sources: list[Source], stamps: Stamps) -> "ADISequence":
        cube = self.cube.copy()
        for source in sources:
            pixels = self.pixels(
                math.floor(source.r - stamps.radius), math.ceil(source.r + stamps.radius)
            )
            rows, columns = pixels.index(self.shape)
            x, y = to_pixel(source.r, source.theta - self.angles, (0, 0))
            for frame, frame_x, frame_y in zip(cube, x, y, strict=True):
                frame[rows, columns] += source.flux * stamps.at(
                    pixels.dx - frame_x, pixels.dy - frame_y
                )
        return replace(self, cube=cube)

    def without(self, sources: list[Source]) -> "ADISequence":
        negatives = [source._replace(flux=-source.flux) for source in sources]
        return self.with_sources(negatives, self.psf.whole) if sources else self
