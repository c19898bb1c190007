import numpy as np
import pytest
from vip_hci.var import frame_center, get_annulus_segments

from vip_rsm.core import geometry
from vip_rsm.core.derotation import derotate

from ..helpers import gaussian


@pytest.mark.parametrize("shape", [(41, 41), (40, 40), (40, 47)])
def test_star_and_rings_are_vips(shape):
    assert geometry.star_pixel(shape)[::-1] == frame_center(np.zeros(shape))
    ours = zip(*geometry.ring_pixels(13).index(shape), strict=True)
    assert set(ours) == set(zip(*get_annulus_segments(shape, 13, 1)[0], strict=True))


def test_windows_hold_exactly_their_sector(rng):
    band = geometry.annulus(8, 13)
    for low, span in rng.uniform([-400, 0], [400, 400], (50, 2)):
        start, size = band.windows(np.array(low), np.array(span))
        expected = np.flatnonzero((band.azimuth - low) % 360 <= span)
        assert sorted((start + np.arange(size)) % len(band)) == list(expected)


def test_libraries_use_wrapped_angles():
    angles = np.array([350.0, 358, 2, 20, 351])
    library = geometry.reference_libraries(angles, np.array([1]), 5, 200)
    assert library.tolist() == [[True, False, False, True, True]]


@pytest.mark.parametrize("angle", [0, 17.3, 45, -135, 90, 200])
def test_derotation_moves_a_source_to_its_place_in_the_map(angle):
    band = geometry.annulus(2, 20)
    frame, final = (gaussian(41, 5, *geometry.to_pixel(11, 70 - a, (0, 0))) for a in (angle, 0))
    found = derotate(band.take(frame[None]), band, np.array([angle], float), band)
    np.testing.assert_allclose(found, band.take(final[None]), atol=0.025)


def test_derotation_equals_opencvs_bicubic(rng):
    from vip_hci.preproc import cube_derotate

    cube, angles = rng.normal(size=(3, 41, 41)), np.array([10.0, 45, -77])
    pixels, wanted = geometry.annulus(0, 21), geometry.annulus(3, 17)
    expected = cube_derotate(cube, angles, imlib="opencv", interpolation="bicubic")
    # OpenCV may round positions to 1/32 pixel, which moves white noise by up to 0.15.
    found = derotate(pixels.take(cube), pixels, angles, wanted)
    np.testing.assert_allclose(found, wanted.take(expected), atol=0.15)
