"""The crude start of a fit, with a noise model that cannot learn to remove a source."""

import logging
import math
from dataclasses import replace

import numpy as np

from ..model.sky import Sky
from .field import Field
from .minor_cycle import minor_cycle
from .probes import Probes
from .reshaping import MOST_RESHAPINGS, Reshaping
from .residuals import major_cycle

log = logging.getLogger(__name__)

MOST_CYCLES = 4
FRAMES = 12  # that are enough to find what outshines the speckles
ROUGHLY = 24.0  # σ: a step that the fit itself can take


def obvious(fields: list[Field]) -> tuple[list[Field], Sky]:
    """Return the sources that outshine the speckles, roughly, after the fields.

    Those have another PSF if the sources have corrected it.
    """
    some = [each.sampled(math.ceil(len(each.sequence) / FRAMES)) for each in fields]
    sky = Sky.empty([each.sequence for each in some])
    cycles, reshapings, first = MOST_CYCLES, MOST_RESHAPINGS, fields[0]
    while cycles:
        residuals = major_cycle(some, sky, rigid=True)
        # A source that stays put would be learned as noise, and its shape with it.
        if len(sky) and reshapings and not first.sequence.gives_nulls:
            look = Reshaping(residuals[0], sky, first.sequence)
            if found := look.with_better_psf() or look.with_extents():
                some[0], sky = some[0]._replace(sequence=found.sequence), found.sky
                reshapings -= 1
                continue
        step = minor_cycle(residuals, Probes())
        log.debug("rigid cycle: %s", step)
        sky, cycles = step.sky, (cycles - 1) * (step.sizes.max(initial=0) > ROUGHLY)
    if some[0].sequence.psf is not first.sequence.psf:
        pairs = zip(first.sequence.channels, some[0].sequence.channels, strict=True)
        channels = tuple(replace(own, psf=new.psf) for own, new in pairs)
        fields = [first._replace(sequence=replace(first.sequence, channels=channels)), *fields[1:]]
    frames = sum(len(each.sequence) for each in fields)
    return fields, replace(sky, light_curves=np.ones((len(sky), frames)))
