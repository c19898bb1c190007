"""The inverse covariance of the noise, C⁻¹ = Bᵀ Hᵀ P S P H B.

B band-passes each channel and shrinks it until the speckles line up, H whitens between frames and
channels, P divides by each pixel's noise, and S is the inverse covariance in space.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import ndimage

from ..core.parallel import streamed
from ..data.channel import Channel
from ..data.sequence import Sequence
from .band_pass import BandPass
from .edges import edge_images
from .in_space import SpacePrecision
from .in_time import TimeWhitener
from .tuning import TUNING, Tuning

SAMPLED_CHANNELS = 7  # that give the smooth maps of precision
BEAM = 0.4  # FWHM: σ of the square of the band-passed PSF


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The four factors of C⁻¹ for the frames of a `sequence`, in its `unit`."""

    sequence: Sequence
    tuning: Tuning
    band_pass: BandPass
    in_time: TimeWhitener
    pixel_weights: np.ndarray
    in_space: SpacePrecision

    @classmethod
    def fitted(
        cls,
        sequence: Sequence,
        residuals: Iterable[Channel],
        rigid: bool = False,
        tuning: Tuning = TUNING,
    ) -> tuple[Self, "Weighted"]:
        """Fit the model to `residuals`, and apply it to them.

        A `rigid` model damps only the strongest mode, and so cannot learn to remove a source.
        """
        band_pass = BandPass.of(sequence, tuning)
        values = band_pass.apply(residuals)
        # Without rotation a source is static too, and may be the strongest mode itself.
        damping = rigid * (1e4 if sequence.gives_nulls else 1.0)
        in_time = TimeWhitener.fitted(band_pass.grid, values, band_pass.valid, tuning, damping)
        in_time.whiten(values)
        variance = _pixel_variance(sequence, band_pass, in_time, values, tuning, rigid)
        weights = ((in_time.live_counts > 0) / np.sqrt(variance)).astype(np.float32)
        run = max(1, round(len(sequence) / tuning.runs))
        in_space = SpacePrecision(
            band_pass.grid, in_time.live_counts / values.shape[1], tuning, run, rigid
        )
        model = cls(sequence, tuning, band_pass, in_time, weights, in_space)
        return model, model._from_whitened(values)

    def apply(self, channels: Iterable[Channel]) -> "Weighted":
        """Return C⁻¹ times any frames."""
        values = self.band_pass.apply(channels)
        self.in_time.whiten(values)
        return self._from_whitened(values)

    @cached_property
    def round_weights(self) -> np.ndarray:
        """The `pixel_weights` if they were the same all round each ring, holes and all."""
        grid, seen = self.band_pass.grid, self.pixel_weights > 0
        squares = np.bincount(grid.ring, self.pixel_weights**2) / np.bincount(grid.ring, seen).clip(
            1
        )
        radii = grid.radius[seen]
        within = (grid.radius >= radii.min(initial=np.inf)) & (grid.radius <= radii.max(initial=0))
        return np.sqrt(squares)[grid.ring] * within

    @cached_property
    def precision(self) -> np.ndarray:
        """The image of the weight that a source has at each place, relative to its ring's."""
        usual = self.round_weights
        relative = np.divide(self.pixel_weights, usual, out=np.ones(len(usual)), where=usual > 0)
        return 1 + ndimage.gaussian_filter(self._native(relative**2 - 1), BEAM * self.sequence.fwhm)

    @cached_property
    def edges(self) -> list[np.ndarray]:
        """The `edge_images` in the sequence's pixels; none if its frames are complete."""
        if self.sequence.coverage.complete:
            return []
        kinds = edge_images(self.band_pass.grid, np.minimum(self.in_time.live_counts, 1))
        return list(map(self._native, kinds))

    def _from_whitened(self, values: np.ndarray) -> "Weighted":
        values *= self.pixel_weights[:, None, None]
        self.in_space.apply(values.reshape(len(values), -1))
        values *= self.pixel_weights[:, None, None]
        self.in_time.whiten(values, adjoint=True)
        return Weighted(self.band_pass, values)

    def _native(self, values: np.ndarray) -> np.ndarray:
        projections = self.band_pass.projections
        some = projections[:: math.ceil(len(projections) / SAMPLED_CHANNELS)]
        return np.mean([each.native(values) for each in some], axis=0)


@dataclass(frozen=True, eq=False)
class Weighted:
    """C⁻¹ times some frames. The last factor, which enlarges them, is applied as they are read."""

    band_pass: BandPass
    values: np.ndarray

    def channels(self, frames: slice) -> Iterator[np.ndarray]:
        """Yield some frames of each channel; the references follow the science frames."""
        pairs = zip(
            self.band_pass.projections, self.values[..., frames].swapaxes(0, 1), strict=True
        )
        return streamed(lambda pair: pair[0].adjoint(pair[1]), pairs)


def _pixel_variance(
    sequence: Sequence,
    band_pass: BandPass,
    in_time: TimeWhitener,
    whitened: np.ndarray,
    tuning: Tuning,
    rigid: bool,
) -> np.ndarray:
    """Without rotation a source stays put, and must not look like noise."""
    grid, share = band_pass.grid, np.minimum(in_time.live_counts, 1)
    by_references = not sequence.gives_nulls and sequence.n_references >= tuning.enough_references
    used = whitened[:, :, len(sequence) :] if by_references else whitened
    counts = np.maximum(in_time.live_counts, 1) * used.shape[2]
    squares = np.einsum("pct,pct->p", used, used) / counts
    variance = grid.smoothed(squares, share, tuning.pixel_pooling)
    variance = np.maximum(variance, 1e-9 * variance.max() or 1)
    logs = np.bincount(grid.ring, np.log(variance) * share) / np.bincount(grid.ring, share).clip(
        1e-9
    )
    usual = np.exp(np.where(np.bincount(grid.ring, share) > 0, logs, 0))[grid.ring]
    if rigid:
        return usual
    if sequence.gives_nulls:
        own = 1 / (1 + (tuning.telling_frames / counts) ** 4)
        zones = grid.smoothed(np.log(variance / usual).clip(-3), share, tuning.zone_pooling)
        return own * variance + (1 - own) * usual * np.exp(zones)
    variance = (counts * variance + tuning.ring_frames * usual) / (counts + tuning.ring_frames)
    if by_references:
        return variance
    excess = np.log(variance / usual).clip(-3, math.log(tuning.noisiest))
    return usual * np.exp(grid.smoothed(excess, share, tuning.dilution))
