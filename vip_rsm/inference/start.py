"""The crude start of a fit, with a noise model that cannot learn to remove a source."""

import logging
import math
from dataclasses import replace

import numpy as np

from ..model.sky import Sky
from .field import Field
from .minor_cycle import minor_cycle
from .off_the_map import off_the_map
from .probes import Probes
from .reshaping import Reshaping
from .residuals import major_cycle

log = logging.getLogger(__name__)

MOST_CYCLES, MOST_RESHAPINGS = 4, 8
FRAMES = 12  # that are enough to find what outshines the speckles
ROUGHLY = 24.0  # σ: a step that the fit itself can take


def obvious(fields: list[Field]) -> tuple[list[Field], Sky]:
    """Return the sources that outshine the speckles, roughly, after the fields.

    Those have another PSF if the sources have corrected it.
    """
    some = [each.sampled(math.ceil(len(each.sequence) / FRAMES)) for each in fields]
    residuals = major_cycle(some, Sky.empty([each.sequence for each in some]), rigid=True)
    sky = _steady(off_the_map(residuals[0]), some)
    cycles, reshapings = MOST_CYCLES, MOST_RESHAPINGS
    while cycles:
        if len(sky) or len(residuals[0].sky):
            residuals = major_cycle(some, sky, rigid=True)
        # A source that stays put would be learned as noise, and its shape with it.
        still = len(sky) and reshapings and not fields[0].sequence.gives_nulls
        if still and (found := Reshaping(residuals[0], None, settled=False).improved()):
            some[0], sky = found[0], _steady(found[1], some)
            reshapings -= 1
            continue
        step = minor_cycle(residuals, Probes())
        log.debug("rigid cycle: %s", step)
        sky = step.sky
        cycles -= 1
        if step.sizes.max(initial=0) < ROUGHLY:
            break
    if some[0].psf is not fields[0].psf:
        fields = [fields[0].with_psf(some[0].psf), *fields[1:]]
    return fields, _steady(sky, fields)


def _steady(sky: Sky, fields: list[Field]) -> Sky:
    frames = sum(len(each.sequence) for each in fields)
    return replace(sky, light_curves=np.ones((len(sky), frames)))
