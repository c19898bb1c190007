"""The map of what a sky leaves, with one source put back, side lobes and all."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..data.sequence import Sequence
from ..model.sky import Sky
from ..noise.realisations import DirtyImages
from .field import Field
from .normal_matrix import normal_matrix
from .probes import probe
from .residuals import Residuals


@dataclass(frozen=True, eq=False)
class Restoration:
    """Some `rings` of a `sequence`, from which a `sky` is subtracted.

    The flux of a source that is put back must be what that sky holds of it: 0 if it is not fitted.
    """

    sequence: Sequence
    rings: range
    sky: Sky

    def score(self, source: Sky) -> np.ndarray:
        """Return the map with a source put back, on the scale of the search's scores."""
        return self._image(self._with(source).own.values)

    @cached_property
    def _residuals(self) -> Residuals:
        field = Field.of(self.sequence, self.rings)
        # Only the sources' own radii need to be probed closely.
        radii = self.sky.r if len(self.sky) else np.array([np.mean(self.rings)])
        radii = radii.clip(field.pixels.inner, field.pixels.outer)
        return Residuals.of(field._replace(focus=radii), self.sky)

    @cached_property
    def _efficiency(self) -> np.ndarray:
        return probe(self._residuals).efficiency[2]

    def _with(self, source: Sky) -> DirtyImages:
        """Return the dirty images with a source added, as if it were too faint to be learned."""
        images = self._residuals.calibrations[0].images
        if not source.flux.any():
            return images
        if (key := (source.places[0], source.flux.tobytes())) not in self._added:
            self._added.clear()  # each is as large as the frames
            overlaps = images.overlaps + self._overlaps_of(source)
            self._added[key] = replace(images, overlaps=overlaps)
        return self._added[key]

    @cached_property
    def _added(self) -> dict[tuple[complex, bytes], DirtyImages]:
        """The last source's, which several checks ask for."""
        return {}

    def _overlaps_of(self, source: Sky) -> np.ndarray:
        residuals = self._residuals
        alone = steady = residuals.of_sky(source)
        (overlaps,) = alone.correlated(self.sequence.spectrum[None])
        if (source.light_curves != 1).any():
            steady = residuals.of_sky(replace(source, light_curves=1 + 0 * source.light_curves))
        # The efficiency is measured against the closed form, which this exact response may pass.
        exact, rank = (
            steady.overlaps(source.r, source.theta, summed=True),
            residuals.nearest(source.places)[0],
        )
        normal = normal_matrix(residuals.noise, source.r, source.theta, source.flux, False)
        passed = residuals.instrument.throughput(source.r)[0][0]
        closed = normal[0, 2, 0, 2] * passed * residuals.exposure[rank]
        scale = self._efficiency[rank] * closed / (exact[0, 2] @ source.flux[0] or closed)
        return np.float32(scale) * overlaps

    def _image(self, values: np.ndarray) -> np.ndarray:
        noise = self._residuals.calibrations[0].noise
        return self._residuals.field.pixels.image(values / noise, self.sequence.shape)
