"""Sources that flicker, smear, lie on a disk or are barely sampled."""

import math

import numpy as np
import pytest

import vip_rsm
from vip_rsm import Observation, RSMWarning
from vip_rsm.data.cleaning.preparation import sequence_of
from vip_rsm.data.optics.psf import aperture
from vip_rsm.inference.field import Field
from vip_rsm.inference.fit import Fit

from ..helpers import gaussian
from ..nights import THETA, R, assert_source, edge_on_disk, flicker, search, significant


@pytest.mark.parametrize(("flux", "spread"), [(3e4, 0.03), (1e4, 0.1), (2e3, 0.1), (1e6, 0.05)])
def test_flicker_of_whole_frames(night, flux, spread):
    found = night.measure((night.cube + night.source(flux)) * flicker(len(night.cube), spread))
    assert found.flux == pytest.approx(flux, rel=0.05)
    assert_source(found, flux)


def test_light_curve_of_a_source_that_varies_alone_is_recovered(night):
    curve = flicker(len(night.cube), 0.1) + 0.2 * np.sin(night.angles / 9)[:, None, None]
    sequence = sequence_of(night.observed(night.cube + night.source(3e4) * curve))
    found = Fit.of([Field.of(sequence, range(16, 25))]).sky
    fluxes = (found.flux * found.light_curves)[0, np.argsort(sequence.frame_numbers)]
    np.testing.assert_allclose(fluxes, 3e4 * curve.ravel(), rtol=0.03)


@pytest.mark.parametrize("flux", [300, 3e4])
def test_a_steady_source_gets_no_light_curve(night, flux):
    sequence = sequence_of(night.observed(night.cube + night.source(flux)))
    (curve,) = Fit.of([Field.of(sequence, range(16, 25))]).sky.light_curves
    assert (curve == 1).all()


@pytest.fixture(scope="module")
def pair(sky):
    return sky.observed(
        (sky.cube + sky.source(1e5) + sky.source(150, theta=220)) * flicker(61, 0.1)
    )


def test_faint_source_is_found_beside_a_flickering_one_and_no_third(pair):
    result = search(pair)
    assert significant(result) == [pytest.approx((R, theta), abs=2) for theta in (40, 220)]


def test_known_source_is_subtracted_with_its_flicker(sky, pair):
    bright = vip_rsm.characterize(pair, xy=sky.xy())
    faint = vip_rsm.characterize(pair, xy=sky.xy(theta=220), known=[bright.source])
    assert_source(faint, 150, theta=220)
    assert faint.flux_err < 15


def test_whitened_flux_map_owns_up_to_a_source_that_it_lost(pair):
    with pytest.warns(RSMWarning, match=r"took the bright source at \(5[01], 4[89]\) for noise"):
        vip_rsm.fmmf(pair, technique="whitening", min_r=17, max_r=23, verbose=False)


@pytest.fixture(scope="module")
def binned(sky):
    """Frames averaged in sixes, and the rotation during each."""
    cube = (sky.cube + sky.source(1000, 28))[:60].reshape(10, 6, 71, 71).mean(axis=1)
    angles = sky.angles[:60].reshape(10, 6)
    return Observation(cube, angles.mean(axis=1), sky.psf), np.ptp(angles, axis=1) * 6 / 5


@pytest.mark.parametrize("method", ["forward-model", "forward-model:technique='klip-fm'"])
def test_smear_is_modelled(sky, binned, method):
    night = Observation(binned[0], exposure_rotation=binned[1])
    found = vip_rsm.characterize(night, xy=sky.xy(28), method=method)
    assert found.flux == pytest.approx(1000, rel=0.05)


def test_smeared_template_is_the_mean_of_sharp_ones(empty):
    def template(**fields):
        night = Observation(empty.cube, empty.angle_list, empty.psf, **fields)
        return vip_rsm.forward_model(night, xy=(45, 25), technique="loci-fm:tol=0.99", crop=11)

    sequence = sequence_of(Observation(empty.observation, exposure_rotation=12))
    sharp, smeared = template(), template(exposure_rotation=12)
    trail = np.radians(12) * 20 * (np.arange(40) / 40 - 0.4875)
    expected = sequence.psf.core.at(0 * trail, trail).mean() / sequence.psf.image.max()
    assert smeared[:, 5, 5].mean() / sharp[:, 5, 5].mean() == pytest.approx(expected, rel=0.05)


def test_smear_that_is_not_modelled_gets_a_warning(sky, binned):
    with pytest.warns(RSMWarning, match="wider than psf.*exposure_rotation"):
        found = vip_rsm.characterize(binned[0], xy=sky.xy(28))
    assert abs(found.flux - 1000) < 3 * found.flux_err
    night = Observation(binned[0], exposure_rotation=binned[1])
    with pytest.warns(RSMWarning, match="'negfc' does not allow for exposure_rotation"):
        vip_rsm.characterize(night, xy=sky.xy(28), method="negfc")


@pytest.mark.parametrize("brightness", [40, 150])
def test_a_disk_under_the_source_is_taken_off(night, brightness):
    cube = night.cube + night.source(300) + edge_on_disk(night, brightness)
    with pytest.warns(RSMWarning, match="ridge of extended light, such as a disk"):
        found = night.measure(cube)
    assert abs(found.flux - 300) < min(2 * found.flux_err, brightness)  # it adds 4 x brightness


def sampled(fwhm, shape):
    """A bright source at r = 15, drawn exactly, as a Gaussian or as the telescope's own PSF."""
    options = {"size": 51, "n_frames": 40, "fwhm": 2}
    if shape == "airy":
        return vip_rsm.datasets.simulate(companions=[(15, THETA, 1e5)], **options).observation
    data, psf = vip_rsm.datasets.simulate(**options), gaussian(15, fwhm)
    track = 15 * np.exp(1j * np.radians(THETA - data.angle_list))
    source = np.array([gaussian(51, fwhm, place.real, place.imag) for place in track])
    cube = data.cube + 1e5 * source / np.sum(psf * aperture(7, fwhm))
    return Observation(cube, data.angle_list, psf, fwhm)


@pytest.mark.parametrize("shape", ["airy", "gaussian"])
def test_two_pixels_per_fwhm_are_enough(shape):
    night = sampled(2, shape)
    found = vip_rsm.characterize(night, xy=(36, 35))
    assert found.flux == pytest.approx(1e5, rel=0.01) and abs(found.r - 15) < 0.02
    assert significant(search(night)) == [pytest.approx((15, THETA), abs=3)]  # the nearest pixel
    (only,) = vip_rsm.rsm(night, verbose=False, full_output=True).candidates()
    assert math.dist(only["x", "y"], (found.x, found.y)) < 1


def test_fewer_get_a_warning():
    with pytest.warns(RSMWarning, match="psf is undersampled.*1.50 pixels"):
        found = vip_rsm.characterize(sampled(1.5, "gaussian"), xy=(36, 35))
    assert found.flux == pytest.approx(1e5, rel=0.1)


def test_diffraction_rings_are_no_candidates_but_a_neighbour_is():
    sources = [(18, 40, 1e5), (28, 100, 3e3)]
    data = vip_rsm.datasets.simulate(size=71, n_frames=24, fwhm=3, companions=sources)
    found = vip_rsm.rsm(*data.inputs, False, techniques="klip-fm", full_output=True).candidates(0.5)
    assert sorted(found["theta"]) == pytest.approx([40, 100], abs=3)
