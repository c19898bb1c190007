"""One value for a night, which every function takes."""

import dataclasses
import datetime
import pickle

import numpy as np
import pytest
from astropy import units
from astropy.table import QTable, Table
from astropy.time import Time
from vip_hci.objects import Dataset

import vip_rsm
from vip_rsm import Observation, RSMWarning

from ..helpers import COMPANION_XY

RINGS = {"min_r": 13, "max_r": 17, "verbose": False}
TRIALS = {"radii": [15], "azimuths": [200], "nproc": 1, **RINGS}
CALLS = {
    "rsm": lambda *a: vip_rsm.rsm(*a, techniques="klip", **RINGS),
    "algo_params": lambda *a: vip_rsm.rsm(
        algo_params=vip_rsm.RSM_Params(*a, techniques="klip", **RINGS)
    ),
    "likelihoods": lambda *a: vip_rsm.likelihoods(*a, techniques="klip", **RINGS)[0].log_ratio,
    "fmmf": lambda *a: vip_rsm.fmmf(*a, **RINGS),
    "snr_map": lambda *a: vip_rsm.snr_map(*a, technique="klip", **RINGS),
    "forward_model": lambda *a: vip_rsm.forward_model(*a, xy=COMPANION_XY),
    "auto_rsm": lambda *a: vip_rsm.auto_rsm(*a, n_nulls=3, **RINGS).map,
    "characterize": lambda *a: vip_rsm.characterize(*a, xy=COMPANION_XY, method="rsm").source,
    "Detector": lambda *a: vip_rsm.Detector("fmmf", technique="klip")(*a),
    "roc_curve": lambda *a: vip_rsm.roc_curve(*a, detector="fmmf", **TRIALS).trials["peak"],
    "compare": lambda *a: vip_rsm.compare(*a, detectors=["fmmf"], **TRIALS).trials["peak"],
    "select_techniques": lambda *a: vip_rsm.select_techniques(
        *a, combinations=[["klip"]], **TRIALS
    ).trials["peak"],
    "contrast_curve": lambda *a: vip_rsm.contrast_curve(*a, detector="fmmf", **TRIALS)["flux"],
    "astrometry_study": lambda *a: vip_rsm.astrometry_study(
        *a, methods="rsm", fluxes=[900], **TRIALS
    )["position_rms"],
}


@pytest.fixture
def spectral(small):
    return Observation(
        np.stack([small.cube, 2 * small.cube]),
        small.angle_list,
        [small.psf, 3 * small.psf],
        [4.8, 5.1],
        wavelengths=[2110, 2250] * units.nm,
        cube_ref=np.ones((2, 3, 51, 51)),
        star_xy=[(25, 25), (25.2, 24.9)],
        star_flux=[1e6, 2e6],
    )


@pytest.mark.parametrize("name", CALLS)
def test_every_function_takes_an_observation_or_a_dataset(small, name):
    expected = CALLS[name](*small.inputs)
    dataset = Dataset(small.cube, angles=small.angle_list, psfn=small.psf, fwhm=small.fwhm)
    for night in (Observation(*small.inputs), dataset):
        np.testing.assert_array_equal(CALLS[name](night), expected)


def test_vips_objects_take_an_observation(small):
    algorithm = vip_rsm.PPRSM(dataset=small.observation, techniques="klip", **RINGS)
    algorithm.run()
    np.testing.assert_array_equal(algorithm.frame_final, CALLS["rsm"](*small.inputs))


def test_it_is_frozen_and_copies_no_cube(small, tmp_path):
    cube, angles = small.cube.copy(), small.angle_list.copy()
    night = Observation(cube, angles, small.psf)
    with pytest.raises(dataclasses.FrozenInstanceError):
        night.fwhm = 3
    with pytest.raises(ValueError, match="read-only"):
        night.cube[0] = 0
    angles[0] = 99
    assert np.shares_memory(night.cube, cube) and cube.flags.writeable
    assert night.angle_list[0] == small.angle_list[0]
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(night)).cube, cube)


def test_scales_and_epoch_reach_the_tables_and_keywords_override_them(small, tmp_path):
    night = Observation(small.observation, epoch="2013-01-31")
    options = {"techniques": "klip-fm", "full_output": True, **RINGS}
    result = vip_rsm.rsm(night, **options)
    assert result.candidates()["separation"][0] == 15 * 0.027 * units.arcsec
    assert vip_rsm.rsm(night, pixel_scale=1, **options).candidates()["separation"][0].value == 15
    np.testing.assert_array_equal(vip_rsm.rsm(night, verbose=False, **result.settings), result.map)

    table = vip_rsm.characterize(night, xy=result.candidates()[0]["x", "y"]).table()
    assert table["contrast"][0] == pytest.approx(1500 / 1e6, rel=0.1)
    vip_rsm.write_orbitize(table, tmp_path / "orbit.csv")
    assert Table.read(tmp_path / "orbit.csv")["epoch"][0] == 56323


def test_channels_keep_their_own_values(small, spectral):
    second = spectral.channel(1)
    np.testing.assert_array_equal(second.cube, 2 * small.cube)
    assert (second.fwhm, second.star_flux, *second.wavelengths) == pytest.approx((5.1, 2e6, 2.25))
    assert second.psf.max() == 3 * small.psf.max() and second.cube_ref.shape == (3, 51, 51)
    assert (second.star_xy == (25.2, 24.9)).all()


@pytest.mark.parametrize(
    ("stored", "wavelengths", "scales"),
    [
        ([2.0, 2.5], [2.0, 2.5], None),
        ([1.25, 1.0], None, [1.25, 1]),
        ([2000, 2500], None, [1.25, 1]),
    ],
)
def test_a_datasets_wavelengths_may_be_scale_factors(spectral, stored, wavelengths, scales):
    dataset = Dataset(spectral.cube, angles=spectral.angle_list, wavelengths=np.array(stored))
    night = Observation(dataset, psf=spectral.psf)
    np.testing.assert_equal([night.wavelengths, night.scale_list], [wavelengths, scales])


def test_summary_names_every_field_that_is_given(spectral):
    more = {"weights": np.linspace(0.5, 1, 24), "transmission": [[2, 9], [0.1, 1]]}
    text = str(Observation(spectral, exposure_rotation=0.5, **more))
    for words in (
        "2 channels",
        "2.11 to 2.25 microns",
        "3 frames",
        "0.5 to 1",
        "r = 2 to 9",
        "0.5 deg",
    ):
        assert words in text


def test_plot_shows_the_star_and_the_frames_that_are_dropped(small, spectral, rng):
    cube = np.roll(small.cube, 3, axis=2)
    cube[5] = rng.normal(0, 10, (51, 51))
    with pytest.warns(RSMWarning, match="index 5"):
        figure = Observation(cube, *small.inputs[1:], star_xy=(28, 25)).plot()
    axes = {ax.get_title() or ax.get_ylabel(): ax for ax in figure.axes}
    assert axes["Mean frame"].lines[0].get_xydata().tolist() == [[28, 25]]
    shown = axes["Mean frame"].images[0].get_array()
    np.testing.assert_allclose(shown, np.delete(cube, 5, axis=0).mean(axis=0), atol=1e-2)
    for label in ("angle (deg)", "noise (counts)", "transparency"):
        assert np.flatnonzero(np.isnan(axes[label].lines[0].get_ydata())).tolist() == [5]
    assert spectral.plot()._repr_png_()


@pytest.mark.parametrize(
    "epoch",
    [
        56323,
        "56323",
        2456323.5,
        "2013-01-31",
        "2013-01-31T00:00",
        Time("2013-01-31"),
        datetime.date(2013, 1, 31),
        datetime.datetime(2013, 1, 31),
    ],
)
def test_forms_of_epoch(small, epoch):
    assert Observation(*small.inputs, epoch=epoch).epoch.mjd == 56323


def test_a_year_is_converted(tmp_path):
    table = QTable({"separation": [0.4] * units.arcsec, "position_angle": [30] * units.deg})
    with pytest.warns(RSMWarning, match="epoch=2013.08 was read as a year"):
        vip_rsm.write_orbitize(table, tmp_path / "a.csv", epoch=2013.08, position_err=3)
    assert Table.read(tmp_path / "a.csv")["epoch"][0] == pytest.approx(56293 + 0.08 * 365)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"angle_list": 56323 + np.arange(24) / 99}, "angle_list .* dates"),
        ({"angle_list": False}, "angle_list has dtype bool"),
        ({"fwhm": [3, 4]}, "fwhm has 2 values"),
        ({"wavelengths": [2110]}, "wavelengths=2110.*microns"),
        ({"wavelengths": [2] * units.s}, "wavelengths is in s"),
        ({"scale_list": [0]}, "scale_list=0"),
        ({"cube_ref": np.ones((3, 9, 9))}, r"cube_ref has shape \(3, 9, 9\)"),
        ({"weights": np.ones(23)}, "weights has shape .*24 frames"),
        ({"weights": [1] * 23 + [-1]}, r"weights\[23\]=-1"),
        ({"weights": [np.nan] * 24}, r"weights\[0\]=nan"),
        ({"weights": [0] * 24}, "weights are all 0"),
        ({"star_xy": (25, 51)}, "star_xy's y=51.* inside"),
        ({"star_xy": (np.nan, 5)}, "star_xy's x=nan"),
        ({"star_xy": np.ones((23, 2))}, r"star_xy has shape \(23, 2\)"),
        ({"exposure_rotation": [1, 2]}, "exposure_rotation has shape"),
        ({"exposure_rotation": 3 * units.s}, "exposure_rotation is in s"),
        ({"transmission": [1, 2, 3]}, "transmission has shape"),
        ({"transmission": [[5, 1], [0, 1]]}, "transmission must have finite radii that rise"),
        ({"transmission": [[1, 5], [10, 99]]}, "transmission at radius 1=10"),
        ({"transmission": [[1, 5] * units.mas, [0, 1]]}, "mas, which need a pixel_scale"),
        ({"star_flux": -1}, "star_flux=-1"),
        ({"epoch": 20130131}, "epoch=20130131"),
        ({"epoch": "01/02/2013"}, "epoch='01/02/2013'"),
    ],
)
def test_bad_fields_are_refused_at_once(small, fields, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Observation(Observation(*small.inputs), **fields)
