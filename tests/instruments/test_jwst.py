"""Folders of calints files, with their references, backgrounds and flags."""

import numpy as np
import pytest
from astropy.io import fits

import vip_rsm
from vip_rsm import RSMWarning, read_observation

from ..nights import shifted
from .folders import POSITION_ANGLE, assert_found, planted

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


def test_nircam_with_a_gaussian_for_its_psf(tmp_path, capsys):
    programme(tmp_path, NIRCAM)
    with pytest.warns(RSMWarning, match="no PSF, so a Gaussian of 2.32 pixels"):
        night = read_observation(tmp_path)
    assert "ROLL_REF" in capsys.readouterr().out and night.wavelengths.tolist() == [4.439]
    assert (night.cube.shape, len(night.cube_ref)) == ((4, 70, 90), 10)
    assert 0.05 < np.isnan(night.cube).mean() < 0.08  # the unlit columns, and no jump
    with pytest.warns(RSMWarning, match="Gaussian"):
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
    with pytest.raises(ValueError, match=r"mix filters or masks: F444W.*F250M MASKRND in jw_d"):
        read_observation(tmp_path)
