"""Every transpose against its forward map, and the Jacobian against finite differences."""

from dataclasses import replace

import numpy as np
import pytest

import vip_rsm
from vip_rsm.core.geometry import annulus, to_polar
from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.model.instrument import Instrument
from vip_rsm.model.sky import Sky
from vip_rsm.model.source import Source

from ..colours import changed, example
from ..detector.test_optics import MASKS, grid_model
from ..helpers import relative_error
from ..nights import heard

pytestmark = pytest.mark.quick


@pytest.fixture(scope="module", params=["plain", "smeared", "holes", "ifs"])
def instrument(request, empty):
    if request.param == "ifs":
        return Instrument(sequence_of(changed(example("ifs"))))
    cube, fields = empty.cube.copy(), {"exposure_rotation": 3} if request.param == "smeared" else {}
    if request.param == "holes":
        cube[:, 30:35, 33:] = cube[4:9, 10:22, 10:22] = np.nan
    with heard():
        return Instrument(sequence_of(vip_rsm.Observation(cube, *empty.inputs[1:], **fields)))


def random_sky(sequence, rng, count=4):
    shape = count, len(sequence.channels)
    curves = rng.uniform(0.5, 1.5, (count, len(sequence)))
    return Sky.points(
        rng.uniform(6, 22, count), rng.uniform(0, 360, count), rng.normal(size=shape), curves
    )


def overlaps(instrument, frames, sky):
    angles = instrument.sequence.angles
    parts = [
        instrument.jacobian_adjoint(f, c, sky.r, sky.theta, angles) for c, f in enumerate(frames)
    ]
    return np.stack(parts, axis=2)


def smooth_frames(instrument, rng):
    """Frames with the structure of sources, so that no sum cancels by chance."""
    return list(instrument.render(random_sky(instrument.sequence, rng, 60)))


def test_the_transpose_for_points_is_exact(instrument, rng):
    sky, frames = random_sky(instrument.sequence, rng), smooth_frames(instrument, rng)
    forward = sum(np.sum(a * b) for a, b in zip(instrument.render(sky, False), frames, strict=True))
    values = overlaps(instrument, frames, sky)[:, 2]
    backward = np.einsum("sct,sc,st->", values, sky.flux, sky.light_curves)
    # The transposes sample a smeared source's trail more coarsely.
    assert backward == pytest.approx(forward, rel=0.03 if instrument.sequence.smear.any() else 1e-4)


@pytest.mark.parametrize(("kind", "name", "step"), [(0, "r", 0.02), (1, "theta", 0.08)])
def test_the_jacobian_is_the_slope_of_the_frames(instrument, rng, kind, name, step):
    sky, frames = random_sky(instrument.sequence, rng), smooth_frames(instrument, rng)
    slopes = []
    for index in range(len(sky)):
        one = replace(sky[index : index + 1], light_curves=np.ones((1, len(instrument.sequence))))
        moved = (replace(one, **{name: getattr(one, name) + each}) for each in (step, -step))
        ahead, behind = (np.array(list(instrument.render(each, False))) for each in moved)
        slopes.append(np.sum((ahead - behind) * frames) / (2 * step))
    found = np.einsum("sct,sc->s", overlaps(instrument, frames, sky)[:, kind], sky.flux)
    assert relative_error(found, np.array(slopes)) < (
        0.04 if instrument.sequence.smear.any() else 0.01
    )


def test_the_dirty_image_is_the_transpose_for_sources_on_pixels(instrument, rng):
    sequence, frames = instrument.sequence, smooth_frames(instrument, rng)
    pixels = annulus(8, 12).subset(slice(None, None, 9))
    spectrum = rng.uniform(0.5, 1.5, len(sequence.channels))
    image = instrument.adjoint(instrument.overlaps(frames, spectrum[None])[0], pixels)
    forward = []
    for place in zip(*to_polar(pixels.dx, pixels.dy, (0, 0)), strict=True):
        rendered = instrument.render(Sky.of([Source(*place, spectrum)], sequence), False)
        forward.append(sum(np.sum(a * b) for a, b in zip(rendered, frames, strict=True)))
    assert relative_error(image, np.array(forward)) < 0.03  # its derotation interpolates


def test_sources_are_drawn_as_the_simulations_optics_image_them():
    source, options = Source(14.3, 77, 1e8), {"size": 51, "n_frames": 6}
    full, empty = (vip_rsm.datasets.simulate(companions=c, **options) for c in ([source], []))
    sequence = sequence_of(
        vip_rsm.Observation(empty.observation, transmission=[[0, 40], [0.5, 0.5]])
    )
    (frames,) = Instrument(sequence).render(Sky.of([source], sequence))
    assert relative_error(2 * frames, full.cube - empty.cube) < 0.01


def test_the_transposes_hold_with_a_mask_and_a_grid_of_psfs(empty, rng):
    fields = {"transmission": MASKS["bar"][5:-5, 5:-5], "star_xy": rng.normal(25, 0.3, (24, 2))}
    with heard():
        night = vip_rsm.Observation(*empty.inputs[:2], grid_model([4, 5, 4.5, 6]), **fields)
        instrument = Instrument(sequence_of(night))
    frames = smooth_frames(instrument, rng)
    pixels = annulus(8, 18).subset(slice(None, None, 200))
    sky = Sky.of(
        [Source(*each, 1.0) for each in zip(pixels.radius, pixels.azimuth, strict=True)],
        instrument.sequence,
    )
    forward = [
        np.sum(next(instrument.render(sky[k : k + 1], False)) * frames[0]) for k in range(len(sky))
    ]
    forward /= instrument.throughput(sky.r)[0]
    np.testing.assert_allclose(
        overlaps(instrument, frames, sky)[:, 2, 0].sum(axis=1), forward, 1e-3
    )
    (weighted,) = instrument.overlaps(frames, np.ones((1, 1)))
    assert relative_error(instrument.adjoint(weighted, pixels), forward) < 0.02


def test_sources_drawn_together_add_up(instrument, rng):
    sky = random_sky(instrument.sequence, rng, 12)
    sky.extents[[3, 4]] = np.diag([2.0, 0.5]), np.diag([0.5, 2.0])
    apart = sum(np.array(list(instrument.render(sky[[index]]))) for index in range(len(sky)))
    assert relative_error(np.array(list(instrument.render(sky))), apart) < 1e-6
