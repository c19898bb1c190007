"""The linear map A from the sky to frames: rotation, smear, PSF, throughput and missing pixels.

This is the one place where a source becomes pixels, for fits and injections alike.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter

import numpy as np
from scipy import fft

from ..core.derotation import derotate, derotated_sums
from ..core.geometry import Annulus, annulus, central_square, half_size, take_columns, to_pixel
from ..core.parallel import Outcome, shared, slices, streamed
from ..data.channel import Channel
from ..data.optics.psf import PSF, Stamps
from ..data.sequence import Sequence
from . import stamps
from .extents import spread
from .sky import Sky

MOMENTS_PER_FWHM = 16  # of a smeared source's trail
TEMPLATE_MOMENTS_PER_FWHM = 2  # a template only weighs the data, and may be rougher
CORE, RINGED, WHOLE = map(attrgetter, ("core", "ringed", "whole"))  # how much of a PSF is drawn
BLOCK, STAMPS = 1 << 20, 1 << 18  # values that are transformed, and drawn, at a time


@dataclass(frozen=True, eq=False)
class Instrument:
    """What made the frames of a `sequence`.

    Its methods take and yield frames one channel at a time, as a copy of all may not fit in
    memory. Sources are drawn with the PSF's wings. The transposes use its core, where the
    information is: they equal those of ``wings=False``.
    """

    sequence: Sequence

    def render(self, sky: Sky, wings: bool = True) -> Iterator[np.ndarray]:
        """Yield each channel's frames A·sky."""

        def drawn(index: int, channel: Channel) -> np.ndarray:
            frames = np.zeros(channel.cube.shape, np.float32)
            self._draw(frames, sky, index, WHOLE if wings else CORE)
            return _measured(frames, channel)

        return self._each(drawn)

    def alone(self, sky: Sky) -> Iterator[Channel]:
        """Yield each channel as it would be with the sky and nothing else."""

        def drawn(index: int, channel: Channel) -> Channel:
            references = None if channel.references is None else np.zeros_like(channel.references)
            frames = np.zeros(channel.cube.shape, np.float32)
            self._draw(frames, sky, index, WHOLE)
            return replace(self._filled(channel, frames, sky, True), references=references)

        return self._each(drawn)

    def added(self, sky: Sky, wings: bool = True, probes: Sky | None = None) -> Iterator[Channel]:
        """Yield each channel of the sequence with the sky added, and its gaps guessed afresh.

        Any `probes` are added too. They are many and faint, and so get only their first rings.
        """
        both = sky if probes is None else sky + probes

        def drawn(index: int, channel: Channel) -> Channel:
            frames = channel.cube.copy()
            self._draw(frames, sky, index, WHOLE if wings else CORE)
            if probes is not None:
                self._draw(frames, probes, index, RINGED)
            return self._filled(channel, frames, both, wings)

        return self._each(drawn) if len(both) else iter(self.sequence.channels)

    def injected(self, sky: Sky, wings: bool = True) -> Sequence:
        return replace(self.sequence, channels=tuple(self.added(sky, wings)))

    def with_light(self, image: np.ndarray, spectrum: np.ndarray) -> Sequence:
        """Return the sequence with extended light, of which each channel has a share.

        The `image` is unblurred and behind the coronagraph, with the star at its centre.
        """
        if not image.any():
            return self.sequence
        sequence, pixels = (
            self.sequence,
            annulus(0, min(map(half_size, (image.shape, self.sequence.shape))) + 1),
        )
        values = np.tile(pixels.take(image[None]), (len(sequence), 1))
        turns = sequence.angles + self._moments(pixels.outer, TEMPLATE_MOMENTS_PER_FWHM).T
        values = np.mean([derotate(values, pixels, -each, pixels) for each in turns], axis=0)
        weights = [1] if sequence.detector is None else sequence.detector.on(pixels)
        size = [fft.next_fast_len(n + len(sequence.psf.image), True) for n in sequence.shape]
        frames, spectra = np.zeros((len(sequence), *sequence.shape), np.float32), []
        for each in weights:
            frames[:, *pixels.index(sequence.shape)] = values * each
            spectra.append(fft.rfft2(frames, size))
        channels = []
        for channel, share in zip(sequence.channels, spectrum, strict=True):
            kernels = [share * each.image / channel.psf.image.sum() for each in self._psfs(channel)]
            pairs = zip(spectra, fft.rfft2(np.array(kernels, np.float32), size), strict=True)
            half, (height, width) = len(kernels[0]) // 2, sequence.shape
            light = fft.irfft2(sum(a * b for a, b in pairs), size)
            cube = (
                channel.cube + light[:, half : half + height, half : half + width] * channel.known
            )
            channel.coverage.fill_gaps(cube, sequence.fwhm, sequence.inner, sequence.outer)
            channels.append(replace(channel, cube=cube))
        return replace(sequence, channels=tuple(channels))

    def overlaps(self, channels: Iterable[np.ndarray], spectra: np.ndarray) -> list[np.ndarray]:
        """Return the first half of the `adjoint`, which does not depend on the angles.

        That is, for each of the `spectra`, every frame's overlap with a source on each of the
        `pixels`.
        """
        sequence, pixels = self.sequence, self.pixels
        if sequence.detector is None:
            return self._overlaps(channels, spectra, 0)
        # Only one channel has departures, so its frames are no burden.
        channels = list(channels) if sequence.detector.departures else channels
        weights = sequence.detector.on(pixels)
        found = sum(
            each * np.array(self._overlaps(channels, spectra, k)) for k, each in enumerate(weights)
        )
        return list(np.asarray(found))

    def adjoint(
        self, overlaps: np.ndarray, wanted: Annulus, angles: np.ndarray | None = None
    ) -> np.ndarray:
        """Return Aᵀ·frames for sources on the `wanted` pixels, given the frames' `overlaps`.

        The fluxes are those behind the coronagraph. Other `angles` give a null realisation, and
        several rows of them give one each.
        """
        angles = self.sequence.angles if angles is None else angles
        moments = self._moments(wanted.outer, TEMPLATE_MOMENTS_PER_FWHM)
        turns = (angles[..., None, :] + moments.T).reshape(-1, len(moments))
        maps = derotated_sums(overlaps, self.pixels, turns, wanted)
        return maps.reshape(*angles.shape[:-1], moments.shape[1], len(wanted)).mean(axis=-2)

    def jacobian_adjoint(
        self,
        frames: np.ndarray,
        index: int,
        r: np.ndarray,
        theta: np.ndarray,
        angles: np.ndarray,
        wings: bool = False,
    ) -> np.ndarray:
        """Return one channel's overlaps with the images of unit sources, as (source, 3, frame).

        The three images are the slopes by r and by theta, and the source itself, behind the
        coronagraph. `angles` are those of the frames, or a row of others for each source.
        """
        channel = self.sequence.channels[index]
        part = WHOLE if wings else CORE
        frames = np.ascontiguousarray(_measured(frames, channel))
        moments = self._moments(r.max(initial=0), TEMPLATE_MOMENTS_PER_FWHM)
        azimuths = (theta[:, None] - angles).T[:, :, None] + moments[:, None]
        x, y = to_pixel(r[:, None], azimuths, (0, 0))
        flat = [np.ascontiguousarray(each.reshape(len(frames), x[0].size)) for each in (x, y)]
        by_x, by_y, value = np.sum(
            [
                weights * stamps.read(frames, part(psf).phases, *flat).reshape(3, *x.shape)
                for psf, weights in self._terms(channel, x, y)
            ],
            axis=0,
        )
        slopes = (by_x * x + by_y * y) / r[:, None], np.radians(by_y * x - by_x * y)
        return np.mean([*slopes, value], axis=3).transpose(2, 0, 1)

    def throughput(self, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the share of a source's light that passes the coronagraph, and its slope by r."""
        passed = self.sequence.transmission
        return passed(r), (passed(r + 0.05) - passed(r - 0.05)) / 0.1

    def shading(self, sky: Sky) -> np.ndarray:
        """Return (source, frame): the throughput along each source's track, over its rms."""
        x, y = to_pixel(sky.r, sky.theta - self.sequence.angles[:, None], (0, 0))
        passed = next(self._terms(self.sequence.channels[0], x, y))[1].T
        return passed / np.sqrt(np.mean(passed**2, axis=1, keepdims=True)).clip(1e-9)

    @property
    def pixels(self) -> Annulus:
        """All that hold data and may show a source, but for the corners."""
        return self.sequence.pixels(0, self.sequence.farthest)

    def _each(self, function: Callable[[int, Channel], Outcome]) -> Iterator[Outcome]:
        return streamed(lambda pair: function(*pair), enumerate(self.sequence.channels))

    def _overlaps(
        self, channels: Iterable[np.ndarray], spectra: np.ndarray, term: int
    ) -> list[np.ndarray]:
        half = max(len(each.psf.core.image) for each in self.sequence.channels) // 2
        cut = min(half_size(self.sequence.shape), math.ceil(self.sequence.farthest) + half)
        size = [fft.next_fast_len(max(2 * cut + 1 + half, 2 * half + 1), True)] * 2
        step, totals = math.ceil(BLOCK / math.prod(size)), dict[int, np.ndarray]()

        def add(frames: np.ndarray, kernels: np.ndarray, some: slice) -> None:
            waves = fft.rfft2(frames[some], size)[:, None] * kernels
            totals[some.start] = np.add(waves, totals.get(some.start, 0), out=waves)

        for channel, frames, weights in zip(
            self.sequence.channels, channels, spectra.T.astype(np.float32), strict=True
        ):
            psf = self._psfs(channel)[term].core.image[::-1, ::-1].astype(np.float32)
            kernels = weights[:, None, None] * fft.rfft2(np.pad(psf, half - len(psf) // 2), size)
            blocks = slices(len(frames), step)
            shared(partial(add, central_square(_measured(frames, channel), cut), kernels), blocks)
            del frames  # before the next are made
        rows, columns = self.pixels.index((2 * cut + 1,) * 2)
        places = (rows + half) * size[1] + columns + half
        found = np.empty((len(spectra), blocks[-1].stop, len(places)), np.float32)

        def take(some: slice) -> None:
            for own, waves in zip(found, totals.pop(some.start).swapaxes(0, 1), strict=True):
                own[some] = take_columns(fft.irfft2(waves, size).reshape(len(waves), -1), places)

        shared(take, blocks)
        return list(found)

    def _psfs(self, channel: Channel) -> tuple[PSF, ...]:
        detector = self.sequence.detector
        return channel.psf, *(() if detector is None else detector.departures)

    def _terms(
        self, channel: Channel, x: np.ndarray, y: np.ndarray
    ) -> Iterator[tuple[PSF, np.ndarray]]:
        """Yield the PSFs that make up a source, and their weights at offsets (frame, ...)."""
        detector = self.sequence.detector
        weights = np.ones((1, *x.shape), np.float32) if detector is None else detector.at(x, y)
        return zip(self._psfs(channel), weights, strict=True)

    def _filled(self, channel: Channel, frames: np.ndarray, sky: Sky, wings: bool) -> Channel:
        """Return a channel with frames into which a sky was drawn."""
        channel.coverage.fill_gaps(frames, channel.psf.fwhm, *self._radii(sky, channel, wings))
        return replace(channel, cube=frames)

    def _draw(
        self, frames: np.ndarray, sky: Sky, index: int, part: Callable[[PSF], Stamps]
    ) -> None:
        sequence, channel = self.sequence, self.sequence.channels[index]
        fluxes = (sky.flux[:, index] * sequence.transmission(sky.r))[:, None] * sky.light_curves
        for some, margin in self._batches(sky, part(channel.psf).radius):
            r, extent = sky.r[some], sky.extents[some[0]]
            moments = self._moments(r[0], MOMENTS_PER_FWHM)[:, None]
            azimuths = (sky.theta[some] - sequence.angles[:, None])[..., None] + moments
            x, y = to_pixel(r[:, None], azimuths, (0, 0))
            for psf, weights in self._terms(channel, x, y):
                shares = fluxes[some].T * weights.mean(axis=2) / moments.shape[2]
                images, corners = stamps.draw(part(psf).phases, x, y, shares, margin)
                if extent.any():
                    images = spread(images, extent, sequence.angles, sequence.fwhm)
                stamps.paste(frames, channel.known, images, corners)

    def _batches(self, sky: Sky, radius: float) -> Iterator[tuple[np.ndarray, int]]:
        """Yield sources that can be drawn together, and the margin that their stamps need."""
        trails = sky.r * math.radians(self.sequence.smear.max())
        widths = np.sqrt(sky.extents.trace(axis1=1, axis2=2))
        margins = np.ceil(trails + 4 * widths).astype(int)
        alike = defaultdict(list)
        for index, (r, margin) in enumerate(zip(sky.r, margins, strict=True)):
            alone = index if widths[index] else None
            alike[margin, self._steps(r, MOMENTS_PER_FWHM), alone].append(index)
        for (margin, *_), chosen in alike.items():
            step = math.ceil(STAMPS / len(self.sequence) / (2 * (radius + margin)) ** 2)
            for some in slices(len(chosen), step):
                yield np.array(chosen[some]), margin

    def _moments(self, r: float, per_fwhm: int) -> np.ndarray:
        """Return (frame, moment): the degrees by which the field is turned during each frame."""
        steps = self._steps(r, per_fwhm)
        return np.outer(self.sequence.smear, (np.arange(steps) + 0.5) / steps - 0.5)

    def _steps(self, r: float, per_fwhm: int) -> int:
        trail = r * math.radians(self.sequence.smear.max())
        return max(1, math.ceil(per_fwhm * trail / self.sequence.fwhm))

    @staticmethod
    def _radii(sky: Sky, channel: Channel, wings: bool) -> tuple[float, float]:
        """Return the radii between which a sky changes the frames."""
        reach = (channel.psf.whole if wings else channel.psf.core).radius
        reach += 4 * math.sqrt(sky.extents.trace(axis1=1, axis2=2).max())
        coverage = channel.coverage
        inner, outer = math.floor(sky.r.min() - reach), math.ceil(sky.r.max() + reach)
        return max(inner, coverage.inner), min(outer, coverage.outer)


def _measured(frames: np.ndarray, channel: Channel) -> np.ndarray:
    """Return frames with 0 in the gaps; references, which may be given too, have none."""
    gaps = channel.coverage.gaps
    return frames if gaps is None or len(gaps) != len(frames) else frames * ~gaps
