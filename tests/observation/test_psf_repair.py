"""A raw PSF gives the flux that the clean one gives, and a warning that says what was done."""

import numpy as np
import pytest
from astropy.io import fits

from vip_rsm import RSMWarning
from vip_rsm.data.optics.psf_preparation import prepare_psf

from ..helpers import gaussian


def changed(psf, value, x=0, y=0, width=1, height=1):
    psf, centre = psf.copy(), len(psf) // 2
    psf[centre + y : centre + y + height, centre + x : centre + x + width] = value * psf.max()
    return psf


def noise(psf, share):
    return np.random.default_rng(0).normal(0, share * psf.max(), psf.shape)


FAULTS = {
    "2 % background": (lambda p: p + 0.02 * p.max(), "background of 2.0%"),
    "10 % background": (lambda p: p + 0.1 * p.max(), "background of 10"),
    "50 % background": (lambda p: p + 0.5 * p.max(), "background of 50"),
    "thermal sky": (lambda p: p + 40 * p.max() + noise(p, 0.002), "background"),
    "too much subtracted": (lambda p: p - 0.03 * p.max(), "background of -3.0%"),
    "padded background": (lambda p: np.pad(p + 0.1 * p.max(), 30), "background"),
    "clipped": (lambda p: p.clip(max=0.7 * p.max()), "saturated core"),
    "clipped and noisy": (lambda p: p.clip(max=0.7 * p.max()) + noise(p, 0.003), "saturated core"),
    "NaN peak": (lambda p: changed(p, np.nan), "NaN in its core"),
    "NaN core": (lambda p: changed(p, np.nan, -1, -1, 3, 3), "NaN in its core"),
    "NaN column": (lambda p: changed(p, np.nan, 1, -19, 1, 39), "NaN in its core"),
    "hot pixel": (lambda p: changed(p, 20, 7, -4), "1 hot or dead"),
    "warm pixel in the core": (lambda p: changed(p, 1.3, 1, 1), "1 hot or dead"),
    "dead pixel": (lambda p: changed(p, 0, 1), "1 hot or dead"),
    "cosmic ray": (lambda p: changed(p, 5, 5, 6, 2, 2), "4 hot or dead"),
    "empty exposure": (lambda p: [p, p, noise(p, 0.01), p, p], "empty exposure.* index 2"),
    "blank exposure": (lambda p: [0 * p, p, np.nan * p], "empty exposure.* index 0, 2"),
}


@pytest.fixture(scope="module")
def cube(night):
    return night.cube + night.source(3000)


@pytest.mark.parametrize("fault", FAULTS)
def test_flux_is_within_3_percent(night, cube, fault):
    spoil, message = FAULTS[fault]
    with pytest.warns(RSMWarning, match=f"psf has .*{message}"):
        found = night.measure(cube, psf=1e5 * np.array(spoil(night.psf)))
    assert found.flux == pytest.approx(3000, rel=0.03)


def test_fitted_fwhm_ignores_the_background(sky):
    with pytest.warns(RSMWarning, match="background"):
        assert prepare_psf(sky.psf + 0.5 * sky.psf.max(), None, 35).fwhm == pytest.approx(
            sky.fwhm, rel=1e-3
        )


def test_sound_psfs_of_any_size_get_no_warning(real_data, sky, empty):
    folder = real_data / "instruments"
    sound = [gaussian(21, fwhm, x, x) for fwhm in (2, 2.5, 3, 6) for x in (0, 0.3, 0.5)]
    sound += [psf[cut:-cut, cut:-cut] for psf in (sky.psf, empty.psf) for cut in range(1, 15)]
    sound += list(fits.getdata(folder / "sphere_dc/psf.fits").reshape(4, 64, 64))
    sound += list(fits.getdata(folder / "sphere_ifs_v471tau/sphere_v471tau_psf.fits"))
    assert all(1.9 < prepare_psf(psf, None, 50).fwhm < 8 for psf in sound)


def test_noise_is_no_psf(rng):
    with pytest.raises(ValueError, match="psf has no positive peak"):
        prepare_psf(rng.normal(size=(31, 31)), 4, 50)
