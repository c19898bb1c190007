"""The fit finds the outliers that a bright source has hidden, and leaves the source alone."""

import numpy as np
import pytest
from scipy import fft, ndimage

from vip_rsm import Observation
from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.datasets import simulate

from ..nights import heard, search

FLUX = 3e4


def bright(seed, **options):
    return simulate(size=51, seed=seed, companions=[(16, 137.5 * seed, FLUX)], **options)


def moved(frames, offset):
    return fft.ifft2(ndimage.fourier_shift(fft.fft2(frames), (0, *offset[::-1]))).real


@pytest.mark.parametrize("offset", [(0, 0), (0.4, -0.3)])
@pytest.mark.parametrize("fault", ["rays", "dead"])
def test_bad_pixels_on_an_undersampled_source_do_not_change_its_flux(fault, offset):
    data, star = bright(2, n_frames=16, fwhm=2.2), np.add(offset, 25)
    cube = moved(data.cube, offset) + 200
    track = np.rint(16 * np.exp(1j * np.radians(275 - data.angle_list)) + complex(*star) + 1)
    frames, bad = np.arange(1, 16, 4), cube.copy()
    y, x = track[frames].imag.astype(int), track[frames].real.astype(int)
    if fault == "rays":
        bad[frames, y, x] += 0.5 * FLUX * data.psf.max()
    else:
        bad[:, y, x] = np.arange(16)[:, None] % 3 + 1
    nights = [Observation(each, *data.inputs[1:], star_xy=star) for each in (cube, bad)]
    with heard():
        before = sequence_of(nights[1]).rejected
        clean, hit = map(search, nights)
    (expected,), (found,) = clean.companions(), hit.companions()
    assert hit.rejected_pixels >= before + 4
    assert found.flux == pytest.approx(expected.flux, rel=0.004)
    assert found.flux_err < 1.5 * expected.flux_err


def test_dead_pixels_that_are_harmless_alone_add_up_along_a_track():
    data = simulate(size=61, n_frames=30, seed=3, companions=[(18, 50, 1.2e4)])
    track = np.rint(18 * np.exp(1j * np.radians(50 - data.angle_list[2::4])) + 30 + 30j)
    bad = data.cube.copy()
    bad[:, track.imag.astype(int), track.real.astype(int)] = 0
    (expected,), (found,) = (
        search(Observation(each, *data.inputs[1:])).companions() for each in (data.cube, bad)
    )
    assert found.flux == pytest.approx(expected.flux, abs=expected.flux_err)


def test_harmless_outliers_beside_a_source_stay(beta_pic):
    assert search(beta_pic.observation).rejected_pixels == 0


@pytest.mark.parametrize("width", [0.88, 1, 1.12])
@pytest.mark.parametrize(
    "options", [{"instrument": "space", "n_references": 12}, {"n_frames": 12, "fwhm": 2}], ids=str
)
def test_what_a_bright_source_leaves_is_no_outlier(options, width):
    data = bright(1, **options)
    middle = len(data.psf) // 2
    psf = ndimage.map_coordinates(data.psf, (np.indices(data.psf.shape) - middle) / width + middle)
    night = Observation(data.cube, data.angle_list, psf, data.fwhm * width, cube_ref=data.cube_ref)
    with heard():
        assert search(night).rejected_pixels == 0
