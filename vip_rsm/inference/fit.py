"""The fit of the sky, s = argmin (D - As)ᵀ C⁻¹ (D - As), by major and minor cycles.

A major cycle subtracts the sky and fits the noise model to what is left. A minor one adds every
significant peak that no brighter one explains, moves all sources together, and drops what is no
longer significant. They alternate until nothing changes. Then the brightest sources are tried with
other shapes than the PSF's, and the outliers that they have hidden are replaced.
"""

import logging
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..core.parallel import single_blas_thread
from ..data.hidden_outliers import without_hidden_outliers
from ..data.outliers import WINGS
from ..data.sequence import Sequence
from ..model.instrument import Instrument
from ..model.sky import Sky
from .field import Field
from .minor_cycle import Step, minor_cycle
from .probes import Probed, Probes
from .psf_correction import Correction
from .reshaping import MOST_RESHAPINGS, Reshaping
from .residuals import Residuals, major_cycle
from .start import obvious

log = logging.getLogger(__name__)

MOST_CYCLES, MOST_REJECTIONS = 24, 3
HIDING = 1.5  # score in a single frame, from which a source may hide an outlier
# Steps, in σ: too small to repeat the fit for; to disturb probes or light curves; to void probes.
SETTLED, NEARLY, CALM = 0.5, 4.0, 12.0
PATIENCE = 4  # cycles, after which sources that have not settled may be flickering


@dataclass(frozen=True, eq=False)
class Fit:
    """The sky of one or more sequences that have the same channels and flux unit.

    Attributes
    ----------
    residuals : list of Residuals
        Of each sequence, before the last step.
    step : Step
        The last, which was too small to matter unless the fit has not converged.
    probes : Probes
    corrections : tuple of Correction
        Of the sequences whose PSF a bright source has notably changed.
    paused : bool
        Whether it stopped early, for its sources' shapes to be tried.
    """

    residuals: list[Residuals]
    step: Step
    probes: Probes
    corrections: tuple[Correction, ...] = ()
    paused: bool = False

    @classmethod
    def of(cls, fields: list[Field], known: Probed | None = None) -> Self:
        """Find and fit all sources. What is `known` of one field without them saves its probes."""
        given, injected = [each.sequence for each in fields], known is not None
        with single_blas_thread():
            corrected, sky = obvious(fields)
            if early := None if known else cls._near_the_star(corrected, sky):
                sky, known = early[0].sky, early[1]
            first, before = major_cycle(corrected, sky), early[0].largest if early else None
            fit = cls._iterated(first, Probes(known), pausing=True, before=before)
            fit = fit._reshaped(given)
            for _ in range(0 if injected else MOST_REJECTIONS):
                if (mended := fit._without_outliers()) is None:
                    break
                fit = mended._reshaped(given)
        pairs = zip(fit.residuals, given, strict=True)
        found = (Correction.of(new.field.sequence.psf, old.psf) for new, old in pairs)
        return replace(fit, corrections=tuple(filter(None, found)))

    def including(self, places: np.ndarray, flux: np.ndarray) -> Self:
        """Go on with sources of about this `flux` at these offsets x + iy, however faint they are.

        They come first in the sky, and replace any that are there already.
        """
        fields, sky = [each.field for each in self.residuals], self.sky
        apart = np.abs(sky.places[:, None] - places) > fields[0].sequence.fwhm / 2
        sky = replace(sky.beside(places), flux=flux) + sky[apart.all(axis=1)]
        with single_blas_thread():
            fit = self._iterated(major_cycle(fields, sky), self.probes.copy(), len(places))
        return replace(fit, corrections=self.corrections)

    @property
    def sky(self) -> Sky:
        """Its light curves run through the frames of all sequences."""
        return self.step.sky

    @property
    def converged(self) -> np.ndarray:
        return (self.step.sizes < 2 * SETTLED) & ~self.step.stuck

    def probed(self, part: int = 0, spectrum: int = 0) -> Probed:
        with single_blas_thread():
            return self.probes.of(self.residuals[part], part, spectrum)

    @classmethod
    def _near_the_star(cls, fields: list[Field], sky: Sky) -> tuple[Step, Probed] | None:
        """Settle and probe a wide field's sky on its inner part, if that holds all of it."""
        field, *others = fields
        inner = None if others or field.disk is not None else field.near_the_star()
        if inner is None or sky.r.max(initial=0) >= inner.pixels.outer:
            return None
        # Unless its cycles cost next to nothing, the whole field's takes the place of its last.
        costly = inner.sequence.nbytes > field.sequence.nbytes / 5
        first = major_cycle([inner], sky)
        fit = cls._iterated(first, Probes(), pausing=True, roughly=costly)
        return None if fit.paused else (fit.step, fit.probed().widened(inner.pixels, field.pixels))

    def _without_outliers(self) -> Self | None:
        """Go on without the outliers that the sky has hidden, if there are any.

        A source of one frame may be one, so it is not subtracted.
        """
        fields, sky = [each.field for each in self.residuals], self.sky
        images = sum(len(each.sequence) * len(each.sequence.channels) for each in fields)
        if not (hiding := sky.fleeting | (self.step.scores > HIDING * images**0.5)).any():
            return None
        reach, mended = sky.r[hiding].max(), []
        for field, own in zip(fields, sky.split([len(e.sequence) for e in fields]), strict=True):
            near = Instrument(field.sequence.cropped(reach + WINGS * field.sequence.fwhm))
            left, light = near.added(-own[~sky.fleeting]), near.render(own[hiding])
            sequence = without_hidden_outliers(field.sequence, left, light)
            mended.append(field._replace(sequence=sequence))
        if all(new.sequence is old.sequence for new, old in zip(mended, fields, strict=True)):
            return None
        self.residuals.clear()  # two sets may not fit in memory
        return self._iterated(major_cycle(mended, sky[~sky.fleeting]), self.probes, pausing=True)

    def _reshaped(self, given: list[Sequence]) -> Self:
        """Fit again for as long as the sources' shapes call for it; the PSFs were those `given`."""
        fit = self
        for left in range(MOST_RESHAPINGS, -1, -1):
            fields, residuals = [each.field for each in fit.residuals], fit.residuals
            sky, found = fit.sky if fit.paused else fit.step.start, None
            if fit.paused:
                residuals.clear()  # two sets may not fit in memory
                residuals = major_cycle(fields, sky)
            for part in range(len(fields) if left and len(sky) else 0):
                look = Reshaping(
                    residuals[part], sky, given[part], fit.probes.so_far(part), fit.paused
                )
                if found := look.with_better_psf() or (None if part else look.with_extents()):
                    fields[part] = fields[part]._replace(sequence=found.sequence)
                    residuals.clear()
                    residuals = major_cycle(fields, found.sky)
                    break
            if not (found or fit.paused):
                break
            fit = self._iterated(residuals, fit.probes, pausing=bool(found and left > 1))
        return fit

    @classmethod
    def _iterated(
        cls,
        residuals: list[Residuals],
        probes: Probes,
        forced: int = 0,
        pausing: bool = False,
        before: float | None = None,
        roughly: bool = False,
    ) -> Self:
        """The first `forced` sources stay.

        The sky gets a second cycle, unless it has taken a step of a size that is given as `before`,
        or need only be right `roughly`.
        """
        fields, step, flicker_tested = [each.field for each in residuals], None, False
        for cycle in range(1, MOST_CYCLES + 1):
            # What came from the rigid start may have been learned as noise, if it flickers.
            last, spared = step, len(residuals[0].sky) if cycle == 1 else forced
            step = minor_cycle(residuals, probes, last, spared)
            if len(step.sky) and step.largest < NEARLY and not probes.measured:
                probes.measure(residuals)
                step = minor_cycle(residuals, probes, last, spared)
            if not len(step.sky) and not step.turnover:
                break
            test = (step.largest < NEARLY and not flicker_tested) or not cycle % PATIENCE
            step = step.with_light_curves(residuals, test, doubtful=cycle == 1 and not forced)
            step = step if last is None else step.damped(last)
            log.debug("cycle %d: %s", cycle, step)
            flicker_tested = (flicker_tested or test) and step.largest < NEARLY
            # Where the steps shrink quickly, the next would be under a quarter of a σ.
            enough = 0 if before is None else np.clip(before / 4, SETTLED, 2 * SETTLED)
            if step.largest < (NEARLY if roughly else enough) or cycle == MOST_CYCLES:
                break
            before = step.sizes.max(initial=0)
            if pausing and Reshaping(residuals[0], step.start, fields[0].sequence).is_urgent():
                return cls(residuals, step, probes, paused=True)
            if step.sizes.max(initial=0) > CALM:
                probes.forget()
            residuals.clear()  # two sets may not fit in memory
            residuals = major_cycle(fields, step.sky)
        assert step is not None
        return cls(residuals, step, probes)
