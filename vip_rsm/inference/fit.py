"""The fit of the sky, s = argmin (D - As)ᵀ C⁻¹ (D - As), as one loop.

Each cycle subtracts the sky and fits the noise model to what is left. It then steps the parameters:
the sources' places and fluxes, or their shapes and the PSF's. Once nothing changes it tests the
residuals for outliers, and ends if there are none.
"""

import logging
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from ..core.parallel import single_blas_thread
from ..data.cleaning.hidden_outliers import without_hidden_outliers
from ..data.pixels.outliers import WINGS
from ..model.instrument import Instrument
from ..model.sky import Sky
from .field import Field
from .minor_cycle import Step, minor_cycle
from .probes import Probed, Probes
from .reshaping import Reshaping
from .residuals import Residuals, major_cycle
from .start import obvious

log = logging.getLogger(__name__)

MOST_CYCLES, MOST_REJECTIONS = 40, 3
RESHAPING_CYCLES = 24  # after which shapes stay, so that the rest can settle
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
    shapes : Reshaping
        The last look at the sources in the first sequence.
    """

    residuals: list[Residuals]
    step: Step
    probes: Probes
    shapes: Reshaping

    @classmethod
    def of(cls, fields: list[Field], known: Probed | None = None) -> "Fit":
        """Find and fit all sources. What is `known` of one field without them saves its probes."""
        with single_blas_thread():
            fields, sky = obvious([each.with_first_psf() for each in fields])
            if known is not None:  # that field's outliers have been rejected too
                return _Loop(fields, sky, Probes(known), rejections=0).run()
            return (_from_the_inner_part(fields, sky) or _Loop(fields, sky, Probes())).run()

    def including(self, places: np.ndarray, flux: np.ndarray) -> "Fit":
        """Go on with sources of about this `flux` at these offsets x + iy, however faint they are.

        They come first in the sky, and replace any that are there already.
        """
        fields, sky = [each.field for each in self.residuals], self.sky
        apart = np.abs(sky.places[:, None] - places) > fields[0].sequence.fwhm / 2
        sky = replace(sky.beside(places), flux=flux) + sky[apart.all(axis=1)]
        loop = _Loop(fields, sky, self.probes.copy(), len(places), reshaping=False, rejections=0)
        with single_blas_thread():
            return loop.run()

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


@dataclass(eq=False)
class _Loop:
    """A fit under way. The first `forced` sources of its `sky` stay, however faint they are.

    It may still make so many `rejections` of outliers, and ends once a step is under the
    `tolerance`. That is 0 at first, so that every sky gets a second cycle.
    """

    fields: list[Field]
    sky: Sky
    probes: Probes
    forced: int = 0
    reshaping: bool = True
    rejections: int = MOST_REJECTIONS
    tolerance: float = 0.0
    _steps: list[Step] = field(default_factory=list)
    _flicker_tested: bool = False

    def run(self) -> Fit:
        return next(filter(None, map(self._cycle, count(1))))

    def _cycle(self, number: int) -> Fit | None:
        """Return the fit once it has ended."""
        self.reshaping &= number <= RESHAPING_CYCLES
        residuals = major_cycle(self.fields, self.sky)
        step = self._stepped(residuals)
        settled = step.largest < self.tolerance or not (len(step.sky) or step.turnover)
        settled |= number >= MOST_CYCLES
        looks = [
            Reshaping(each, self.probes.so_far(part), settled)
            for part, each in enumerate(residuals)
        ]
        if self._reshape(looks) or (settled and self._reject_outliers(step)):
            self._start_afresh()
        elif settled:
            return Fit(residuals, step, self.probes, looks[0])
        else:
            self._take(step)
        return None

    def _stepped(self, residuals: list[Residuals]) -> Step:
        last = self._steps[-1] if self._steps else None
        # What came from the rigid start may have been learned as noise, if it flickers.
        spared = len(self.sky) if last is None else self.forced
        step = minor_cycle(residuals, self.probes, last, spared)
        if len(step.sky) and step.largest < NEARLY and not self.probes.measured:
            self.probes.measure(residuals)
            step = minor_cycle(residuals, self.probes, last, spared)
        if len(step.sky):
            overdue = not (len(self._steps) + 1) % PATIENCE
            test = overdue or (step.largest < NEARLY and not self._flicker_tested)
            step = step.with_light_curves(residuals, test, last is None and not self.forced)
            step = step if last is None else step.damped(last)
            self._flicker_tested = (self._flicker_tested or test) and step.largest < NEARLY
            log.debug("cycle %d: %s", len(self._steps), step)
        self._steps.append(step)
        return step

    def _take(self, step: Step) -> None:
        self.sky = step.sky
        self.tolerance = _tolerance_after(step)
        if step.sizes.max(initial=0) > CALM:
            self.probes.forget()

    def _start_afresh(self) -> None:
        self._steps.clear()
        self._flicker_tested = False
        self.tolerance = 2 * SETTLED

    def _reshape(self, looks: list[Reshaping]) -> bool:
        """Take better shapes or a better PSF, if there are any. The first sequence gives shapes."""
        for part, look in enumerate(looks if self.reshaping and len(self.sky) else ()):
            if (found := look.improved(shapes_too=not part)) is None:
                continue
            self.fields[part], sky, kept = found
            counts = [len(each.sequence) for each in self.fields]
            curves = [each.light_curves for each in self.sky[kept].split(counts)]
            curves[part] = sky.light_curves
            self.sky = replace(sky, light_curves=np.hstack(curves))
            return True
        return False

    def _reject_outliers(self, step: Step) -> bool:
        """Replace those that the sky has hidden, if there are any.

        A source of one frame may be one, so it is not subtracted.
        """
        fields, sky = self.fields, step.sky
        images = sum(len(each.sequence) * len(each.sequence.channels) for each in fields)
        hiding = sky.fleeting | (step.scores > HIDING * images**0.5)
        if not (self.rejections and hiding.any()):
            return False
        reach, mended = sky.r[hiding].max(), []
        for each, own in zip(fields, sky.split([len(e.sequence) for e in fields]), strict=True):
            near = Instrument(each.sequence.cropped(reach + WINGS * each.sequence.fwhm))
            left, light = near.added(-own[~sky.fleeting]), near.render(own[hiding])
            sequence = without_hidden_outliers(each.sequence, left, light)
            mended.append(each._replace(sequence=sequence))
        if all(new.sequence is old.sequence for new, old in zip(mended, fields, strict=True)):
            return False
        self.fields, self.sky = mended, sky[~sky.fleeting]
        self.rejections -= 1
        return True


def _tolerance_after(step: Step) -> float:
    """Where the steps shrink quickly, the next would be under a quarter of a σ."""
    return float(np.clip(step.sizes.max(initial=0) / 4, SETTLED, 2 * SETTLED))


def _from_the_inner_part(fields: list[Field], sky: Sky) -> _Loop | None:
    """Settle and probe a wide field's sky on its inner part, if that holds all of it."""
    whole, *others = fields
    inner = None if others or whole.disk is not None else whole.near_the_star()
    if inner is None or sky.r.max(initial=0) >= inner.pixels.outer:
        return None
    fit = _Loop([inner], sky, Probes(), rejections=0).run()
    probes = Probes(fit.probed().widened(inner.pixels, whole.pixels))
    whole = whole.with_psf(fit.residuals[0].field.psf)
    return _Loop([whole], fit.sky, probes, tolerance=2 * SETTLED)
