"""Images of disks, the points on them, and models of them."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable
from scipy import signal
from vip_hci.fm import ScatteredLightDisk
from vip_hci.preproc import cube_derotate

import vip_rsm
from vip_rsm import RSMWarning
from vip_rsm.cli import main
from vip_rsm.datasets import ring, simulate

from ..helpers import relative_error, write_inputs
from ..nights import assert_source, heard, search, significant

GIVEN = {"radius": 19, "width": 5, "inclination": 62, "position_angle": 130, "asymmetry": 0.25}
RING = ring(61, flux=2.5e4, **GIVEN)
ANSA = 19, 40.0


def assert_image(disk, truth, error=0.3, flux=0.2):
    seen = disk.error > 0
    assert relative_error(disk.image[seen], truth[seen]) < error
    assert disk.image.sum() == pytest.approx(truth[seen].sum(), rel=flux)


@pytest.fixture(scope="module")
def ringed():
    data = simulate(size=61, n_frames=30, disk=RING, seed=3)
    return data, search(data.observation, disk=True)


def test_a_ring_is_imaged_within_its_errors_and_gives_no_candidate(ringed):
    data, result = ringed
    assert_image(result.disk, data.disk)
    on = data.disk > 0.1 * data.disk.max()
    assert 0.55 < np.mean(np.abs(result.disk.image - data.disk)[on] < result.disk.error[on]) < 0.95
    assert not significant(result) and "face-on ring is missing" in result.disk.unseen
    assert np.abs(result.disk.residuals).max() < 5
    blurred = signal.fftconvolve(result.disk.deconvolved, data.psf / data.psf.sum(), "same")
    assert relative_error(blurred * (result.disk.error > 0), result.disk.image) < 0.05


def test_a_planet_in_the_ansa_is_measured_and_left_out_of_the_image(ringed):
    data = simulate(size=61, n_frames=30, disk=RING, companions=[(*ANSA, 900)], seed=3)
    result = search(data.observation, disk=True)
    (planet,) = result.companions()
    assert planet.flags == "on a disk" and abs(planet.flux - 900) < 1.5 * planet.flux_err < 450
    assert (planet.r, planet.theta) == pytest.approx(ANSA, abs=1.5)
    assert_image(result.disk, data.disk)
    # The limit there is higher than off the disk, but a smooth ring costs little.
    limits = ringed[1].limits().sensitivity
    assert limits[45, 18] < limits[42, 45] < 1.5 * limits[45, 18]


def test_points_off_the_disk_are_not_taken_into_it():
    sources = [(20, 130, 3000), (22, 310, 200)]
    data = simulate(size=61, n_frames=30, disk=RING, companions=sources, seed=3)
    result = search(data.observation, disk=True)
    for found, (r, theta, flux) in zip(result.companions(), sources, strict=True):
        assert_source(found, flux, r=r, theta=theta, sigmas=2.5)
    assert_image(result.disk, data.disk)


def test_without_a_disk_there_is_no_image_and_the_search_is_the_plain_one(small):
    plain, result = search(small.observation), search(small.observation, disk=True)
    assert plain.disk is None and "disk" not in plain.settings
    assert not result.disk.image.any() and result.disk.error[25, 10] > 0
    assert result.companions()[0].flux == pytest.approx(plain.companions()[0].flux)
    with pytest.raises(ValueError, match="no extended light"):
        result.disk.fit_ring()


def test_references_show_a_face_on_ring_round_a_star_that_is_off_centre():
    data = simulate("space", size=61, n_references=16, disk=ring(61, 18, 5, 3e5))
    cut = {
        "cube": data.cube[:, 3:, :-2],
        "cube_ref": data.cube_ref[:, 3:, :-2],
        "star_xy": (30, 27),
    }
    disk = search(replace(data, **cut).observation, disk=True).disk
    assert_image(disk, data.disk[3:, :-2], flux=0.1)
    assert "even a face-on ring" in disk.unseen


def test_a_spectral_cube_gives_the_sum_of_its_channels():
    data = simulate("ifs", size=61, n_channels=3, n_frames=12, rotation=80, disk=8 * RING)
    result = search(data.observation, disk=True)
    assert_image(result.disk, data.disk, error=0.35)
    assert not significant(result)


def test_the_image_is_corrected_for_the_throughput():
    radius = np.hypot(*(np.indices((61, 61)) - 30))
    passed = np.interp(radius, [0, 40], [0.3, 0.7])
    data = simulate(size=61, n_frames=30, disk=2 * RING * passed, seed=3)
    night = vip_rsm.Observation(data.observation, transmission=[[0, 40], [0.3, 0.7]])
    assert_image(search(night, disk=True).disk, simulate(size=61, n_frames=1, disk=2 * RING).disk)


def test_the_plain_search_says_how_to_image_an_edge_on_disk():
    disk = ring(65, 20, 10, 4e4, inclination=88, position_angle=50)
    with pytest.warns(RSMWarning, match="extended light.*disk=True"):
        search(simulate("space", n_references=12, disk=disk).observation)


def test_the_rings_geometry_is_recovered(ringed):
    (row,) = ringed[1].disk.fit_ring()
    for name, value in (GIVEN | {"x_offset": 0, "y_offset": 0, "flux": RING.sum()}).items():
        assert abs(row[name] - value) < 3.5 * row[f"{name}_err"] < 0.25 * max(value, 3), name


def test_vips_model_is_fitted_in_real_frames(sky):
    def model(itilt, pa, a):
        density = {"name": "2PowerLaws", "ain": 10, "aout": -8, "a": a, "ksi0": 0.5}
        options = {"distance": 20, "pxInArcsec": 0.05, "flux_max": 100}
        return ScatteredLightDisk(71, 71, itilt=itilt, pa=pa, density_dico=density, **options)

    image = model(65, 30, 24).compute_scattered_light()
    frames = cube_derotate(np.array([image] * len(sky.angles)), -sky.angles, imlib="opencv")
    frames = signal.fftconvolve(frames, sky.psf[None] / sky.psf.sum(), "same", axes=(1, 2))
    disk = search(sky.observed(sky.cube + frames), disk=True).disk
    assert_image(disk, signal.fftconvolve(image, sky.psf / sky.psf.sum(), "same"))
    (row,) = disk.fit(model, {"itilt": 60, "pa": 35, "a": 22})
    for name, value in {"itilt": 65, "pa": 30, "a": 24, "flux": image.sum()}.items():
        assert abs(row[name] - value) < 4 * row[f"{name}_err"] < 0.1 * value, name


def test_a_model_that_does_not_fit_says_so(ringed):
    with pytest.warns(RSMWarning, match="does not describe the disk"):
        ringed[1].disk.fit(lambda radius: ring(61, radius, 5, 1, inclination=80), {"radius": 19})


@pytest.mark.parametrize(
    ("model", "start", "message"),
    [
        (RING, {"a": 1}, "model=.* must be a function"),
        (ring, [1, 2], "start=.* by name"),
        (ring, {"a": "wide"}, r"start\['a'\]='wide'"),
        (lambda a: RING * np.nan, {"a": 1}, "finite 2-D image"),
        (lambda a: RING * 0, {"a": 1}, "no light"),
    ],
)
def test_a_bad_model_is_refused(ringed, model, start, message):
    with pytest.raises((ValueError, TypeError), match="(?s)" + message):
        ringed[1].disk.fit(model, start)


def test_what_cannot_be_imaged_is_refused(empty):
    still = simulate("ifs", size=41, n_channels=3, n_frames=2, rotation=0).observation
    for night, options, message in (
        (still, {}, "needs field rotation or cube_ref"),
        ([empty.observation] * 2, {}, "takes one sequence"),
        (empty.observation, {"disk": "yes"}, "True or False"),
    ):
        with pytest.raises(ValueError, match=message):
            search(night, **{"disk": True} | options)
    with pytest.raises(ValueError, match=r"disk has shape \(61, 61\)"):
        simulate(size=41, disk=RING)


def test_the_command_saves_the_disk_its_ring_and_its_report(ringed, tmp_path):
    data, result = ringed
    options = ["-o", str(tmp_path / "out"), "--ring", "--pixel-scale", "0.027", "-q"]
    with heard():
        assert not main(["detect", *write_inputs(data, tmp_path), "--fwhm", "4.8", *options])
    saved = vip_rsm.load(tmp_path / "out" / "rsm_map.fits")
    assert saved.settings["disk"] and relative_error(saved.disk.image, result.disk.image) < 0.01
    header = fits.getheader(tmp_path / "out" / "rsm_map.fits", "DISK")
    assert (header["CDELT1"], header["CRPIX1"]) == (-0.027, 31)
    table = QTable.read(tmp_path / "out" / "ring.ecsv")
    assert list(saved.disk.fit_ring()[0]) == pytest.approx(list(table[0]), rel=1e-4)
    assert "face-on ring" in (tmp_path / "out" / "report.html").read_text()
    assert (tmp_path / "out" / "disk.png").stat().st_size > 1e4
