"""The maps of a fit: what is left of the frames, with the sources put back without side lobes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.parallel import single_blas_thread
from ..noise.by_frame import FrameShares
from .findings import Findings
from .fit import Fit
from .leftovers import widening
from .residuals import Residuals


@dataclass(frozen=True, eq=False)
class Maps:
    """Those of one `part` of a `fit` for one `spectrum`, as vectors on its field's pixels.

    Fluxes are before the coronagraph.
    """

    fit: Fit
    spectrum: int = 0
    part: int = 0

    @property
    def residuals(self) -> Residuals:
        return self.fit.residuals[self.part]

    @cached_property
    def plain_noise(self) -> np.ndarray:
        """The flux of a source with a score of 1, were nothing left of the bright ones."""
        calibration = self.residuals.calibrations[self.spectrum]
        passed = self.residuals.field.sequence.transmission.floored(
            self.residuals.field.pixels.radius
        )
        return calibration.noise / (self._response * passed) * calibration.images.observed

    @property
    def plain_score(self) -> np.ndarray:
        """The score of the residuals."""
        return self.residuals.calibrations[self.spectrum].score

    @cached_property
    def noise(self) -> np.ndarray:
        return self.plain_noise * self._widening

    @cached_property
    def amplitudes(self) -> np.ndarray:
        """Each source's flux, if it had this spectrum."""
        return self._as_spectra[0][:, self.spectrum].clip(0)

    @cached_property
    def source_scores(self) -> np.ndarray:
        blending = self.fit.step.total.blending(self.fit.step.colours)
        scores = self.amplitudes / (self._noise_at(self.fit.sky.places) * blending)
        return np.where(self.residuals.unseen(self.fit.sky.places), self.fit.step.scores, scores)

    @cached_property
    def score(self) -> np.ndarray:
        left = self.plain_score / self._widening
        return self._restored(left, self.source_scores) if len(self.fit.sky) else left

    @cached_property
    def flux(self) -> np.ndarray:
        left = self.plain_score * self.plain_noise
        return self._restored(left, self.amplitudes) if len(self.fit.sky) else left

    @cached_property
    def merit(self) -> np.ndarray:
        """What ranks the spectra: the score, or near a source how well they fit it."""
        merit = self.score.copy()
        if len(self.fit.sky):
            amplitudes, information = self._as_spectra
            for (ranks, _), fits in zip(self.beams, amplitudes * information**0.5, strict=True):
                merit[ranks] = 1e6 * (2 + fits[self.spectrum] / np.abs(fits).max())
        return merit

    @cached_property
    def beams(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The ranks of the pixels in each source's core, and its map there, with a top of 1."""
        places, beams = self.fit.sky.places, []
        tops = self.residuals.beam(np.abs(places - places.round()))
        for (ranks, distances), top in zip(self.residuals.around(places), tops, strict=True):
            beam = self.residuals.beam(distances) / top
            beams.append((ranks[beam > 0], beam[beam > 0]))
        return beams

    def image(self, values: np.ndarray) -> np.ndarray:
        field = self.residuals.field
        return field.pixels.image(values, field.sequence.shape)

    def shares(self) -> FrameShares:
        """Return what each frame adds to the score of the residuals."""
        calibration = self.residuals.calibrations[self.spectrum]
        return calibration.shares(calibration.images, self._widening)

    def findings(self) -> Findings:
        field = self.residuals.field
        with single_blas_thread():
            maps = self.score, self.flux, self.noise, self.merit
            crowding = self.fit.probed(self.part, self.spectrum).crowding
            false_alarms = self.residuals.false_alarms._replace(crowding=crowding)
        images = np.array([each * field.searched for each in maps])
        # A source in a hole, such as a saturated one, is known by its wings.
        sky = self.fit.sky
        for index in np.flatnonzero(self.residuals.unseen(sky.places) & field.lists(sky.places)):
            score, flux = self.source_scores[index], self.amplitudes[index]
            ranks, beam = self.beams[index]
            images[:, ranks] = [
                score * beam,
                flux * beam,
                0 * beam + flux / score,
                self.merit[ranks],
            ]
        return Findings._make([*map(self.image, images), false_alarms])

    @cached_property
    def _response(self) -> np.ndarray:
        efficiency = self.fit.probed(self.part, self.spectrum).efficiency[2]
        return efficiency * self.residuals.frozen_responses[self.spectrum]

    @cached_property
    def _widening(self) -> np.ndarray:
        if not len(self.fit.sky) and self.residuals.field.disk is None:
            return np.ones(len(self.plain_score))  # and so no probes are asked for
        noise = self.residuals.calibrations[self.spectrum].noise / self._response
        return widening(self.residuals, self.plain_score, noise)

    @cached_property
    def _as_spectra(self) -> tuple[np.ndarray, np.ndarray]:
        return self.fit.step.total.as_spectra(self.fit.sky.flux, self.residuals.field.spectra)

    def _noise_at(self, places: np.ndarray) -> np.ndarray:
        """Interpolate between the observed pixels; half of one may change the noise by 5 %."""
        noises = self.noise[self.residuals.nearest(places)]
        for index, (ranks, distances) in enumerate(self.residuals.around(places)):
            if (weights := (1 - distances).clip(0) * (self.noise[ranks] > 0)).any():
                noises[index] = np.average(self.noise[ranks], weights=weights)
        return noises

    def _restored(self, left: np.ndarray, heights: np.ndarray) -> np.ndarray:
        restored = left.copy()
        for ranks, beam in self.beams:
            restored[ranks] *= 1 - beam  # the last step of the fit has taken what is left there
        for (ranks, beam), height in zip(self.beams, heights, strict=True):
            restored[ranks] = np.maximum(restored[ranks], left[ranks] * (1 - beam) + height * beam)
        tops = [ranks[beam.argmax()] for ranks, beam in self.beams if len(ranks)]
        restored[tops] = [
            h for h, (ranks, _) in zip(heights, self.beams, strict=True) if len(ranks)
        ]
        return restored * self.residuals.calibrations[0].images.observed
