"""Folders of calints files, with their references, backgrounds and flags."""

import sys

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import QTable

import vip_rsm
from vip_rsm import RSMWarning, read_observation
from vip_rsm.cli import main
from vip_rsm.io.instruments.jwst_psf import Band, model_psf

from ..nights import heard, shifted
from .folders import POSITION_ANGLE, assert_found, gaussian, planted

STAR = np.array([30.3, 41.6])  # in frames of 90 x 70
NIRCAM = {"INSTRUME": "NIRCAM", "EXP_TYPE": "NRC_CORON", "FILTER": "F444W", "PUPIL": "MASKRND"}
MIRI = {"INSTRUME": "MIRI", "EXP_TYPE": "MIR_4QPM", "FILTER": "F1140C"}
ROLLS = (110.0, 120.0)
GLOW = 2000 + 40.0 * np.indices((70, 90)).sum(axis=0)


def exposure(folder, name, frames, setup, primary=(), science=(), flags=None):
    miri = setup is MIRI
    keys = {"ROLL_REF": 0.0, "V3I_YANG": 4.835 if miri else 0.05, "VPARITY": -1}
    keys |= {"PIXAR_A2": 0.01217 if miri else 0.00392, "CRPIX1": STAR[0] + 1, "CRPIX2": STAR[1] + 1}
    main = {"TARGPROP": "HIP 1", "IS_PSF": False, "BKGDTARG": False, "EXPMID": 59790.5, **setup}
    hdus = [fits.PrimaryHDU(header=fits.Header(main | dict(primary)))]
    hdus.append(fits.ImageHDU(np.float32(frames), fits.Header(keys | dict(science)), "SCI"))
    hdus.append(
        fits.ImageHDU(np.zeros(frames.shape, np.uint32) if flags is None else flags, name="DQ")
    )
    fits.HDUList(hdus).writeto(folder / f"jw_{name}_calints.fits")


def programme(folder, setup, glow=0, drift=0.0):
    """Write two rolls, two references and an acquisition; return the true PSF."""
    data = vip_rsm.datasets.simulate(
        "space", size=121, n_frames=4, n_references=10, fwhm=3.2 if setup is MIRI else 2.6
    )

    def cut(frames, x=0.0):
        return shifted(frames.astype(float), STAR[0] - 30 + x, STAR[1] - 41)[:, 19:89, 30:120]

    rng = np.random.default_rng(0)
    for number, roll in enumerate(ROLLS):
        angles, x = [roll + (4.835 if setup is MIRI else 0.05)] * 2, drift * (2 * number - 1)
        frames = planted(
            cut(data.cube[2 * number :][:2], x)[None],
            angles,
            [data.psf],
            np.add(STAR, (x, 0)),
            2000,
        )[0]
        flags = np.where(rng.random(frames.shape) < 1 / 6, 4, 0).astype(np.uint32)
        hot = rng.random(frames.shape) < 0.002
        frames[hot], flags[hot] = 1e6, 1
        frames[0, 20, 40], flags[:, :, -6:], frames[:, :, -6:] = np.nan, 512, 0
        exposure(
            folder, f"sci{number}", frames + glow, setup, science={"ROLL_REF": roll}, flags=flags
        )
    for number, frames in enumerate(np.split(cut(data.cube_ref), 2)):
        exposure(
            folder,
            f"ref{number}",
            frames + glow,
            setup,
            {"TARGPROP": f"REF {number}", "IS_PSF": True},
        )
    exposure(folder, "ta", np.ones((1, 9, 9)), setup, {"EXP_TYPE": "NRC_TACQ", "FILTER": "F335M"})
    return data.psf


pytestmark = pytest.mark.filterwarnings(
    "ignore:(repaired|cube_ref has no|cube has regions):vip_rsm.RSMWarning"
)


def test_nircam_with_a_model_for_its_psf(tmp_path, capsys):
    programme(tmp_path, NIRCAM)
    with pytest.warns(RSMWarning, match="no PSF, so a diffraction model of F444W"):
        night = read_observation(tmp_path)
    assert "ROLL_REF" in capsys.readouterr().out and night.wavelengths.tolist() == [4.439]
    assert (night.cube.shape, len(night.cube_ref), night.band) == ((4, 70, 90), 10, "F444W")
    assert 0.05 < np.isnan(night.cube).mean() < 0.08  # the unlit columns, and no jump
    with heard():
        assert_found(night)


@pytest.mark.parametrize("subtracted", [False, True])
def test_miri_has_its_background_subtracted_once_and_its_rolls_aligned(tmp_path, subtracted):
    psf = programme(tmp_path, MIRI, 0 if subtracted else GLOW, drift=0.4)
    exposure(tmp_path, "bg", GLOW[None], MIRI, {"TARGPROP": "HIP 1 BG", "BKGDTARG": True})
    night = read_observation(tmp_path, psf=psf, fwhm=3.2, verbose=False)
    assert abs(np.nanmedian(night.cube[:, :, 70:])) < 50
    np.testing.assert_allclose(night.star_xy - STAR, [(-0.4, 0)] * 2 + [(0.4, 0)] * 2, atol=0.05)
    found = vip_rsm.characterize(night, xy=assert_found(night)["x", "y"])
    assert found.table()["position_angle"][0].value == pytest.approx(POSITION_ANGLE, abs=0.3)
    assert found.flux == pytest.approx(2000 / psf.max(), rel=0.05)


def test_mixed_or_missing_exposures_are_listed(tmp_path):
    frames = np.ones((1, 70, 90))
    exposure(tmp_path, "a", frames, NIRCAM, {"IS_PSF": True})
    with pytest.raises(
        FileNotFoundError, match=r"no science exposure.*jw_a_calints.fits \(reference"
    ):
        read_observation(tmp_path)
    exposure(tmp_path, "b", frames, NIRCAM)
    exposure(tmp_path, "c", frames, NIRCAM, {"TARGPROP": "HIP 2"})
    with pytest.raises(ValueError, match=r"mix targets: HIP 1 in jw_b.*HIP 2 in jw_c"):
        read_observation(tmp_path)
    exposure(tmp_path, "d", frames, NIRCAM, {"FILTER": "F250M"})
    with pytest.raises(ValueError, match=r"mix filters: F250M, F444W"):
        read_observation(tmp_path)


def read(folder, **options):
    return read_observation(folder, psf=gaussian(3), verbose=False, **options)


@pytest.mark.parametrize(
    ("primary", "science", "shift"),
    [
        ({}, {}, 4),
        ({"EXPMID": 59700.0}, {}, 0),
        ({}, {"STARCENX": STAR[0] + 1, "STARCENY": STAR[1] + 1}, 0),
        (MIRI, {}, 0),
    ],
)
def test_offsets_count_where_they_can_be_trusted(tmp_path, rng, primary, science, shift):
    frames = rng.normal(size=(1, 70, 90))
    exposure(tmp_path, "a", frames, NIRCAM, {"XOFFSET": 4 * 0.00392**0.5, **primary}, science)
    exposure(tmp_path, "b", frames + 1, NIRCAM, {**primary, "IS_PSF": True})
    np.testing.assert_allclose(read(tmp_path).star_xy - STAR, (shift, 0), atol=1e-6)


def test_star_xy_moves_frames_that_stay_aligned(tmp_path):
    psf = programme(tmp_path, NIRCAM, drift=0.4)
    for path in tmp_path.glob("*sci*"):
        fits.setval(path, "CRPIX1", value=STAR[0] + 21, extname="SCI")
    night = read_observation(tmp_path, psf=psf, star_xy=STAR, verbose=False)
    np.testing.assert_allclose(night.star_xy - STAR, [(-0.4, 0)] * 2 + [(0.4, 0)] * 2, atol=0.05)
    assert_found(night)


def test_each_exposure_loses_its_own_background(tmp_path, rng):
    for name, is_psf, level in (("a", False, 20), ("b", True, 30)):
        for background in (False, True):
            keys = {"IS_PSF": is_psf, "BKGDTARG": background, "TARGPROP": f"{name}{background}"}
            exposure(tmp_path, keys["TARGPROP"], rng.normal(level, 1, (2, 70, 90)), MIRI, keys)
    night = read(tmp_path)
    assert abs(np.median(night.cube)) < 0.1 and abs(np.median(night.cube_ref)) < 0.1


def test_references_that_kept_their_sky(tmp_path, rng):
    exposure(tmp_path, "a", rng.normal(size=(2, 70, 90)), MIRI, {"S_BKDSUB": "COMPLETE"})
    exposure(tmp_path, "b", rng.normal(30, 1, (2, 70, 90)), MIRI, {"IS_PSF": True})
    with pytest.warns(RSMWarning, match="jw_b_calints.fits kept the background"):
        assert abs(np.median(read(tmp_path).cube_ref)) < 0.1


def test_flags_beat_names_and_the_caller_beats_flags(tmp_path, rng):
    frames = rng.normal(size=(3, 70, 90)).astype(np.float32)
    exposure(tmp_path, "a", frames[:1], NIRCAM, {"TARGPROP": "BG-IND"})
    exposure(tmp_path, "b", frames[1:], NIRCAM, {"IS_PSF": True})
    assert np.array_equal(read(tmp_path).cube, frames[:1])
    swapped = read(tmp_path, roles={"BG-IND": "reference", "jw_b*": "science"})
    assert np.array_equal(swapped.cube, frames[1:]) and len(swapped.cube_ref) == 1
    named = read(tmp_path / "jw_b_calints.fits", cube_ref=tmp_path / "jw_a_calints.fits")
    assert np.array_equal(named.cube, frames[1:]) and len(named.cube_ref) == 1
    with pytest.raises(ValueError, match="'HD 9', which matches no file"):
        read(tmp_path, roles={"HD 9": "science"})


def test_err_and_the_masks_throughput_are_read(tmp_path, rng):
    frames, errors = rng.normal(size=(2, 70, 90)), np.ones((2, 70, 90))
    errors[0, 5, 6], errors[1, 7, 8] = 50, np.nan
    exposure(tmp_path, "a", frames, NIRCAM)
    exposure(tmp_path, "b", frames + 1, NIRCAM, {"IS_PSF": True})
    fits.append(tmp_path / "jw_a_calints.fits", errors, fits.Header({"EXTNAME": "ERR"}))
    mask = fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(GLOW / GLOW.max(), name="SCI")])
    mask.writeto(tmp_path / "jw_a_calints_psfmask.fits")
    night = read(tmp_path)
    assert np.argwhere(np.isnan(night.cube)).tolist() == [[0, 5, 6], [1, 7, 8]]
    np.testing.assert_allclose(night.transmission, GLOW / GLOW.max())


def test_miris_first_ring_lies_six_pixels_out():
    header = fits.Header(MIRI)
    image = model_psf(header, Band.of(header), 0.01217**0.5)[0]
    rings = np.rint(np.hypot(*(np.indices(image.shape) - len(image) // 2))).astype(int).ravel()
    profile = np.bincount(rings, image.ravel()) / np.bincount(rings)
    assert 4 + profile[4:9].argmax() == 6


def test_stpsf_is_used_only_with_its_data(tmp_path, monkeypatch):
    (tmp_path / "stpsf.py").write_text(STPSF)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "stpsf", raising=False)
    header = fits.Header(NIRCAM)
    for folder, origin in ((tmp_path / "absent", "diffraction model"), (tmp_path, "stpsf's")):
        monkeypatch.setenv("STPSF_PATH", str(folder))
        assert origin in model_psf(header, Band.of(header), 0.063)[1]
    del sys.modules["stpsf"]


STPSF = """
import numpy, types
class NIRCam:
    def calc_psf(self, fov_pixels):
        assert (self.filter, self.pupil_mask) == ("F444W", "MASKRND")
        return {"DET_DIST": types.SimpleNamespace(data=numpy.ones((fov_pixels,) * 2))}
"""


@pytest.mark.filterwarnings("ignore::vip_rsm.RSMWarning")
def test_each_filter_is_searched_and_the_report_gives_colours(tmp_path, capsys):
    (folder := tmp_path / "night").mkdir()
    totals = {}
    for name, fwhm, flux in (("F356W", 2.25, 1500), ("F444W", 2.8, 4000)):
        data = vip_rsm.datasets.simulate("space", size=91, n_references=8, fwhm=fwhm)
        setup, scale = NIRCAM | {"FILTER": name}, 0.00392**0.5
        psf = model_psf(fits.Header(setup), Band.of(fits.Header(setup)), scale)[0]
        centre, totals[name] = {"CRPIX1": 46, "CRPIX2": 46}, flux / psf.max()
        for number, roll in enumerate(ROLLS):
            frames = planted(
                data.cube[None, 2 * number :][:, :2], [roll] * 2, [psf], None, flux, 22
            )
            exposure(
                folder, f"{name}{number}", frames[0], setup, science=centre | {"ROLL_REF": roll}
            )
        exposure(folder, f"{name}ref", data.cube_ref, setup, {"IS_PSF": True}, centre)
    with pytest.raises(ValueError, match=r"mix filters: F356W, F444W.*filter="):
        read_observation(folder)
    assert read_observation(folder, filter="f356w").wavelengths.tolist() == [3.593]

    assert (
        main(["detect", str(folder), "--auto", "--max-r", "28", "-o", str(tmp_path / "out")]) == 0
    )
    (row,) = QTable.read(tmp_path / "out/candidates.ecsv")
    colour = 2.5 * np.log10(totals["F444W"] / totals["F356W"])
    assert row["F356W-F444W"].value == pytest.approx(colour, abs=0.1)
    in_microjanskys = totals["F444W"] * 1e12 * 0.00392 / 206265**2
    assert row["F444W"].value == pytest.approx(in_microjanskys, rel=0.1)
    page = (tmp_path / "out/report.html").read_text()
    assert "F356W − F444W" in page and page.count('class="cut"') == 2
    assert (tmp_path / "out/F356W/report.html").exists()
    targets = QTable({"name": ["blue"], "path": [str(folder)], "filter": ["F356W"]})
    done = vip_rsm.survey(targets, tmp_path / "survey", max_r=26, verbose=False)
    assert done["status"].tolist() == ["done"]
