"""The whitened search with its bright sources set aside: the significance of any place."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..core.geometry import distance_image, star_pixel, to_pixel, to_polar
from ..core.parallel import single_blas_thread
from ..observation.sequence import ADISequence, Source
from ..whitened.false_alarms import Tail
from ..whitened.scan import Scan, prepared
from .flicker import Flicker, fit_light_curve
from .glare import obvious_sources
from .peaks import RINGS, find_peaks

BRIGHT = 6.0  # score above which a source would disturb the filter, the nulls and its neighbours
LEARNED = 30.0  # S/N under which no source can have hidden from the filter by becoming its noise
MAX_BRIGHT = 8
RESIDUE = 0.02  # the most of a source's flux that its subtraction is taken to leave

#: Given a sequence and a first guess, returns the source and its light curve, or None.
Fitter = Callable[[ADISequence, Source], Flicker | None]


@dataclass(frozen=True, eq=False)
class Search:
    """A `scan` of a sequence that was `cleaned` of its `bright` sources.

    Its maps have the sequence's shape, and are 0 where they are not `searched`.
    """

    scan: Scan
    cleaned: ADISequence
    bright: list[Source]
    searched: np.ndarray

    @classmethod
    def of(
        cls,
        sequence: ADISequence,
        rings: range,
        n_nulls: int = 8,
        fit: Fitter = fit_light_curve,
        reference: Scan | None = None,
    ) -> "Search":
        """Subtract the brightest source and look again, until none stands out."""
        searched, bright = sequence.searched(rings), list[Source]()
        with single_blas_thread():
            while True:
                scan = Scan.of(prepared(sequence, rings), rings, n_nulls, reference)
                search = cls(scan, sequence, list(bright), searched)
                if len(bright) == MAX_BRIGHT or not (found := search._brightest(fit)):
                    return search
                bright.append(found.source)
                sequence = sequence.without([found.source], found.light_curve)

    @cached_property
    def tail(self) -> Tail:
        return self.scan.tail(self.searched)

    @cached_property
    def noise(self) -> np.ndarray:
        """The flux of a 1σ source, what bright ones have left included."""
        own = self._own_noise
        return own * widening(self._plain_score, own, self.bright, self.cleaned.fwhm)

    @cached_property
    def flux(self) -> np.ndarray:
        """The matched filter's flux, with the bright sources put back without their side lobes."""
        with single_blas_thread():
            flux = self._image(self.scan.numerator / self.scan.response)
        for source in self.bright:
            beam = self._beam(source)
            flux += source.flux * beam / beam.max()  # its nearest pixel gets all of it
        return flux * self.searched

    @cached_property
    def score(self) -> np.ndarray:
        score = self._plain_score
        if self.bright:  # else the response, which takes longest, is not needed
            score = score / widening(score, self._own_noise, self.bright, self.cleaned.fwhm)
            for source in self.bright:
                beam = self._beam(source)
                noise = np.average(self.noise, weights=beam**4 * (self.noise > 0) + 1e-300)
                score = score + source.flux / noise * beam
        return score * self.searched

    @cached_property
    def _plain_score(self) -> np.ndarray:
        return self._image(self.scan.numerator / self.scan.noise())

    @cached_property
    def _own_noise(self) -> np.ndarray:
        with single_blas_thread():
            return self._image(self.scan.noise() / self.scan.response * self.scan.observed)

    def _beam(self, source: Source) -> np.ndarray:
        """Return the core of the map of a source, with a peak of 1."""
        shape, beam = self.cleaned.shape, self.scan.beam
        x, y = to_pixel(source.r, source.theta, shape)
        near = distance_image(shape, x, y) < self.cleaned.fwhm
        places = np.argwhere(near).T - np.array([[y], [x]]) + len(beam) // 2
        image = np.zeros(shape)
        image[near] = ndimage.map_coordinates(beam, places).clip(0)
        return image

    def _image(self, values: np.ndarray) -> np.ndarray:
        return self.scan.image(values, self.cleaned.shape)

    def _brightest(self, fit: Fitter) -> Flicker | None:
        for x, y, flux in self._outstanding():
            found = fit(self.cleaned, Source(*to_polar(x, y, self.cleaned.shape), flux))
            near = distance_image(self.cleaned.shape, x, y) <= self.cleaned.fwhm
            # Speckles stand out in the crude map too. Subtracted, they would come back as sources.
            if found and (found.snr > LEARNED or self._plain_score[near].max() > BRIGHT):
                return found
        return None

    def _outstanding(self) -> Iterator[tuple[int, int, float]]:
        """Yield first guesses of the brightest source, wherever the scan can see one."""
        scan, fwhm, plain = self.scan, self.cleaned.fwhm, self._plain_score
        crude, obvious = (self._image(each) for each in obvious_sources(scan))
        # The very brightest may have been whitened away, so the crude map has the first word.
        floor = max((RESIDUE * source.flux for source in self.bright), default=0)
        for x, y in find_peaks(crude * obvious, fwhm, floor)[:1]:
            yield x, y, crude[y, x]
        if plain.max() > BRIGHT:
            x, y = find_peaks(plain, fwhm, BRIGHT)[0]
            noise = self._image(scan.noise() / scan.rough_response(self._rank(x, y)))
            score = plain / widening(plain, noise, self.bright, fwhm)
            for x, y in find_peaks(score, fwhm, BRIGHT)[:2]:
                yield x, y, plain[y, x] * noise[y, x]

    def _rank(self, x: int, y: int) -> int:
        return int(self.scan.pixels.ranks(*np.subtract((x, y), star_pixel(self.cleaned.shape))))


def widening(
    score: np.ndarray, noise: np.ndarray, sources: list[Source], fwhm: float
) -> np.ndarray:
    """Return the factor by which what is left of subtracted sources raises the `noise`, a flux.

    That is measured, as the excess scatter of the `score` at each distance from the source. It is
    capped at a small share of the source, so that a real neighbour cannot discount itself.
    """
    searched, added = score != 0, np.zeros(score.shape)
    for r, theta, own in sources:
        distance = distance_image(score.shape, *to_pixel(r, theta, score.shape)) / fwhm
        shell = np.rint(4 * distance).astype(int)
        squares, counts = (
            ndimage.gaussian_filter1d(
                np.bincount(shell[searched], each[searched], shell.max() + 1), 1
            )
            for each in (score**2, searched)
        )
        # Twice the variance, since what is left is patchy; noise alone may reach 1.5.
        excess = 2 * np.maximum(squares / np.maximum(counts, 1e-9) - 1.5, 0)[shell]
        most = own * np.minimum(RESIDUE, RINGS / np.maximum(distance, 1) ** 3) / 3
        added += np.minimum(excess, (most / np.where(searched, noise, math.inf)) ** 2 - 1).clip(0)
    return np.sqrt(1 + added)
