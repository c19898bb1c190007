"""What is fitted: the part of a sequence that a search reads, and the search's options."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..core import checks, memory
from ..core.geometry import Annulus, annulus, star_pixel
from ..data.channel import Channel
from ..data.sequence import Sequence
from ..noise.false_alarms import FalseAlarms
from ..noise.realisations import inner_field
from .psf_fit import PSFFit

CONTEXT = 2.0  # FWHM beyond the rings asked for, which help to measure the noise
MOST_STAND_INS = 32
MOST_NULLS = 1000  # far more than differ from each other


@dataclass(frozen=True)
class SearchOptions:
    n_nulls: int = 8
    fit_psf: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "n_nulls", checks.integer("n_nulls", self.n_nulls, 3, MOST_NULLS))
        object.__setattr__(self, "fit_psf", checks.flag("fit_psf", self.fit_psf))


USUAL = SearchOptions()


class Known(NamedTuple):
    """The calibration of a field for one spectrum, which still holds after an injection."""

    profile: np.ndarray
    false_alarms: FalseAlarms


class DiskLight(NamedTuple):
    """A disk that has been subtracted.

    Its `level` at each pixel is the flux of a point that would be as bright. Its `roughness` is
    the σ, as a share of that, by which it may depart from its image.
    """

    level: np.ndarray
    roughness: float


class Field(NamedTuple):
    """What is fitted: some `pixels` of a `sequence`, with sources of some `spectra` in mind.

    Those that are `searched` were asked for; the others help to measure the noise. Once a fit
    has begun, the sequence has the PSF of `psf`, unless it is not to `fit_psf`. If only
    the sources at some radii matter, those are its `focus`.
    """

    sequence: Sequence
    pixels: Annulus
    searched: np.ndarray
    spectra: np.ndarray
    n_nulls: int
    fit_psf: bool
    known: Known | None = None
    disk: DiskLight | None = None
    psf: PSFFit | None = None
    focus: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        sequence: Sequence,
        rings: range,
        spectra: np.ndarray | None = None,
        options: SearchOptions = USUAL,
    ) -> "Field":
        """Return the part of a sequence that a search of these rings reads."""
        sequence = sequence.cropped(rings.stop + (CONTEXT + 1) * sequence.fwhm)
        memory.require(
            sequence.nbytes * (2 + 8 / len(sequence.channels)),
            f"The whitened search of a cube of shape {sequence.cube_shape}",
            "lower max_r, or bin the frames",
        )
        margin = round(CONTEXT * sequence.fwhm)
        first = max(math.ceil(sequence.inner), round(sequence.fwhm))
        stop = min(int(sequence.outer - sequence.fwhm / 2) - 1, rings.stop + margin)
        pixels = annulus(min(first, rings.start), max(stop, rings.stop))
        searched = sequence.searched(rings)[pixels.index(sequence.shape)]
        spectra = sequence.spectrum[None] if spectra is None else spectra
        return cls(sequence, pixels, searched, spectra, options.n_nulls, options.fit_psf)

    def lists(self, places: np.ndarray) -> np.ndarray:
        """Say which offsets x + iy lie among those that were asked for, with data or without."""
        radii, r = self.pixels.radius[self.searched], np.abs(places)
        between = (r >= radii.min(initial=np.inf)) & (r <= radii.max(initial=0))
        pixels = places + complex(*star_pixel(self.sequence.shape))
        wanted = ndimage.map_coordinates(self.sequence.wanted, [pixels.imag, pixels.real], order=0)
        return between & wanted

    def with_first_psf(self) -> "Field":
        """Return it with the PSF that its speckles make likeliest, unless it has a fitted one."""
        if self.psf is not None:
            return self
        if not self.fit_psf:
            return self._replace(psf=PSFFit.exact(self.sequence))
        return self.with_psf(PSFFit.of(self.sequence))

    def with_psf(self, psf: PSFFit | None) -> "Field":
        if psf is None or not self.fit_psf:
            return self._replace(psf=psf)
        return self._replace(sequence=psf.model.applied(self.sequence, psf.values), psf=psf)

    def near_the_star(self) -> "Field | None":
        """Return the inner part of a wide field, and else None."""
        radius = inner_field(self.sequence, self.pixels)
        return None if radius is None else self.within(radius)

    def within(self, radius: float) -> "Field":
        sequence = self.sequence.cropped(radius + (CONTEXT + 1) * self.sequence.fwhm)
        pixels = annulus(self.pixels.inner, math.ceil(radius))
        searched = self.searched[self.pixels.radius < pixels.outer]
        return self._replace(
            sequence=sequence, pixels=pixels, searched=searched, known=None, disk=None
        )

    def sampled(self, step: int) -> "Field":
        """Return the field with one frame in `step`, and as few references."""

        def thinned(channel: Channel) -> Channel:
            references = channel.references
            return replace(
                channel, references=None if references is None else references[:MOST_STAND_INS]
            )

        sequence = self.sequence.part(slice(step // 2, None, step)).mapped(thinned)
        return self._replace(sequence=sequence, n_nulls=0, known=None)
