"""The whitened search on spectral cubes, and with references."""

import numpy as np
import pytest
from astropy import units
from astropy.table import QTable
from scipy import ndimage

import vip_rsm
from vip_rsm import RSMWarning, auto_rsm

from ..colours import BAND, KINDS, QUIET, R, changed, example, limit, miss, place
from ..nights import flicker, shifted, significant


@pytest.mark.parametrize("kind", KINDS)
def test_a_source_is_found_with_its_flux_and_nothing_else_is(kind):
    flux = 3 * limit(kind)
    result = auto_rsm(example(kind, flux).observation, **QUIET)
    assert len(significant(result)) == 1 and miss(result.score) < 1.1
    assert result.candidates()["flux"][0] == pytest.approx(flux, rel=0.25)
    assert not significant(auto_rsm(example(kind).observation, **QUIET))


@pytest.mark.parametrize("kind", ["dual", "ifs", "rolls", "single"])
def test_a_dazzling_and_flickering_source_hides_no_faint_one(kind):
    bright, faint = example(kind, 3e4), example(kind, 3 * limit(kind), r=15, theta=150)
    cube = bright.cube + faint.cube - example(kind).cube
    cube = cube * flicker(len(bright.angle_list), 0.05)
    found = significant(auto_rsm(changed(bright, cube=cube), **QUIET), 0.003)
    np.testing.assert_allclose(found, [(R, 40), (15, 150)], rtol=0.08)


@pytest.mark.parametrize("kind", ["ifs", "still", "single"])
def test_limits_are_the_fluxes_that_injections_need(kind):
    night = example(kind).observation
    stated = auto_rsm(night, **QUIET).limits(radii=[R])["flux"][0]
    options = {"detector": "auto", "radii": [R], "sigma": 5, "azimuths": 10}
    assert vip_rsm.contrast_curve(night, **options, **QUIET)["flux"][0] == pytest.approx(
        stated, rel=0.25
    )


def test_a_still_sequence_gives_no_limit_near_the_star_in_silence(tmp_path):
    night = example("still").observation
    auto_rsm(night, **QUIET).save(tmp_path / "still.fits")
    result = vip_rsm.load(tmp_path / "still.fits")
    curve = result.limits()
    assert curve["radius"][0] == pytest.approx(3 * np.mean(night.fwhm), abs=1.5)
    assert np.isfinite(curve["flux"]).all() and np.isnan(curve.sensitivity[23, 23 + 9])
    with pytest.warns(RSMWarning, match="too deep; measure them with contrast_curve"):
        result.limits(radii=[9, R])
    with pytest.warns(RSMWarning, match="too deep"):
        assert len(auto_rsm(night, min_r=8, max_r=10, **QUIET).limits()) == 3
    assert auto_rsm(example("single").observation, **QUIET).limits()["radius"][0] < 9


def test_other_channels_and_references_make_the_search_deeper():
    # Two neighbouring bands have nearly the same speckles, so the second adds little.
    for kind, gain in (("dual", 1), ("ifs", 1.2)):
        alone = auto_rsm(example(kind).observation.channel(0), **QUIET)
        assert gain * limit(kind) < alone.limits(radii=[R])["flux"][0]
    # From the ground, references tell little that a fair rotation does not.
    gains = []
    for seed in range(4):
        slow = vip_rsm.datasets.simulate(**KINDS["turning"] | {"rotation": 5}, size=47, seed=seed)
        helped, alone = (
            auto_rsm(slow.cube, slow.angle_list + 90, slow.psf, cube_ref=each, **QUIET)
            for each in (slow.cube_ref, None)
        )
        gains.append(np.median(alone.noise[alone.searched] / helped.noise[alone.searched]))
    assert np.mean(gains) > 1


def test_one_channel_gives_the_result_of_a_plain_cube(small):
    cube, angles, psf, fwhm = small.inputs
    one = vip_rsm.Observation(cube[None], angles, psf[None], [fwhm], wavelengths=[3.8])
    np.testing.assert_array_equal(
        auto_rsm(one, spectrum="stellar", **QUIET).score, auto_rsm(*small.inputs, **QUIET).score
    )


def test_order_of_channels_and_flux_unit_do_not_matter():
    data, order = example("ifs", limit("ifs") * BAND), [3, 0, 5, 1, 4, 2]
    names = ("psf", "fwhm", "wavelengths", "star_flux")
    mixed = changed(
        data, cube=1e-12 * data.cube[order], **{n: getattr(data, n)[order] for n in names}
    )
    expected = auto_rsm(data.observation, spectrum=BAND, **QUIET).score
    np.testing.assert_allclose(
        auto_rsm(mixed, spectrum=BAND[order], **QUIET).score, expected, atol=0.1
    )


@pytest.mark.parametrize("brightness", [1.2, 50])
def test_each_candidate_names_its_best_template(brightness, tmp_path):
    templates = {"flat": "flat", "bänd/1": BAND, "cold": 300 * units.K}
    night = example("ifs", brightness * limit("ifs") * BAND).observation
    result = auto_rsm(night, spectrum=templates, **QUIET)
    assert result.candidates()["spectrum"][0] == "bänd/1"
    result.save(tmp_path / "map.fits")
    saved = vip_rsm.load(tmp_path / "map.fits")
    assert saved.candidates()["spectrum"][0] == "bänd/1"
    np.testing.assert_allclose(
        auto_rsm(night, **saved.settings, **QUIET).score, result.score, atol=0.02
    )


def test_templates_count_as_trials_in_so_far_as_they_differ():
    night, channels = example("ifs").observation, np.eye(6)

    def peaks(spectrum):
        result = auto_rsm(night, spectrum=spectrum, **QUIET)
        return result.limits(false_alarm_probability=0.01)["threshold"][0]

    one, twins = peaks(channels[0] + 0.0), peaks([channels[0], channels[0] + 1e-3])
    assert twins == pytest.approx(one, abs=0.02) and peaks(list(channels[::2])) > one + 0.15


def test_the_right_template_is_deeper_than_a_wrong_one():
    spectrum = np.array([0, 0, 0, 0, 0, 6.0])
    night = example("ifs", 0.4 * limit("ifs") * spectrum).observation
    x, y = place().round().astype(int)
    right, flat = (
        auto_rsm(night, spectrum=each, **QUIET).score[y, x] for each in (spectrum, "flat")
    )
    assert right > 1.2 * flat


def test_tables_on_any_grid_give_the_same_template():
    night = example("ifs").observation
    grid = np.linspace(0.8, 1.5, 300)

    def counts(spectrum):
        return np.array(
            *auto_rsm(night, spectrum=spectrum, max_r=8, **QUIET).settings["spectrum"].values()
        )

    expected = counts(QTable({"wavelength": grid * units.um, "flux": grid}))
    np.testing.assert_allclose(expected, night.wavelengths, rtol=1e-3)
    np.testing.assert_allclose(
        counts((grid[::-7] * 1e3 * units.nm, grid[::-7])), expected, rtol=1e-3
    )
    contrast = counts({"Wavelength": grid, "contrast": grid})
    np.testing.assert_allclose(contrast, expected * night.star_flux, rtol=1e-3)
    with pytest.raises(ValueError, match=r"spectrum covers 0\.8 to 1\.0.*channels run from 0\.96"):
        counts((grid[:100], grid[:100]))


@pytest.mark.parametrize("fault", ["nan", "zero", "noise", "dim"])
def test_dead_and_telluric_channels_get_no_weight(fault, rng):
    data = example("ifs", 3 * limit("ifs"))
    cube, noise = data.cube.copy(), rng.normal(0, 4, data.cube.shape[1:])
    cube[2] = {"nan": np.nan, "zero": 0, "noise": noise, "dim": 0.02 * cube[2] + noise}[fault]
    with pytest.warns(RSMWarning, match="index 2 are dead or telluric"):
        found = auto_rsm(changed(data, cube=cube), **QUIET).candidates()[0]
    assert found["flux"] == pytest.approx(3 * limit("ifs"), rel=0.2)


def test_masks_corners_and_a_frame_lost_in_one_channel():
    data = example("ifs", 3 * limit("ifs"))
    y, x = np.indices(data.cube.shape[2:]) - 23
    cube = np.where((np.hypot(x, y) < 4) | (np.abs(x) + np.abs(y) > 29), np.nan, data.cube)
    cube[1, 2] = np.nan
    with pytest.warns(RSMWarning, match="channel 1: dropped 1 blank"):
        result = auto_rsm(changed(data, cube=cube), **QUIET)
    assert len(significant(result)) == 1 and miss(result.score) < 1.1


@pytest.mark.parametrize("seed", range(1, 7))
def test_a_source_opposite_a_hole_in_one_frame_keeps_its_score_and_flux(seed):
    """Without nulls it may pass for the noise that the hole adds; and one frame cannot flicker."""
    data = example("still", flux := 4 * limit("still"), seed)
    cube = data.cube.copy()
    cube[..., :11, :20] = np.nan
    whole, holed = (
        auto_rsm(each, **QUIET) for each in (data.observation, changed(data, cube=cube))
    )
    assert holed.score.max() > 0.7 * whole.score.max()
    for result in (whole, holed):
        found = result.companions()[0]
        assert (
            abs(found.flux - flux) < 3 * found.flux_err
            and (result._sources.sky.light_curves == 1).all()
        )


def test_the_score_keeps_its_unit_scatter_at_the_edge_of_a_hole():
    y, x = np.indices((47, 47)) - 23
    hole, scores = np.hypot(x - 9, y - 7) < 4.5, []
    for seed in range(12):
        data = example("still", 0, seed)
        score = auto_rsm(changed(data, cube=np.where(hole, np.nan, data.cube)), **QUIET).score
        unseen = (score == 0) & (np.abs(np.hypot(x, y) - 12) < 6)
        scores.extend(score[ndimage.binary_dilation(unseen) & (score != 0)])
    assert np.std(scores) == pytest.approx(1, abs=0.15)


def test_scale_factors_are_refined_on_the_speckles():
    data = example("ifs")
    true = data.wavelengths.max() / data.wavelengths
    for start in (
        {"wavelengths": data.wavelengths * np.linspace(1, 1.05, 6)},
        {"wavelengths": None},
    ):
        np.testing.assert_allclose(
            changed(data, **start).refine_scales().scale_list, true, rtol=3e-3
        )


def test_references_may_differ_in_brightness_noise_and_centring(rng):
    data = example("single")
    moved = shifted(data.cube_ref.astype(float), *rng.uniform(-2.5, 2.5, (2, 16)))
    moved *= 10 ** rng.uniform(-3, 3, (16, 1, 1))
    moved[0] += rng.normal(0, moved[0].std() / 10, moved.shape[1:])
    moved[1, 30:34, 30:34] = moved[2, 20, 11] = np.nan
    found = auto_rsm(changed(data, cube_ref=moved), **QUIET).limits(radii=[R])["flux"][0]
    assert found < 1.4 * limit("single")


def test_the_right_references_are_chosen_among_thousands(rng):
    data = example("single")
    strangers = np.concatenate([example("single", seed=seed).cube_ref for seed in (1, 2)])
    crowd = rng.permutation(
        np.concatenate([np.tile(np.rot90(strangers, axes=(1, 2)), (64, 1, 1)), data.cube_ref])
    )
    found = auto_rsm(changed(data, cube_ref=crowd), **QUIET).limits(radii=[R])["flux"][0]
    assert found < 1.3 * limit("single")


def test_bad_references_and_spectra_are_named(rng):
    single, ifs = example("single"), example("ifs")
    with pytest.raises(ValueError, match="cube_ref holds frames of cube itself, at index 16"):
        auto_rsm(changed(single, cube_ref=np.concatenate([single.cube_ref, single.cube])))
    with pytest.warns(RSMWarning, match="cube_ref does not resemble"):
        auto_rsm(changed(single, cube_ref=rng.normal(size=single.cube_ref.shape)), **QUIET)
    with pytest.raises(ValueError, match=r"no field rotation.*cube_ref or several wavelengths"):
        auto_rsm(changed(ifs, angle_list=0, wavelengths=np.ones(6)))
    with pytest.warns(RSMWarning, match="neither wavelengths nor scale_list"):
        auto_rsm(*ifs.inputs, **QUIET)
    for spectrum, message in (
        ([1, 2], "2 values but cube has 6"),
        ("blue", "spectrum='blue' is unknown"),
        (np.zeros(6), "positive"),
    ):
        with pytest.raises(ValueError, match=message):
            auto_rsm(ifs.observation, spectrum=spectrum)


def test_a_spectral_and_a_plain_sequence_make_one_search():
    flux = 0.7 * limit("dual")
    nights = [example("dual", flux, seed).observation for seed in (0, 1)]
    x, y = place().round().astype(int)
    alone = [auto_rsm(each, **QUIET).score[y, x] for each in nights]
    together = auto_rsm(
        [*nights, example("dual", flux, 2).observation.channel(0)],
        spectrum=["flat", "stellar"],
        **QUIET,
    )
    assert together.score[y, x] > 1.2 * np.mean(alone)


@pytest.mark.parametrize("kind", ["ifs", "still", "single"])
def test_best_candidates_of_source_free_sequences_are_as_likely_as_stated(kind):
    detector = vip_rsm.Detector("auto")
    chances = [
        -np.expm1(1 - 1 / detector(example(kind, seed=seed).observation).max())
        for seed in range(10, 34)
    ]
    assert 5 <= np.sum(np.less(chances, 0.5)) <= 18 and np.sum(np.less(chances, 0.05)) <= 4
