"""Clean frames: what every algorithm works on."""

import hashlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..core.geometry import (
    Annulus,
    annulus,
    band_limits,
    half_size,
    paint,
    radius_image,
    recentred_image,
    ring_pixels,
    star_pixel,
)
from .angles import MIN_ROTATION
from .channel import Channel
from .coverage import Coverage
from .grid import Grid
from .optics.detector import Detector
from .optics.psf import PSF
from .optics.transmission import OPAQUE, Transmission
from .pixels.cube import MIN_FRAMES

TURNING = 10.0  # degrees, from which a reversed rotation smears a source out
DARK = 0.04  # of its circle's throughput, under which a place is not searched


class Colours(NamedTuple):
    """The `numbers`, among a `total`, of the channels that are used; `wavelengths` are of all.

    Magnified by their `scales`, the channels' speckles line up.
    """

    total: int
    numbers: np.ndarray
    scales: np.ndarray
    fwhms: np.ndarray
    wavelengths: np.ndarray | None

    @classmethod
    def single(cls, fwhm: float) -> Self:
        return cls(1, np.zeros(1, int), np.ones(1), np.array([fwhm]), None)


@dataclass(frozen=True, eq=False)
class Sequence:
    """Frames (channel, time, y, x), by rising angle and with the star at the central pixel.

    A 3-D cube has one channel. All have the same frames, inner and outer radius, and mean FWHM.

    Attributes
    ----------
    channels : tuple of Channel
    colours : Colours
    spectrum : ndarray
        The flux in each channel of a source whose spectrum is not given, for a mean flux of 1.
    angles : ndarray
        Derotation angles in degrees, without jumps.
    smear : ndarray
        Degrees that the field turns during each frame.
    frame_numbers : ndarray
        Each frame's index in the caller's cube.
    grid : Grid
    transmission : Transmission
    detector : Detector or None
        What of the PSF and the throughput is not the same all round the star.
    rejected : int
        The number of outlying pixels that were replaced, in the references too.
    reach : float
        The radius within which sources are sought. Further pixels only tell of the speckles.
    ignored : ndarray of bool, optional
        The map, with the star at its centre, of the places that the caller wants left out.
    """

    channels: tuple[Channel, ...]
    colours: Colours
    spectrum: np.ndarray
    angles: np.ndarray
    smear: np.ndarray
    frame_numbers: np.ndarray
    grid: Grid
    transmission: Transmission
    detector: Detector | None = None
    rejected: int = 0
    reach: float = math.inf
    ignored: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.angles)

    @property
    def cube(self) -> np.ndarray:
        """The frames of the only channel."""
        (channel,) = self.channels
        return channel.cube

    @property
    def references(self) -> np.ndarray | None:
        """The references of the only channel."""
        (channel,) = self.channels
        return channel.references

    @property
    def gains(self) -> np.ndarray:
        """Those of the only channel; several have theirs applied before they are combined."""
        return self.channels[0].gains if len(self.channels) == 1 else np.ones(len(self))

    @property
    def psf(self) -> PSF:
        """That of the middle wavelength."""
        return self.middle.psf

    @cached_property
    def coverage(self) -> Coverage:
        """That of the channel that sees least."""
        coverages = [each.coverage for each in (self.middle, *self.channels)]
        return max(coverages, key=lambda each: 0 if each.hidden is None else each.hidden.sum())

    @cached_property
    def unit(self) -> float:
        return float(np.mean([channel.unit for channel in self.channels]))

    @cached_property
    def middle(self) -> Channel:
        return self.channels[np.argsort(self.scales)[len(self.channels) // 2]]

    @property
    def scales(self) -> np.ndarray:
        return self.colours.scales

    @property
    def fwhm(self) -> float:
        return self.psf.fwhm

    @property
    def inner(self) -> float:
        return self.coverage.inner

    @property
    def outer(self) -> float:
        return self.coverage.outer

    @property
    def farthest(self) -> float:
        """The radius out to which a source can be modelled."""
        return min(self.outer, self.reach)

    @property
    def shape(self) -> tuple[int, int]:
        _, height, width = self.channels[0].cube.shape
        return height, width

    @property
    def cube_shape(self) -> tuple[int, ...]:
        return *[len(self.channels)] * (len(self.channels) > 1), len(self), *self.shape

    @property
    def n_references(self) -> int:
        references = self.channels[0].references
        return 0 if references is None else len(references)

    @property
    def nbytes(self) -> int:
        return 4 * len(self.channels) * (len(self) + self.n_references) * math.prod(self.shape)

    @property
    def adi_alone(self) -> bool:
        """Whether only the rotation tells a source from a speckle."""
        return len(self.channels) == 1 and not self.n_references

    @property
    def rotates(self) -> bool:
        """Whether the frames of one channel are an ADI sequence by themselves."""
        return len(self) >= MIN_FRAMES and np.ptp(self.angles) >= MIN_ROTATION

    @property
    def gives_nulls(self) -> bool:
        """Whether reversed angles are the best realisation of the noise that there is."""
        steps = len(np.unique(np.rint(self.angles - self.angles[0])))
        return self.adi_alone or (steps >= MIN_FRAMES and np.ptp(self.angles) >= TURNING)

    @cached_property
    def digest(self) -> str:
        """A hash of everything that a result depends on; checkpoints store it."""
        if len(self.channels) > 1:
            digest = hashlib.sha256("".join(each.digest for each in self.by_channel()).encode())
            digest.update(_rounded(np.r_[self.scales, self.spectrum]))
            return digest.hexdigest()
        digest = hashlib.sha256(np.ascontiguousarray(self.cube).data)
        for array in (self.angles, self.psf.image, np.array([self.fwhm, *self.shape])):
            digest.update(_rounded(array))
        # Only if there are any, so that a clean cube has the hash that 0.1.0 gave it.
        for extra in (self.gains - 1, self.smear, self.coverage.hidden, self.coverage.gaps):
            if extra is not None and extra.any():
                digest.update(np.rint(extra * 1e3).astype(np.int32).tobytes())
        if self.detector is not None:
            digest.update(np.rint(self.detector.weights.std(axis=2) * 1e3).astype(int).tobytes())
        if self.references is not None:  # coarsely, as their alignment is a fit
            spreads = self.references.std(axis=2) / self.unit
            digest.update(np.rint(spreads * 10).astype(int).tobytes())
        return digest.hexdigest()

    def by_channel(self) -> Iterator[Self]:
        """Yield each wavelength as a sequence of its own."""
        for channel in self.channels:
            colours = Colours.single(channel.psf.fwhm)
            yield replace(self, channels=(channel,), colours=colours, spectrum=np.ones(1))

    def in_channels(self, chosen: np.ndarray) -> Self:
        """Return the channels of a mask, with their part of the spectrum unless that is empty."""
        channels = tuple(self.channels[index] for index in np.flatnonzero(chosen))
        names = "numbers", "scales", "fwhms"
        colours = self.colours._replace(**{n: getattr(self.colours, n)[chosen] for n in names})
        own = self.spectrum[chosen]
        spectrum = own / own.mean() if own.mean() > 0 else np.ones(len(own))
        return replace(self, channels=channels, colours=colours, spectrum=spectrum)

    def mapped(self, change: Callable[[Channel], Channel]) -> Self:
        return replace(self, channels=tuple(map(change, self.channels)))

    def with_spectrum(self, spectrum: np.ndarray) -> Self:
        return self if len(self.channels) == 1 else replace(self, spectrum=spectrum)

    def with_angles(self, angles: np.ndarray) -> Self:
        return replace(self, angles=angles).part(np.argsort(angles, kind="stable"))

    def part(self, frames: slice | np.ndarray) -> Self:
        chosen = {n: getattr(self, n)[frames] for n in ("angles", "smear", "frame_numbers")}
        chosen["detector"] = self.detector and self.detector.part(frames)
        return replace(self.mapped(lambda channel: channel.part(frames)), **chosen)

    def cropped(self, radius: float) -> Self:
        """Return the central square that a source within `radius` needs, or all that there is."""
        # The speckles under a source in the bluest channel lie further out in the reddest.
        half = min(math.ceil(radius * self.scales.max() / self.scales.min()), half_size(self.shape))
        channels = tuple(channel.cropped(half) for channel in self.channels)
        return replace(self, channels=channels, reach=min(self.reach, math.ceil(radius) + 1))

    def scrambled(self, speed: float = 1) -> Self:
        """Return the same noise with the rotation reversed, so that no source adds up."""
        return self.with_angles(-speed * self.angles)

    def as_given(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """Return copies of ``(cube, angle_list, psf, fwhm)``, in the caller's order of frames."""
        order, which = np.argsort(self.frame_numbers), 0 if len(self.channels) == 1 else slice(None)
        cubes = np.array([channel.cube[order] for channel in self.channels])
        psfs = np.array([channel.psf.image for channel in self.channels])
        return cubes[which], self.angles[order], psfs[which], self.fwhm

    def values(self, pixels: Annulus) -> np.ndarray:
        """Return the frames × pixels matrix, in float64, times `gains` and divided by `unit`."""
        return pixels.take(self.cube) * (self.gains / self.unit)[:, None]

    def pixels(self, inner: float, outer: float) -> Annulus:
        """Return the pixels that hold data between two radii."""
        return annulus(max(inner, self.inner), min(outer, self.outer))

    def band(self, ring: int, widths: int = 1) -> Annulus:
        return self.pixels(*band_limits(ring, self.fwhm, widths))

    def seen(self, pixels: Annulus) -> np.ndarray | None:
        """Return the mask (frame, pixel) of the values that were measured; None if all were."""
        return self.coverage.seen(pixels, len(self))

    def observed(self, ring: int) -> np.ndarray:
        """Say which pixels of a ring of the map can be searched."""
        seen = self.coverage.observed(ring, self.angles, self.fwhm)
        pixels = ring_pixels(ring)
        return (
            seen
            if self.detector is None
            else seen & (self.shading(pixels.dx + 1j * pixels.dy) > DARK)
        )

    def shading(self, places: np.ndarray) -> np.ndarray:
        """Return the mean throughput at offsets x + iy of the map, over that of their circles."""
        if self.detector is None:
            return np.ones(np.shape(places))
        return self.detector.passed(places, self.angles)

    def passed(self) -> np.ndarray:
        """Return the map of a source's mean throughput, without zeros, to divide by."""
        y, x = np.indices(self.shape) - np.array(star_pixel(self.shape))[::-1, None, None]
        return self.transmission.floored(np.hypot(x, y)) * self.shading(x + 1j * y).clip(DARK)

    def observed_image(self, rings: range, angles: np.ndarray | None = None) -> np.ndarray:
        """Return `observed` for some rings, perhaps with other `angles`."""
        angles = self.angles if angles is None else angles
        if (key := (rings, angles.tobytes())) not in self._observed_images:
            observed = list(map(replace(self, angles=angles).observed, rings))
            self._observed_images[key] = paint(self.shape, rings, observed) > 0
        return self._observed_images[key]

    @cached_property
    def _observed_images(self) -> dict[tuple[range, bytes], np.ndarray]:
        """Each cycle of a fit asks for the same."""
        return {}

    def searched(self, rings: range) -> np.ndarray:
        """Return the image of the pixels of `rings` at which a source would be seen."""
        passing = self.transmission(radius_image(self.shape)) > OPAQUE
        return self.observed_image(rings) & passing & self.wanted

    @property
    def wanted(self) -> np.ndarray:
        """The image of the places that the caller's map shows, and that are not ignored."""
        shown = self.grid.shown(self.shape)
        return shown if self.ignored is None else shown & ~recentred_image(self.ignored, self.shape)


def _rounded(values: np.ndarray) -> bytes:
    """Fits differ in their last bits from one processor to another."""
    return np.rint(values * 1e6).astype(np.int64).tobytes()
