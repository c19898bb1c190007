"""Sources that a caller knows, and further sequences of a star."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..data.channel import Channel
from ..data.sequence import Sequence
from ..model.instrument import Instrument
from ..model.sky import Sky
from ..model.source import Source
from .field import Field
from .light_curves import with_light_curves


def known_sky(sequence: Sequence, known: ArrayLike | None) -> Sky:
    """Return the companions that a caller lists, brightest first, with any flicker they have."""
    edge = sequence.outer if sequence.grid.reach is None else max(sequence.grid.shape)
    sources = [
        each._replace(flux=each.flux[sequence.colours.numbers]) if np.ndim(each.flux) else each
        for each in Source.listed("known", known, edge, sequence.colours.total)
    ]
    for each in sources:
        sequence.transmission.require(each.r, each.r)
    sky = Sky.of(sorted(sources, key=lambda each: -each.mean_flux), sequence)
    inside = (sky.r >= max(2, sequence.inner)) & (sky.r < sequence.outer - 2)
    if not (measurable := inside & (sky.flux.mean(axis=1) > 0)).any():
        return sky
    rings = range(int(sky.r[measurable].min()), math.ceil(sky.r[measurable].max()) + 1)
    field = Field.of(without(sequence, sky[~measurable]), rings)
    sky.light_curves[measurable] = with_light_curves(field, sky[measurable]).light_curves
    return sky


def without(sequence: Sequence, sky: Sky) -> Sequence:
    return Instrument(sequence).injected(-sky)


def in_unit(sequence: Sequence, factor: float) -> Sequence:
    """Return a sequence with its counts multiplied, so that they are in another's flux unit."""

    def scaled(channel: Channel) -> Channel:
        cube, references = channel.cube * np.float32(factor), channel.references
        references = None if references is None else references * np.float32(factor)
        return replace(channel, cube=cube, references=references, unit=channel.unit * factor)

    return sequence if factor == 1 else sequence.mapped(scaled)


def same_channels(one: Sequence, other: Sequence) -> bool:
    return one.scales.shape == other.scales.shape and np.allclose(one.scales, other.scales, 5e-3)
