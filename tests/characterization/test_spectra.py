"""One position, and a flux for each channel."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units
from astropy.io import fits

import vip_rsm
from vip_rsm import RSMWarning, characterize

from ..colours import BAND, QUIET, THETA, R, changed, example, limit, place
from ..nights import assert_source, flicker

XY = place().round()


@pytest.fixture(scope="module")
def measured():
    return characterize(example("ifs", 4000 * BAND).observation, xy=XY)


def test_a_deep_band_is_free_of_self_subtraction(measured):
    spectrum = measured.spectrum
    assert np.abs(spectrum["flux"] / 4000 - BAND).max() < 0.04
    assert (np.abs(spectrum["flux"] - 4000 * BAND) < 3.5 * spectrum["flux_err"]).all()
    assert_source(measured, 4000 * BAND.mean(), r=R, theta=THETA)
    np.testing.assert_allclose(np.diag(measured.spectrum_covariance), spectrum["flux_err"] ** 2)
    np.testing.assert_allclose(spectrum["contrast"], spectrum["flux"] / example("ifs").star_flux)
    assert len(measured.plot().axes) == 5


@pytest.mark.parametrize("kind", ["ifs", "still", "dual"])
def test_the_figure_shows_the_source_in_sigma_and_what_a_wrong_flux_leaves(kind):
    data = example(kind, 4 * limit(kind))
    cube = data.cube[..., 3:, :-2].copy()  # the star is not central, and there is a hole
    cube[..., :8, :20] = np.nan
    x, y = (place() - [0, 3]).round().astype(int)
    night = changed(data, cube=cube, star_xy=place(0) - [0, 3])
    found, score = characterize(night, xy=(x, y)), vip_rsm.auto_rsm(night, **QUIET).score.max()
    before, after = (ax.images[0].get_array().filled(0) for ax in found.plot().axes[:2])
    assert before[y, x] == before.max() == pytest.approx(score, rel=0.3)
    assert abs(after[y, x]) < 2 and after[after != 0].std() == pytest.approx(1, abs=0.2)
    halved = replace(found, _spectrum=replace(found._spectrum, fluxes=found._spectrum.fluxes / 2))
    assert halved.plot().axes[1].images[0].get_array()[y, x] > 4


@pytest.mark.parametrize("kind", ["still", "dual", "single"])
def test_errors_cover_two_in_three(kind):
    pulls = []
    for seed in range(36 if kind == "still" else 12):  # whose channels share most of their error
        flux = 5 * limit(kind) * {"still": BAND, "dual": np.array([1, 0.4]), "single": 1}[kind]
        found = characterize(example(kind, flux, seed).observation, xy=XY)
        table = found.table() if found.spectrum is None else found.spectrum
        pulls += [*(table["flux"] - flux) / table["flux_err"], (found.r - R) / found.r_err]
        pulls.append((found.theta - THETA) / found.theta_err)
    assert 0.7 < np.sqrt(np.mean(np.square(pulls))) < 1.4


def test_flicker_a_dead_channel_and_a_known_neighbour(measured):
    other = example("ifs", 9000 * BAND[::-1], r=R + 1, theta=THETA + 25)
    cube = other.cube + example("ifs", 4000 * BAND).cube - example("ifs").cube
    cube = cube * flicker(6, 0.05) / flicker(6, 0.05).mean()
    cube[1] = np.nan
    with pytest.warns(RSMWarning, match="index 1 are dead"):
        found = characterize(changed(other, cube=cube), xy=XY, known=other.companions)
    assert np.isnan(found.spectrum["flux"][1]) and np.isnan(found.spectrum_covariance[1]).all()
    np.testing.assert_allclose(np.delete(found.spectrum["flux"] / 4000 - BAND, 1), 0, atol=0.06)


def test_a_result_subtracts_itself_and_sequences_share_a_spectrum(measured):
    nights = [example("ifs", 4000 * BAND, seed).observation for seed in (0, 1)]
    curve = vip_rsm.roc_curve(
        nights[0],
        detector="auto",
        radii=[R],
        azimuths=[200],
        fluxes=[9000],
        known=[measured.source],
        **QUIET,
    )
    assert curve.trials["first_false_positive"][0] < 0.99
    both = characterize(nights, xy=XY)
    assert_source(both, 4000 * BAND.mean(), r=R, theta=THETA)
    assert both.flux_err < 0.9 * max(characterize(each, xy=XY).flux_err for each in nights)
    with pytest.raises(ValueError, match="other channels"):
        characterize([nights[0], nights[1].channel(0)], xy=XY)


def test_file_for_species(measured, tmp_path):
    paths, star = (tmp_path / "spectrum.txt", tmp_path / "covariance.txt"), np.linspace(3, 2, 6)
    measured.write_spectrum(*paths, star_spectrum=star * units.Jy)
    wavelengths, fluxes, errors = np.loadtxt(paths[0]).T  # as species reads them
    density = star * 1e-26 * 2.99792458e14 / wavelengths**2
    np.testing.assert_allclose(fluxes, measured.spectrum["contrast"] * density, rtol=1e-6)
    np.testing.assert_allclose(np.diag(np.loadtxt(paths[1])), errors**2, rtol=1e-6)
    with pytest.raises(FileExistsError):
        measured.write_spectrum(tmp_path / "new.txt", paths[1])
    assert not (tmp_path / "new.txt").exists()
    measured.write_spectrum(tmp_path / "b.fits", tmp_path / "c.fit", star_spectrum=star * units.Jy)
    for name, text in zip(("b.fits", "c.fit"), paths, strict=True):
        np.testing.assert_allclose(fits.getdata(tmp_path / name, 0), np.loadtxt(text), rtol=1e-6)


@pytest.mark.parametrize(
    ("kind", "method"), [("dual", "rsm"), ("dual", "negfc"), ("rolls", "negfc")]
)
def test_other_methods(kind, method):
    flux = 10 * limit(kind)
    found = characterize(example(kind, flux).observation, xy=XY, method=method)
    assert np.hypot(*(np.array([found.x, found.y]) - place())) < 0.6
    assert found.flux == pytest.approx(flux, rel=0.4 if method == "rsm" else 0.15)
