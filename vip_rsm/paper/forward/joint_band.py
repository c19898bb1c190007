"""A band technique whose libraries also hold other channels, and references.

Each channel in turn is the science. The others are magnified until their speckles lie on its own,
which moves a source in them outwards or inwards. The forward model is linear in the source's
images, so it is a sum over the channels that the libraries use.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from ...core.geometry import Annulus, star_pixel
from ...core.resampling import sample
from ...data.sequence import Sequence
from ...data.speckles.star_pattern import StarPattern, noise_gains
from .band import BandFit, BandFitter, Rows, fit_rows, shown_pixels
from .templates import forward_templates

OVERLAP = 0.7  # share of a band that another channel must cover to serve in it


@dataclass(frozen=True, eq=False)
class JointFit:
    """The `fit` of one channel; `origins` gives each row's channel, and -1 for a reference."""

    fit: BandFit
    channels: list[Sequence]
    zooms: np.ndarray
    origins: np.ndarray

    @classmethod
    def of(
        cls,
        channels: list[Sequence],
        scales: np.ndarray,
        index: int,
        technique: BandFitter,
        ring: int,
    ) -> Self:
        own, zooms = channels[index], scales / scales[index]
        band, fitted = own.band(ring), own.band(ring, technique.fit_width)
        others = [
            number
            for number, zoom in enumerate(zooms)
            if number != index and _covered(channels[number], fitted, zoom).mean() > OVERLAP
        ]
        mask = _libraries(own, zooms[[index, *others]], ring, technique)
        count, references = len(own), mask[:, len(own) * (1 + len(others)) :]
        by_channel = np.split(mask[:, : count * (1 + len(others))], 1 + len(others), axis=1)
        used = {
            n: part
            for n, part in zip([index, *others], by_channel, strict=True)
            if n == index or part.any()
        }
        mask = np.hstack([*used.values(), references])

        def matrix(pixels: Annulus) -> tuple[np.ndarray, np.ndarray]:
            parts, shown = [own.values(pixels)], shown_pixels(own, pixels)
            for number in list(used)[1:]:
                other, zoom = channels[number], zooms[number]
                values = sample(other.cube, pixels.dx / zoom, pixels.dy / zoom)
                parts.append(values * (other.gains / other.unit)[:, None])
                shown = shown & _covered(other, pixels, zoom)
            if own.references is not None:
                gains = noise_gains(StarPattern.scatter(own.references[:, ::2]))
                parts.append(pixels.take(own.references) * (gains / own.unit)[:, None])
            shown = shown if shown.any() else ~shown
            return np.vstack(parts) * shown, shown

        values, shown = matrix(band)
        fit_values, fit_shown = (values, shown) if fitted is band else matrix(fitted)
        angles, gains, smear = (
            np.r_[*(getattr(channels[number], name) for number in used), np.zeros(own.n_references)]
            for name in ("angles", "gains", "smear")
        )
        rows = Rows(values, fit_values[:, fit_shown], shown, angles, gains, smear, mask.__getitem__)
        origins = np.r_[np.repeat(list(used), count), np.full(own.n_references, -1)]
        return cls(fit_rows(own, technique, band, rows), channels, zooms, origins)

    def templates(
        self, ring: int, r: np.ndarray, theta: np.ndarray, ranks: np.ndarray, fluxes: np.ndarray
    ) -> np.ndarray:
        """Return `forward_templates` for sources with these `fluxes`, in the channels' units."""
        band = self.fit.band
        total = np.zeros((len(self.fit.residuals), *ranks.shape), np.float32)
        for number in np.unique(self.origins[self.origins >= 0]):
            psf, zoom = self.channels[number].psf, float(self.zooms[number])
            nearest, farthest = zoom * (ring - psf.core.radius), zoom * (ring + 1 + psf.core.radius)
            if fluxes[number] and nearest < band.outer and farthest > band.inner:
                fit = replace(self.fit, gains=self.fit.gains * (self.origins == number))
                total += fluxes[number] * forward_templates(fit, psf, ring, r, theta, ranks, zoom)
        return total


def _covered(channel: Sequence, pixels: Annulus, zoom: float) -> np.ndarray:
    """Say which pixels a channel has data for, once magnified."""
    radius = np.hypot(pixels.dx, pixels.dy) / zoom
    covered = (radius >= channel.inner + 2 * bool(channel.inner)) & (radius < channel.outer - 1)
    if channel.coverage.hidden is not None:
        near = ndimage.maximum_filter(channel.coverage.hidden, 5)
        x, y = star_pixel(near.shape)
        places = [pixels.dy / zoom + y, pixels.dx / zoom + x]
        covered &= ~ndimage.map_coordinates(near, places, order=0, mode="nearest")
    return covered


def _libraries(own: Sequence, zooms: np.ndarray, ring: int, technique: BandFitter) -> np.ndarray:
    """Return the mask (science frame, row) of the nearest rows in which a source has moved."""
    turns = np.exp(1j * np.radians(own.angles))
    motions = ring * np.abs(np.outer(zooms, turns).ravel() - turns[:, None]).round(9)
    least = getattr(technique, "delta_rot", 0) * own.fwhm
    least = least if own.n_references else min(least, 0.45 * motions.max())
    motions[motions < least] = math.inf
    np.fill_diagonal(motions, math.inf)
    motions = np.pad(motions, [(0, 0), (0, own.n_references)])
    farthest = np.argsort(motions, axis=1, kind="stable")[:, technique.max_frames_lib :]
    np.put_along_axis(motions, farthest, math.inf, axis=1)
    return np.isfinite(motions)
