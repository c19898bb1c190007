"""The whitened search's frames as residuals, for the RSM and the paper's matched filter."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.geometry import Annulus, radius_image, ring_pixels
from ...core.parallel import single_blas_thread
from ...core.resampling import transposed
from ...data.grid import extended
from ...data.psf import PSF
from ...inference.probes import probe
from ...inference.residuals import Field, Residuals
from ...model.sky import Sky
from ...noise.by_frame import by_frame
from .base import Subtraction
from .patches import RingPatches, cut_patches, patch_pixels
from .store import EVERYWHERE, NOWHERE, Radii, Store


class _Residuals(NamedTuple):
    """Derotated (pixel, frame) `values` of unit exposure, their origin, and a source's image."""

    origin: Residuals
    pixels: Annulus
    values: np.ndarray
    exposure: np.ndarray
    beam: PSF


class SpaceTimeSubtraction(Subtraction[object]):
    """The residuals are each frame's share of the search's numerator, made white in time.

    The template is the PSF's image in them, at the height that a faint source really has.
    """

    holds_cubes = True

    def prepare(self, rings: range, crop: int) -> None:
        with single_blas_thread():
            _residuals(self.store)
            self._throughput(crop)

    def reach(self, ring: int, crop: int) -> Radii:
        return EVERYWHERE

    def patches(self, ring: int, crop: int) -> RingPatches:
        found, centres, whole = _residuals(self.store), ring_pixels(ring), self.store.sequence
        sequence = whole.mapped(partial(replace, psf=found.beam, gains=np.ones(len(whole))))
        pixels = patch_pixels(sequence, ring, crop)
        ranks = found.pixels.ranks(pixels.dx, pixels.dy)
        values = transposed(found.values[ranks]) * (ranks >= 0)
        cut = cut_patches(sequence, ring, crop, pixels, values)
        ranks = found.pixels.ranks(centres.dx, centres.dy)
        rise = self._throughput(crop)[ranks] / np.sqrt(found.exposure[ranks])
        # A frame's share of a source goes as its variance here. So its residuals are divided by its
        # σ and its template multiplied, which leaves their product, the numerator, as it is.
        sigma = np.ma.filled(cut.band.std(axis=1), 0)[:, None, None]
        sigma = np.maximum(sigma / (sigma.max() or 1), 1e-3)
        shares = np.einsum("tnl,tnl->tl", cut.templates, cut.templates)
        norms = sigma[:, 0, 0] ** 2 @ shares
        heights = np.divide(rise, norms, out=np.zeros(len(rise)), where=norms > 0)
        templates = cut.templates * (sigma * heights).astype(np.float32)
        return RingPatches(
            cut.band / sigma[:, 0], np.divide(cut.patches, sigma, out=cut.patches), templates
        )

    def residuals(self, ring: int) -> np.ndarray:
        found, centres = _residuals(self.store), ring_pixels(ring)
        ranks = found.pixels.ranks(centres.dx, centres.dy)
        # Scaled, ring by ring, so that a source has the peak that it has in the frames.
        peak = self.store.sequence.psf.image.max()
        scale = (
            len(self.store.sequence)
            * peak
            * np.sqrt(found.exposure[ranks])
            / self._throughput(1)[ranks]
        )
        return found.values[ranks].T * scale * self.store.sequence.gains[:, None]

    def _throughput(self, crop: int) -> np.ndarray:
        """Return the rise of a patch's overlap with the beam, per unit of the sequence's flux."""

        def measure(store: Store) -> np.ndarray:
            found, sequence = _residuals(store), store.sequence
            origin, pixels = found.origin, found.origin.field.pixels
            response = origin.frozen_responses[0] * probe(origin).efficiency[2]
            observed = pixels.image(origin.calibrations[0].images.observed, sequence.shape) > 0
            image = extended(pixels.image(response, sequence.shape), observed)
            overlap = np.sum(found.beam.cropped(crop) ** 2)
            return image[found.pixels.index(image.shape)] * overlap * sequence.unit

        return self.store.once(("space-time", crop), NOWHERE, measure)


class SpaceTimeShapes(SpaceTimeSubtraction):
    """For the RSM map alone, which does not depend on the scale of the templates."""

    def _throughput(self, crop: int) -> np.ndarray:
        return np.ones(len(_residuals(self.store).pixels))


def _residuals(store: Store) -> _Residuals:
    def compute(store: Store) -> _Residuals:
        whole = store.sequence
        rings = range(max(2, math.ceil(whole.inner)), int(whole.outer) - 1)
        origin = Residuals.of(Field.of(whole, rings, n_nulls=3), Sky.empty([whole]))
        images = origin.calibrations[0].images
        pixels = images.instrument.pixels
        exposure = images.exposure(whole.angles[None], pixels)[0]
        beam = PSF(origin.beam(radius_image((2 * round(whole.fwhm) + 1,) * 2)), whole.fwhm)
        return _Residuals(origin, pixels, by_frame(images, pixels, exposure), exposure, beam)

    return store.once("space-time", EVERYWHERE, compute)
